"""Going uphill within bounds, by limited-memory BFGS.

SciPy's and TAO's do not serve. A trial that cannot be simulated has no value, the curvature that the Hamiltonian shows
is to scale every step, and what is learnt on one grid is to carry over to the next.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from vegfire.arrays import TINY, Array, Mask
from vegfire.checkpoints import storable


@dataclass(frozen=True)
class QuasiNewtonSettings:
    memory: int = 40
    #: A step is taken if it gains this share of what its slope promises. Else it is shortened, at most so often.
    armijo: float = 1e-3
    shortenings: int = 6
    #: No step changes a variable by more than this share of itself plus its usual size.
    longest_step: float = 0.5
    #: What is left to gain is taken as the next step's promise, plus what the last few steps have gained, until
    #: there have been as many steps as there are variables, and so the curvature is known.
    last_steps: int = 2


QUASI_NEWTON = QuasiNewtonSettings()


class Objective(Protocol):
    def value(self, x: Array, /) -> float:
        """-inf where it has none."""

    def slopes(self) -> tuple[Array, Array]:
        """At the last finite value: the gradient, and the rough size of the second derivative in each variable."""


@storable
@dataclass(frozen=True, eq=False)
class Top:
    """Where an ascent has ended, what it has `gained`, and what seems `left` to gain. `pairs` has its last steps with
    the changes of the gradient."""

    x: Array
    value: float = -math.inf
    gained: float = 0.0
    left: float = math.inf
    pairs: tuple[tuple[Array, Array], ...] = ()


def climbed(
    objective: Objective, top: Top, bounds: tuple[Array, Array], sizes: Array, enough: float, steps: int
) -> Top:
    """Until under `enough` is left, or for so many steps. The objective is last valued at the result."""
    x, pairs, gains, left = np.clip(top.x, *bounds), deque(top.pairs, QUASI_NEWTON.memory), list[float](), math.inf
    if (first := objective.value(x)) == -math.inf:
        return Top(x)
    value, (gradient, curvature) = first, objective.slopes()
    for taken in range(steps + 1):
        if not np.isfinite(gradient).all():
            break
        is_free = ~(((x <= bounds[0]) & (gradient <= 0)) | ((x >= bounds[1]) & (gradient >= 0))) & (sizes > 0)
        room = QUASI_NEWTON.longest_step * (abs(x) + sizes)
        step = np.clip(x + np.clip(_direction(gradient, curvature, is_free, pairs), -room, room), *bounds) - x
        if (promise := float(np.vdot(gradient, step))) <= 0 and pairs:
            pairs.clear()
            continue
        left = promise / 2 + sum(gains[-QUASI_NEWTON.last_steps :]) * int(len(pairs) < is_free.sum())
        # Without any steps behind it, a promise rests on the rough curvature alone.
        if left <= enough * (1 if pairs else QUASI_NEWTON.armijo) or taken == steps:
            break
        if (found := _along(objective, x, value, step, promise, enough)) is None:
            objective.value(x)
            if not pairs or promise <= enough:
                left = promise / 2  # J has a kink or a cliff here, or is at its rounding
                break
            pairs.clear()
            continue
        before, (gradient, curvature) = gradient, objective.slopes()
        gains.append(found[1] - value)
        pairs.append((found[0] - x, before - gradient))
        x, value = found
    return Top(x, value, value - first, left, tuple(pairs))


def _direction(gradient: Array, curvature: Array, is_free: Mask, pairs: deque[tuple[Array, Array]]) -> Array:
    """By the two-loop recursion, in the free variables."""
    cut = ((s * is_free, y * is_free) for s, y in pairs)
    free = [(s, y, product) for s, y in cut if (product := float(np.vdot(s, y))) > TINY]
    direction, shares = gradient * is_free, []
    for s, y, product in reversed(free):
        shares.append(np.vdot(s, direction) / product)
        direction = direction - shares[-1] * y
    direction = direction / curvature * (free[-1][2] / np.vdot(free[-1][1], free[-1][1] / curvature) if free else 1)
    for (s, y, product), share in zip(free, reversed(shares), strict=True):
        direction += (share - np.vdot(y, direction) / product) * s
    return direction


def _along(
    objective: Objective, x: Array, value: float, step: Array, promise: float, enough: float
) -> tuple[Array, float] | None:
    """A point that gains, and its value. Steps are shortened to the top of a parabola."""
    share = 1.0
    for _ in range(QUASI_NEWTON.shortenings):
        gain = (found := objective.value(trial := x + share * step)) - value
        if gain >= QUASI_NEWTON.armijo * share * promise:
            return trial, found
        share *= min(max(share * promise / (2 * (share * promise - gain)), 0.1), 0.5)
        if share * promise < enough * QUASI_NEWTON.armijo**0.5:
            break
    return None
