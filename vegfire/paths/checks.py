"""Whether a solution of the all-at-once form is a true path to its target. All is collective."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np

from vegfire.arrays import Array, Mask
from vegfire.discrete.constraints import Constraints
from vegfire.discrete.faults import overdrafts, undershoot
from vegfire.discrete.readout import Readout
from vegfire.errors import CannotKeep, SolverError
from vegfire.geometry.map_axes import MapAxes
from vegfire.parallel import largest, total
from vegfire.problem.pointwise import MOST_OVERDRAFT
from vegfire.spacetime.form import AllAtOnceForm

#: A path must be near its target from this share of the horizon on. At the very end, Psi alone could put it there.
SETTLED_FROM = 0.75
#: An interval is late once rho t is above this.
LATE = 2
#: A move within one interval is a jump if it is above this share of the path's length, and above this scaled distance.
JUMP_SHARE, JUMP_SIZE = 0.15, 0.05
#: The path has come to rest before the jump if its speed has been under this share of the jump's.
RESTING_SPEED = 0.2


def terminal_distance(form: AllAtOnceForm, u: Array, target: Array) -> float:
    """The farthest that the last part of the path is from the target, in scaled units."""
    times = form.time_mesh.times
    late = itertools.compress(form.stages(u), times[1:][form.time_mesh.own] > SETTLED_FROM * times[-1])
    return largest(form.layout.time, np.array([form.level.space.norm(x - target) for x in late]))


def jumps_late(form: AllAtOnceForm, u: Array) -> bool:
    """Whether the path comes to rest on the way, and then crosses to the target within one long, late interval.

    A true path cannot choose when to leave a steady state. Only the time mesh holds such a one in place.
    """
    level, time_mesh = form.level, form.time_mesh
    states = np.r_[form.start[None], time_mesh.gather(u)[..., : level.states]]
    moves, is_late = (
        np.array([level.space.norm(x) for x in np.diff(states, axis=0)]),
        level.rho * time_mesh.times[1:] > LATE,
    )
    speeds, k = moves * time_mesh.inverse_lengths, int(np.argmax(moves * is_late))
    is_jump = is_late[k] and moves[k] > max(JUMP_SHARE * moves.sum(), JUMP_SIZE)
    return bool(is_jump and speeds[:k].min(initial=np.inf) < RESTING_SPEED * speeds[k])


def require_lower_bounds(form: AllAtOnceForm, u: Array) -> None:
    """Raises CannotKeep if the dynamics take a state through a lower bound that was not known to be crossable."""
    level, time_mesh = form.level, form.time_mesh
    depths = np.zeros((len(time_mesh), level.states))
    for k, (view, values) in enumerate(zip(form.interval_levels, form.stages(u), strict=True), time_mesh.first):
        depths[k] = overdrafts(view, values)
    is_kept = Constraints(level).floored
    for k, i in np.argwhere((total(form.layout.time, depths) > MOST_OVERDRAFT) & ~is_kept)[:1]:
        name, state = list(level.model.states.items())[i]
        raise CannotKeep(
            f"the dynamics take {name} through its lower bound, {state.lower:g}, by t = {time_mesh.times[k + 1]:.3g}. "
            f"To have that bound kept, state it as the constraint {name}.at_least = {state.lower:g}"
        )


def inspect_controls(form: AllAtOnceForm, u: Array, value: float) -> dict[str, Any]:
    """Raises unless the controls maximise H all along. Says when and where a bound holds each, and how far the states
    dip under theirs."""
    level, time_mesh, world = form.level, form.time_mesh, form.layout.world
    names = list(level.model.controls)
    shares, wrong, deepest = np.zeros((len(time_mesh), len(names))), 0, 0.0
    touched = np.zeros((level.shape[0], len(names)), bool)
    weights = Readout(level).weights[:, level.shape[1] :][:, : len(names)]
    for k, (view, values) in enumerate(zip(form.interval_levels, form.stages(u), strict=True), time_mesh.first):
        deepest = max(deepest, undershoot(level, values))
        optimal, active = view.reaction.optimality(values)
        shares[k], touched, wrong = (weights * active).sum(0), touched | active, wrong + np.sum(~optimal)
    if total(world, wrong) or not np.isfinite(value):
        raise SolverError("along the path the controls do not maximise the Hamiltonian, or the profit is not finite")
    found = zip(names, total(world, shares).T, touched.T, strict=True)
    bounds = {name: extent(form, share, where) for name, share, where in found if share.any()}
    return {"active_bounds": bounds, "undershoot": largest(form.layout.time, deepest)}


def extent(form: AllAtOnceForm, shares: Array, nodes: Mask) -> dict[str, Any]:
    """When and where something holds, from its share of the domain on each interval and the nodes that it touches."""
    when, points = np.flatnonzero(shares), form.level.space.points[nodes]
    region = np.array([[sign * largest(form.layout.world, sign * x) for sign in (-1, 1)] for x in points.T])
    entry = {"times": form.time_mesh.times[[when[0], when[-1] + 1]].tolist(), "largest_share": float(shares.max())}
    if axes := MapAxes.of(form.level.space.domain):
        entry |= {"map_region": axes.placed(region.T).T.tolist(), "map_unit": axes.unit}
    return entry | {"region": region.tolist() if form.level.problem.has_space else []}
