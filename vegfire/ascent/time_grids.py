"""The time meshes of an optimised path. Under a forcing, to a final time or on the way to a cycle, they adapt."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vegfire.arrays import Array, principal_parts, rounded
from vegfire.ascent.trajectory import Trajectory
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.parallel import total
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

    level, times = path.level, path.time_mesh.times
    course = CubicSpline(np.log(times + grading.onset), _condensed(path))

    def signal(at: Array) -> Array:
        own = course(np.log(np.minimum(at, times[-1]) + grading.onset))
        return np.c_[own, level.forcing.forcing.signal_at(at)] if level.forcing else own

    monitor = Monitor(grading, signal, level.end is not None, _least_weight(path))
    return path.remeshed(monitor.grading(intervals), intervals)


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
