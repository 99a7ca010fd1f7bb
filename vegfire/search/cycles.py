"""The cycle that an optimised path joins: the one that seasons force, or one that the optimum has by itself.

Discounting may have made everything worthless long before a free cycle shows. But the rest of an optimal path is
optimal, so the path is followed by a receding horizon until it recurs. All is collective.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from vegfire.arrays import Array, interpolation_matrix
from vegfire.ascent.climbing import uphill
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.strategy import Land
from vegfire.parallel import say, total
from vegfire.paths.linear_solvers import preconditioners
from vegfire.paths.problem import PathProblem, Work
from vegfire.paths.trajectory import Trajectory
from vegfire.periodic.cycle import Cycle, layout_of
from vegfire.periodic.orbit import Orbit
from vegfire.periodic.problem import INSTANTS, solve_orbit
from vegfire.refinement.solving import SOLVING
from vegfire.search.steady_ends import STEADY_ENDS, end_of, steady_end
from vegfire.spacetime.grading import Grading
from vegfire.spectrum.dispersion import Waves, edge_distance
from vegfire.system import CanonicalSystem
from vegfire.tuning import ByDimension


@dataclass(frozen=True)
class CycleSettings:
    """Distances are in scaled units."""

    #: A path has joined its cycle once it is this near it; and a free one, within `joined_share` of its swing too.
    joined: ByDimension[float] = ByDimension(line=0.02, plane=0.1)
    joined_share: float = 0.15
    #: A first guess under seasons has this many intervals for each.
    intervals_per_season: int = 8
    #: The receding horizon takes this many intervals for each expected period, and keeps half of them at each step.
    intervals_per_period: int = 40
    #: It looks ahead by this many times 1 / rho, but by between the two numbers of periods.
    look_ahead: float = 8
    fewest_ahead: float = 0.4
    most_ahead: float = 2
    #: It is given up after so many periods, and is not tried on more than `most_nodes`.
    most_periods: ByDimension[int] = ByDimension(line=120, plane=25)
    most_nodes: int = 3000
    #: The least swing of the states that counts as moving. Each step is solved to a hundredth of that.
    still: float = 1e-3
    #: Nothing really stays at a state on which a wave grows. So a path that rests there is moved by this, which is
    #: about the error of the receding horizon.
    disturbance: float = 3e-3
    #: Newton's method for the cycle is tried once the path recurs to within this share of its swing. After a failure
    #: the path goes on for the share `patience` of its time so far.
    recurs: float = 0.1
    patience: float = 0.25


CYCLES = CycleSettings()


@dataclass(frozen=True)
class Approach:
    """The unknowns at the `times`, on the search level, up to where they have joined the `cycle`."""

    cycle: Cycle
    times: Array
    instants: Array


def under_mean_weather(path: Trajectory) -> Trajectory:
    """The nearest optimum without the seasons, which shows the slow part of the way alone."""
    plain = path.remeshed(replace(path.grading, knots=None), len(path.u))
    climbed = uphill(replace(plain, level=path.level.unforced()), SOLVING.rough_steps)
    return climbed.path if climbed.is_settled else path


def averaged(path: Trajectory, period: float) -> Trajectory:
    """The running mean over one period, which shows the slow part of a path that resolves the seasons. It is held from
    when discounting no longer keeps the path in shape."""
    times, shifts = (
        path.time_mesh.times[1:],
        period * np.arange(CYCLES.intervals_per_season) / CYCLES.intervals_per_season,
    )
    held = np.minimum(times, STEADY_ENDS.rest_from / path.level.rho)
    mean = sum(interpolation_matrix(times, held + shift).toarray() for shift in shifts) / len(shifts)
    return replace(path, u=np.tensordot(mean, path.u, 1))


def forced_cycle(system: CanonicalSystem, path: Trajectory) -> Cycle | None:
    """The cycle near the end of a path's slow part. SolverError if it cannot be finished."""
    levels, period = system.levels, system.settings.period
    search, layout, end = levels.search, layout_of(levels, levels.search), end_of(path)
    assert period is not None
    steady = steady_end(path, search, may_relax=system.strategy.land is Land.SMALL)
    mean = path.level.space.to(search.space) @ end if steady is None else steady
    guess = Orbit(np.tile(mean, (INSTANTS[0], 1, 1)), period)
    orbit = solve_orbit(search, layout, guess) or solve_orbit(search, layout, guess, search.problem.scales.rate)
    if orbit is None or search.space.norm((orbit.u.mean(0) - mean)[:, : search.states]) > STEADY_ENDS.within_reach:
        return None
    say("the path joins a cycle; counting its defect")
    return Cycle(system, orbit, "cycle", "the optimised path")


def joining_time(path: Trajectory, cycle: Cycle, allowed: float) -> float:
    """About when that path will have joined the cycle, and leave no more than this relative error in J beyond."""
    level, times, s = path.level, path.time_mesh.times, path.level.states
    units, away = level.scale[:s] * level.scale[s:], (path.u - path.u[-1])[..., :s]
    squares = total(level.comm, level.space.weights @ away**2) @ units / units.sum()
    is_far = (squares > CYCLES.joined[level.dimension] ** 2) | (squares * np.exp(-level.rho * times[1:]) > allowed)
    return max(float(times[1:][is_far].max(initial=0)), 2 * cycle.period)


def heading_for(path: Trajectory, cycle: Cycle, horizon: float) -> Trajectory:
    """A guess that ends on the cycle at the horizon: where the path averages the seasons, they are put back."""
    old = path.time_mesh.times
    edges = np.r_[0, old[2:][old[2:] < horizon - cycle.period / CYCLES.intervals_per_season], horizon]
    places = np.r_[0, np.cumsum(np.ceil(CYCLES.intervals_per_season * np.diff(edges) / cycle.period))]
    knots = np.interp(np.arange(places[-1] + 1), places, edges)
    divided = path.remeshed(replace(path.grading, horizon=horizon, knots=knots), max(len(knots), len(path.u)))
    times = divided.time_mesh.times
    lengths = np.diff(old)[np.searchsorted(old, times).clip(1, len(old) - 1) - 1]
    added = _swing(cycle, path.level, times) * np.minimum(lengths / cycle.period, 1)[:, None, None] ** 2
    s, u = path.level.states, divided.u
    u[..., :s] = np.maximum(u[..., :s] + added[1:, :, :s], path.level.reaction.lower)
    u[..., s:] += added[:-1, :, s:]
    return replace(divided, end=cycle)


def free_cycle(system: CanonicalSystem, path: Trajectory, start: Array) -> Approach | None:
    """Follows the path on the search level, from `start`. SolverError if its cycle cannot be finished."""
    level, layout = system.levels.search, layout_of(system.levels, system.levels.search)
    if (wave := _least_damped(level)) is None or level.node_count > CYCLES.most_nodes:
        return None
    expected, is_unstable = 2 * math.pi / wave.imag, 0 < wave.real < level.rho
    say("the path does not settle; following it in search of a cycle")
    instants, cycle, due, step = np.zeros((0, *level.shape)), None, 0.0, expected / CYCLES.intervals_per_period
    for kept in _receding(path.on(level, start), step, is_unstable):
        instants = np.r_[instants, kept]
        times, states = step * np.arange(len(instants), dtype=np.float64), instants[..., : level.states]
        if (
            times[-1] > expected
            and level.space.norm(np.ptp(states[-CYCLES.intervals_per_period :], axis=0)) < CYCLES.still
        ):
            return None
        if cycle is not None:
            swing, distance = cycle.on_search.harmonics(level)[1], cycle.on_search.nearest(level, states[-1])[1]
            if distance < min(CYCLES.joined[level.dimension], CYCLES.joined_share * swing):
                return Approach(cycle, times, instants)
        if times[-1] >= due and (loop := _last_loop(level, instants, step)):
            due = (1 + CYCLES.patience) * times[-1]
            if (orbit := solve_orbit(level, layout, loop)) and not (cycle and _is_same(level, orbit, cycle)):
                found = Cycle(system, orbit, "cycle", "the optimised path")
                cycle = found if found.is_target else cycle
    return None


def as_trajectory(approach: Approach, like: Trajectory) -> Trajectory:
    """The same on the level of `like`, ending on the cycle."""
    search, s, times = approach.cycle.system.levels.search, like.level.states, approach.times
    grading = replace(like.grading, horizon=float(times[-1]), knots=times)
    mesh = grading.mesh(len(times) - 1, like.time_mesh.comm)
    values = np.tensordot(interpolation_matrix(times, mesh.times).toarray(), approach.instants, 1)
    u = search.space.to(like.level.space) @ np.concatenate([values[1:, :, :s], values[:-1, :, s:]], -1)
    return replace(like, grading=grading, u=u, end=approach.cycle, multipliers=None)


def _swing(cycle: Cycle, level: SemiDiscreteSystem, times: Array) -> Array:
    """The cycle less its mean, at these times."""
    orbit, transfer = cycle.on_search, cycle.system.levels.search.space.to(level.space)
    return Orbit(transfer @ (orbit.u - orbit.u.mean(0)), orbit.period).at(times / orbit.period)


def _least_damped(level: SemiDiscreteSystem) -> complex | None:
    """The eigenvalue of that wave on the model's reference state; None if none is nearer to growing than it is fast."""
    waves = Waves.at(level.without_maps, level.problem.scales.reference / level.scale)
    values = np.linalg.eigvals(waves.matrices(waves.scan())).ravel()
    damping = edge_distance(values, level.rho)
    values = values[(damping < abs(values.imag)) & (values.imag > 0) & (abs(values.real - level.rho / 2) > 1e-9)]
    return complex(values[edge_distance(values, level.rho).argmin()]) if len(values) else None


def _receding(path: Trajectory, step: float, may_disturb: bool) -> Iterator[Array]:
    """The unknowns for half a period at a time, at instants that are `step` apart; until a solve fails. A path that
    rests from the outset is disturbed once, if it `may`."""
    level, s, lap = path.level, path.level.states, CYCLES.intervals_per_period
    kept = lap // 2
    ahead = np.clip(CYCLES.look_ahead / (level.rho * step), CYCLES.fewest_ahead * lap, CYCLES.most_ahead * lap)
    count = kept + math.ceil(ahead)
    # Without discounting the grading gives the midpoint rule, which does not damp an oscillation.
    grading = Grading(path.grading.onset, 0.0, count * step, knots=np.array([0, count * step]))
    path = path.remeshed(grading, count)
    for _ in range(2 * CYCLES.most_periods[level.dimension]):
        problem = PathProblem(form := path.form(), preconditioners(path), Work())
        attempt = problem.solve(path.u, CYCLES.still / 100, SOLVING.last_newton_steps)
        problem.close()
        if not attempt:
            return
        times, instants = path.time_mesh.times, np.array(list(form.instants(attempt.u)))
        yield np.tensordot(interpolation_matrix(times, step * np.arange(kept, dtype=np.float64)).toarray(), instants, 1)
        later = np.tensordot(interpolation_matrix(times, times + kept * step).toarray(), instants, 1)
        if may_disturb and level.space.norm(np.ptp(instants[..., :s], axis=0)) < CYCLES.still:
            across = level.space.points[:, :1] / level.space.domain.width
            later[0, :, :s] += CYCLES.disturbance * np.sin(np.pi * across + 0.3)
        may_disturb = False
        path = replace(
            path, start=later[0, :, :s], u=np.concatenate([later[1:, :, :s], later[:-1, :, s:]], -1), multipliers=None
        )


def _last_loop(level: SemiDiscreteSystem, instants: Array, step: float) -> Orbit | None:
    """The latest stretch that nearly closes, and lasts from half to three times the expected period."""
    shortest, longest = CYCLES.intervals_per_period // 2, 3 * CYCLES.intervals_per_period
    away = (instants[-longest:] - instants[-1])[::-1, :, : level.states]
    distances = np.sqrt(total(level.comm, (away**2).sum(2) @ level.space.weights))
    for lag in range(shortest, len(distances) - 1):
        if distances[lag] <= min(distances[lag - 1], distances[lag + 1], CYCLES.recurs * distances[:lag].max()):
            phases = np.arange(INSTANTS[1]) / INSTANTS[1]
            mixtures = interpolation_matrix(np.arange(lag + 1) / lag, phases).toarray()
            return Orbit(np.tensordot(mixtures, instants[-lag - 1 :], 1), lag * step)
    return None


def _is_same(level: SemiDiscreteSystem, orbit: Orbit, cycle: Cycle) -> bool:
    return cycle.on_search.nearest(level, orbit.u[0, :, : level.states])[1] < 10 * CYCLES.still
