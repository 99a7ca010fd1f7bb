"""The time meshes of an optimised path. Under a forcing, to a final time or on the way to a cycle, they adapt."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vegfire.arrays import Array, principal_parts, rounded
from vegfire.ascent.flow import flow
from vegfire.ascent.trajectory import Trajectory, can_flow
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.parallel import total
from vegfire.paths.endings import OnCycle
from vegfire.spacetime.adaptation import Monitor
from vegfire.spacetime.grading import Grading

#: The share of the forcing's variation that the search's time mesh may miss; and the first accurate one.
MISSED_IN_SEARCH, MISSED_AT_FIRST = 0.03, 0.01
#: The search's mesh gets no more than this many times its usual intervals for that. Else it averages the forcing.
MOST_FOR_SEARCH = 2
#: On the way to a cycle no time weighs less than this, since the path has to arrive at the right phase.
LEAST_WEIGHT = 0.05
#: A path's unknowns are condensed into this many columns.
COLUMNS = 6
#: A guess on a cycle has this many intervals for each period.
INTERVALS_PER_LAP = 16
#: A guess is eased in up to so many bursts of so many steps, until its last step is under the third number.
BURSTS, BURST_STEPS, CALM = 30, 12, 1e-3


def adapts(path: Trajectory) -> bool:
    return not path.level.problem.is_stationary or path.cycle is not None


def for_search(level: SemiDiscreteSystem, grading: Grading, intervals: int) -> tuple[Grading, int]:
    if level.problem.is_stationary:
        return grading, intervals
    monitor = forcing_monitor(level, grading)
    if (needed := monitor.needed(MISSED_IN_SEARCH)) > MOST_FOR_SEARCH * intervals:
        monitor, needed = Monitor(grading, _silence, level.end is not None), 0
    return monitor.grading(intervals + needed), intervals + needed


def forcing_monitor(level: SemiDiscreteSystem, grading: Grading, least_weight: float = 0.0) -> Monitor:
    signal = level.forcing.forcing.signal_at if level.forcing else _silence
    return Monitor(grading, signal, level.end is not None, least_weight)


def extra_intervals(path: Trajectory, horizon: float) -> int:
    """Those that the forcing needs up to this horizon, or else the way round a cycle."""
    if path.level.forcing is None:
        return 0 if path.cycle is None else len(path.u)
    monitor = forcing_monitor(path.level, replace(path.grading, horizon=horizon), _least_weight(path))
    return monitor.needed(MISSED_AT_FIRST)


def regridded(path: Trajectory, intervals: int, horizon: float | None = None) -> Trajectory:
    """A guess at the same path on so many intervals. Collective."""
    grading = path.grading if horizon is None else replace(path.grading, horizon=horizon)
    if not adapts(path):
        return path.remeshed(grading, intervals)
    from scipy.interpolate import CubicSpline

    if path.cycle is not None and grading.horizon > path.grading.horizon:
        path = _along_cycle(path, grading.horizon)
    level, times = path.level, path.time_mesh.times
    course = CubicSpline(np.log(times + grading.onset), _condensed(path))

    def signal(at: Array) -> Array:
        own = course(np.log(np.minimum(at, times[-1]) + grading.onset))
        return np.c_[own, level.forcing.forcing.signal_at(at)] if level.forcing else own

    monitor = Monitor(grading, signal, level.end is not None, _least_weight(path))
    return path.remeshed(monitor.grading(intervals), intervals)


def eased(path: Trajectory) -> Trajectory:
    """Resolving a forcing can rearrange a pattern so violently that momentum throws the path off. So it goes uphill in
    short damped bursts, and its time mesh follows. Collective."""
    if not can_flow(path.level):
        return path
    guess = path
    for _ in range(BURSTS):
        flowed = flow(guess, BURST_STEPS, is_rough=True)
        if not (unrest := math.sqrt(path.level.space.mean(flowed.unrest))) < 1:
            return path
        if unrest < CALM:
            break
        guess = regridded(flowed.path, len(path.u))
    return flowed.path


def _along_cycle(path: Trajectory, horizon: float) -> Trajectory:
    """Continued round its cycle up to a later horizon, while what is left of its distance decays."""
    end, old, s = path.ending(), path.time_mesh.times, path.level.states
    assert path.cycle is not None and isinstance(end, OnCycle)
    added = np.linspace(old[-1], horizon, math.ceil(INTERVALS_PER_LAP * (horizon - old[-1]) / end.orbit.period) + 1)
    knots = np.r_[0, old[2:-1], added]
    longer = path.remeshed(replace(path.grading, horizon=horizon, knots=knots), len(knots))
    since = longer.time_mesh.times - old[-1]
    first = int(np.searchsorted(since, 0, "right"))
    away = path.u[-1] - end.orbit.at(np.array([end.phase]))[0]
    values = end.orbit.at(end.phase + since[first:] / end.orbit.period)
    values[..., :s] += np.multiply.outer(np.exp(-path.cycle.margin * since[first:]), away[:, :s])
    longer.u[first - 1 :, :, :s] = np.maximum(values[..., :s], path.level.reaction.lower)
    longer.u[first:, :, s:] = values[:-1, :, s:]
    return longer


def _least_weight(path: Trajectory) -> float:
    return 0.0 if path.cycle is None else LEAST_WEIGHT


def _silence(times: Array) -> Array:
    return np.zeros((len(times), 1))


def _condensed(path: Trajectory) -> Array:
    """Columns that change between the instants about as much as the unknowns do in the mean, whatever the ranks."""
    level, instants = path.level, np.array(list(path.form().instants(path.u)))
    numbers = np.multiply.outer(level.space.own + 1.0, np.arange(1, 4 * COLUMNS + 1))
    probes = np.sqrt(level.space.weights)[:, None] * np.cos(numbers * numbers * math.sqrt(2))
    sketch = total(level.comm, np.einsum("knm,np->kmp", instants, probes, optimize=True)) / math.sqrt(2 * COLUMNS)
    return principal_parts(rounded(sketch.reshape(len(instants), -1)), COLUMNS)
