"""From a steady state that a penalty holds near its constraints to one that keeps them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import SolverError
from vegfire.parallel import max_abs
from vegfire.steady.problem import solve_steady

#: The multipliers are updated until the states move by less than this share of their scales. Each update gains about as
#: many digits as the softness has, so `MOST_UPDATES` is never near.
SETTLED = 1e-7
MOST_UPDATES = 30


@dataclass(frozen=True)
class Kept:
    """A state's scaled unknowns; its `multipliers` (own nodes, constraints), in the model's units; and whether any of
    those is above 0 on any rank."""

    u: Array
    multipliers: Array
    binds: bool


def kept(level: SemiDiscreteSystem, u: Array, search: SemiDiscreteSystem | None = None) -> Kept:
    """By the method of multipliers, from the root u of the level's equations. Collective."""
    shifted, shifts = level, np.zeros((len(u), len(level.softening.penalised)))
    for _ in range(MOST_UPDATES):
        softening = shifted.softening
        violations = softening.violations(u)
        if max_abs(level.comm, (violations - shifts) / softening.gauges.sizes) < SETTLED:
            break
        shifts = violations
        if not (attempt := solve_steady(shifted := level.shifted(shifts), u, search)):
            raise SolverError(f"where it keeps its constraints exactly, {attempt.failure}")
        u = attempt.u
    return Kept(u, shifted.softening.multipliers(u), shifted.softening.binds(u))
