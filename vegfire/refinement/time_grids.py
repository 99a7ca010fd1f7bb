"""The time meshes of a path. They adapt to it and to the forcing, unless it is followed until it is at a steady state.

A pattern may rearrange itself late, within one long interval of any graded mesh. Two such meshes then agree on a value
that no policy earns.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from vegfire.arrays import TINY, Array, principal_parts, rounded
from vegfire.ascent.flow import FLOW, can_flow, flow
from vegfire.discrete.constraints import Constraints
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.parallel import total
from vegfire.paths.ends import OnCycle
from vegfire.paths.errors import TIME_ERROR
from vegfire.paths.trajectory import Trajectory
from vegfire.spacetime.adaptation import Monitor
from vegfire.spacetime.grading import Grading


@dataclass(frozen=True)
class TimeGridSettings:
    #: The share of the forcing's variation that the search's time mesh may miss, and the first accurate one.
    missed_in_search: float = 0.03
    missed_at_first: float = 0.01
    #: The search's mesh gets no more than this many times its usual intervals for that. Else it averages the forcing.
    most_for_search: float = 2
    #: On the way to a cycle no time weighs less than this, since the path has to arrive at the right phase.
    least_weight: float = 0.05
    #: A path's unknowns are condensed into this many columns.
    columns: int = 6
    #: A path has a trend if between these shares of its horizon an unknown grows or fades by so many factors of e.
    trend_between: tuple[float, float] = (0.35, 0.7)
    least_trend: float = 0.5
    #: Towards an open end the scheme damps in the second half of the horizon, but not before so many times 1 / rho.
    implicit_from: float = 5
    #: A guess on a cycle has this many intervals for each period.
    intervals_per_lap: int = 16
    #: A guess is eased into a forcing by up to so many bursts of the flow, of so many steps each.
    bursts: int = 30
    burst_steps: int = 12
    #: Each coarser time mesh on the way gets up to so many.
    bursts_on_the_way: int = 3


TIME_GRIDS = TimeGridSettings()


def for_search(level: SemiDiscreteSystem, grading: Grading, intervals: int, growth: float) -> tuple[Grading, int]:
    """A forcing jumps from one of its long intervals to the next, and so does a costate where a constraint begins to
    bind. Fast unknowns would then ring, so the intervals damp. None may be long beside a `growth`, at which an
    implicit step would be singular."""
    grading = replace(grading, is_damped=bool(level.forcing or Constraints(level)))
    if level.problem.is_stationary:
        return grading, intervals
    monitor = forcing_monitor(level, grading)
    if (extra := monitor.needed(TIME_GRIDS.missed_in_search)) > TIME_GRIDS.most_for_search * intervals:
        monitor, extra = Monitor(grading, _silence, level.end is not None), 0
    return monitor.grading(intervals + extra, (lambda t: growth * t) if growth > 0 else None), intervals + extra


def forcing_monitor(level: SemiDiscreteSystem, grading: Grading, least_weight: float = 0.0) -> Monitor:
    signal = level.forcing.forcing.signal_at if level.forcing else _silence
    return Monitor(grading, signal, level.end is not None, least_weight)


def needed(path: Trajectory, horizon: float) -> int:
    """The fewest intervals for an accurate mesh up to this horizon, with those that the forcing needs."""
    if path.level.forcing is None:
        return TIME_ERROR.few_intervals
    monitor = forcing_monitor(path.level, replace(path.grading, horizon=horizon), _least_weight(path))
    return 4 * TIME_ERROR.few_intervals // (1 + path.strategy.dimension) + monitor.needed(TIME_GRIDS.missed_at_first)


def regridded(path: Trajectory, intervals: int, horizon: float | None = None) -> Trajectory:
    """A guess at the same path on so many intervals. Collective."""
    grading = replace(path.grading, horizon=horizon or path.grading.horizon)
    if path.arrives:
        return path.remeshed(grading, intervals)
    from scipy.interpolate import CubicSpline

    is_open = not (path.cycle or path.level.end)
    late = max(grading.horizon / 2, TIME_GRIDS.implicit_from / grading.rho) if is_open else math.inf
    grading = replace(grading, implicit_from=late)
    if path.end is None and grading.horizon > path.grading.horizon:
        path = _along_trend(path, grading.horizon)
    if path.cycle is not None and grading.horizon > path.grading.horizon:
        path = _along_cycle(path, grading.horizon)
    level, times = path.level, path.time_mesh.times
    course = CubicSpline(np.log(times + grading.onset), _condensed(path))

    def signal(at: Array) -> Array:
        own = course(np.log(np.minimum(at, times[-1]) + grading.onset))
        return np.c_[own, level.forcing.forcing.signal_at(at)] if level.forcing else own

    monitor = Monitor(grading, signal, level.end is not None, _least_weight(path))
    return path.remeshed(monitor.grading(intervals, lambda at: np.interp(at, times, _trend(path))), intervals)


def eased(path: Trajectory, intervals: int, horizon: float) -> Trajectory:
    """`regridded`. Resolving a forcing can rearrange a pattern so violently that momentum throws the path off. So it
    goes uphill in short damped bursts, and its time mesh follows. If one of those ends violently, it begins again with
    steps by GMRES, and comes to the intervals by doubling them. Collective."""
    guess = regridded(path, intervals, horizon)
    if not (can_flow(path) and path.level.forcing and path.strategy.has_neutral_modes and path.end is None):
        return guess
    if (gently := _in_bursts(guess, TIME_GRIDS.bursts, FLOW.calm, by_gmres=False)) is not None:
        return gently
    for doublings in range(int(math.log2(max(intervals / path.intervals, 1))) - 1, 0, -1):
        coarser = regridded(path, math.ceil(intervals / 2**doublings), horizon)
        path = _in_bursts(coarser, TIME_GRIDS.bursts_on_the_way, FLOW.violent, by_gmres=True) or path
    return _in_bursts(regridded(path, intervals, horizon), TIME_GRIDS.bursts, FLOW.calm, by_gmres=True) or guess


def _in_bursts(path: Trajectory, bursts: int, enough: float, by_gmres: bool) -> Trajectory | None:
    """None if it is thrown off; or unless `by_gmres`, if a burst ends violently."""
    for left in reversed(range(bursts)):
        flowed = flow(path, TIME_GRIDS.burst_steps, is_rough=True, by_gmres=by_gmres)
        if not flowed.size < (1 if by_gmres else FLOW.violent):
            return None
        if flowed.size < enough or not left:
            break
        path = regridded(flowed.path, path.intervals)
    return flowed.path


def _along_cycle(path: Trajectory, horizon: float) -> Trajectory:
    """Continued round its cycle up to a later horizon, while what is left of its distance decays."""
    end, old, s = path.ending(), path.time_mesh.times, path.level.states
    assert path.cycle is not None and isinstance(end, OnCycle)
    added = np.linspace(
        old[-1], horizon, math.ceil(TIME_GRIDS.intervals_per_lap * (horizon - old[-1]) / end.orbit.period) + 1
    )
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


def _along_trend(path: Trajectory, horizon: float) -> Trajectory:
    """If it grows or fades without end: continued so up to a later horizon, from before its open end has bent it."""
    old, s, sizes = path.time_mesh.times, path.level.states, _sizes(path)
    first, last = np.searchsorted(old, np.multiply(TIME_GRIDS.trend_between, old[-1]), "right") - 1
    if np.ptp(_trend(path)[[first, last]]) < TIME_GRIDS.least_trend:
        return path
    rates = np.log((sizes[last] + TINY) / (sizes[first] + TINY)) / (old[last] - old[first])
    rates = np.where(sizes[last] > 1, rates, np.minimum(rates, 0))
    knots = np.r_[0, old[2:last], np.linspace(old[last], horizon, path.intervals)]
    longer = path.remeshed(replace(path.grading, horizon=horizon, knots=knots), len(knots))
    instants, since = longer.instants(), longer.time_mesh.times - old[last]
    instants[since > 0] = path.instants()[last] * np.exp(np.outer(since[since > 0], rates))[:, None]
    return replace(longer, u=np.concatenate([instants[1:, :, :s], instants[:-1, :, s:]], -1))


def _least_weight(path: Trajectory) -> float:
    return 0.0 if path.cycle is None else TIME_GRIDS.least_weight


def _silence(times: Array) -> Array:
    return np.zeros((len(times), 1))


def _condensed(path: Trajectory) -> Array:
    """Columns that change between the instants about as much as the unknowns do in the mean, whatever the ranks. Large
    unknowns count by their logarithms."""
    level, instants = path.level, np.arcsinh(path.instants())
    numbers = np.multiply.outer(level.space.own + 1.0, np.arange(1, 4 * TIME_GRIDS.columns + 1))
    probes = np.sqrt(level.space.weights)[:, None] * np.cos(numbers * numbers * math.sqrt(2))
    sketch = total(level.comm, np.einsum("knm,np->kmp", instants, probes, optimize=True)) / math.sqrt(
        2 * TIME_GRIDS.columns
    )
    return principal_parts(rounded(sketch.reshape(len(instants), -1)), TIME_GRIDS.columns)


def _trend(path: Trajectory) -> Array:
    """Up to each instant, the most factors of e by which any unknown has left its scale. Only those that cannot reach
    zero count as they fade."""
    logarithms = abs(np.log(np.maximum(_sizes(path), np.where(path.level.space.anywhere(path.signed()), TINY, 1))))
    return np.maximum.accumulate(logarithms.max(1))


def _sizes(path: Trajectory) -> Array:
    """The root mean square of each unknown at each instant."""
    return rounded(np.sqrt(total(path.level.comm, path.level.space.weights @ path.instants() ** 2)))
