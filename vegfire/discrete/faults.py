"""Whether a field that solves a level's equations is a solution of the problem. All is collective."""

from __future__ import annotations

import itertools
from dataclasses import replace

import numpy as np

from vegfire.arrays import Array, Mask
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.violations import broken_by_controls, entry_of
from vegfire.parallel import largest, total
from vegfire.problem.pointwise import MOST_OVERDRAFT, Pointwise
from vegfire.problem.structure import MOST_STRAIN


def fault(level: SemiDiscreteSystem, u: Array, may_die_out: Mask | bool = False) -> str | None:
    """Why a solution of the equations is none that was wanted, if so."""
    with np.errstate(all="ignore"):
        if not np.isfinite(level.profit(u)):
            return "the profit is not finite"
    for name in itertools.compress(level.model.states, level.extinct(u) & np.logical_not(may_die_out)):
        return f"{name} has died out"
    for name in itertools.compress(level.model.states, overdrafts(level, u) > MOST_OVERDRAFT):
        return f"{name} falls through its lower bound"
    if level.canonical and total(level.comm, np.sum(~level.reaction.optimality(u)[0])):
        return "the controls do not maximise the Hamiltonian everywhere"
    for x in itertools.compress(level.softening.penalised, level.softening.strains(u) > MOST_STRAIN):
        return f"it does not keep the constraint {entry_of(level, x)['text']}"
    for x, _, _ in broken_by_controls(level, u[None]) if level.canonical else ():
        return f"it does not keep the constraint {entry_of(level, x)['text']}"
    return None


def imbalance(level: SemiDiscreteSystem, u: Array) -> float:
    """The largest residual of a steady equation, as a share of the largest terms in that equation.

    Short Newton steps do not prove a root: they are also short where a control law has a pole.
    """
    with np.errstate(all="ignore"):
        residual, sizes = abs(level.residual(u, np.empty(u.shape))), _open_sides_shut(level).balance(u)[1]
        sizes += level.rho
        return float(np.max(level.space.maximum(residual) / level.space.maximum(sizes)))


def undershoot(level: SemiDiscreteSystem, u: Array) -> float:
    """How far any state is under its lower bound, relative to its scale."""
    least = np.array([u[..., i].min(initial=np.inf) for i in range(level.states)])
    return max(largest(level.comm, level.reaction.lower - least), 0.0)


def overdrafts(level: SemiDiscreteSystem, u: Array) -> Array:
    """For each state, the deepest that the dynamics themselves have taken it through its lower bound."""
    return level.space.maximum(level.reaction.overdrafts(u, 1 / level.slow_rate))


def _open_sides_shut(level: SemiDiscreteSystem) -> Pointwise:
    """The reaction without a study's exchanges, which dwarf every other term where they hold a value."""
    fields = level.reaction.fields
    return replace(level.reaction, fields={name: x for name, x in fields.items() if not name.startswith("exchange:")})
