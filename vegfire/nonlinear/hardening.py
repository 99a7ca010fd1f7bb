"""Continuation in the softness of linear controls and constraints, whose kinks stall Newton's method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.nonlinear.newton import Attempt


@dataclass(frozen=True)
class HardeningSettings:
    #: After a failure at the outset the softness is multiplied by `softening`, up to `softest`.
    softening: float = 5
    softest: float = 0.2
    #: It is then divided by `step`, or by the root of that after a failure, while that is above `least_step`.
    step: float = 3
    least_step: float = 1.2


HARDENING = HardeningSettings()
#: What the softness leaves in a value is judged by that at this many times the softness.
SOFTER = 4
#: That error is at least of first order, so at most a third of the difference is left. This share of it counts.
SHARE_LEFT = 0.5


def hardened(
    level: SemiDiscreteSystem,
    guess: Array,
    solve: Callable[[SemiDiscreteSystem, Array], Attempt],
    softness: float = 0.0,
) -> Attempt:
    """`solve` on the level, by way of softer ones if need be. It begins at the `softness` of the guess, if given."""
    if not level.is_soft:
        return solve(level, guess)
    softness, ratio = max(softness, level.softness), HARDENING.step
    while not (attempt := solve(level.softened(softness), guess)):
        if softness >= HARDENING.softest:
            return attempt
        softness = min(HARDENING.softening * softness, HARDENING.softest)
    while softness > level.softness:
        harder = level.softness if softness < HARDENING.least_step * ratio * level.softness else softness / ratio
        if trial := solve(level.softened(harder), attempt.u):
            attempt, softness = trial, harder
        elif (ratio := min(ratio, softness / harder) ** 0.5) < HARDENING.least_step:
            return trial
    return attempt
