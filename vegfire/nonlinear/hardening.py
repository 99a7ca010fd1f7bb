"""Continuation in the softness of linear controls and constraints, whose kinks stall Newton's method."""

from __future__ import annotations

from collections.abc import Callable

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.nonlinear.newton import Attempt

#: After a failure at the outset the softness is multiplied by the first number, up to the second.
SOFTENING, SOFTEST = 5, 0.2
#: It is then divided by the first number at each step, or by its root after a failure, while that is above the second.
HARDENING, LEAST_HARDENING = 3, 1.1
#: What the softness leaves in a value is judged by that at this many times the softness. The error is at least of first
#: order, so a third of the difference is left; this share of it counts.
SOFTER, SHARE_LEFT = 4, 0.5


def hardened(
    level: SemiDiscreteSystem,
    guess: Array,
    solve: Callable[[SemiDiscreteSystem, Array], Attempt],
    softness: float = 0.0,
) -> Attempt:
    """`solve` on the level, by way of softer ones if need be. It begins at the `softness` of the guess, if given."""
    if not level.is_soft:
        return solve(level, guess)
    softness, ratio = max(softness, level.softness), float(HARDENING)
    while not (attempt := solve(level.softened(softness), guess)):
        if softness >= SOFTEST:
            return attempt
        softness = min(SOFTENING * softness, SOFTEST)
    while softness > level.softness:
        harder = level.softness if softness < LEAST_HARDENING * ratio * level.softness else softness / ratio
        if trial := solve(level.softened(harder), attempt.u):
            attempt, softness = trial, harder
        elif (ratio := min(ratio, softness / harder) ** 0.5) < LEAST_HARDENING:
            return trial
    return attempt
