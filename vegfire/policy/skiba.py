"""Skiba points: the starts from which the paths to two targets are worth the same."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.fields import Blend, Field
from vegfire.errors import InputError, SolverError
from vegfire.nonlinear.arclength import solve_at
from vegfire.parallel import say, stage, total
from vegfire.paths.errors import TIME_ERROR
from vegfire.paths.homotopy import HOMOTOPY, STEP_CONTROL, Homotopy, staying_at, trusted_intervals
from vegfire.paths.path import Outcome, PathToTarget
from vegfire.paths.problem import Segment, Work
from vegfire.paths.stable_manifold import Target
from vegfire.paths.status import PathStatus
from vegfire.paths.trajectory import Trajectory
from vegfire.refinement.refinement import Refinement
from vegfire.refinement.targets import AT_STATE, require_planner, require_target
from vegfire.steady.sources import Source, as_field, steady_state
from vegfire.steady.state import SteadyState
from vegfire.system import CanonicalSystem

#: The point is located to this in alpha, or until the values tie within this share of the tolerance.
ACCURACY, TIE = 1e-5, 0.02
#: Enough for bisection alone to reach that accuracy, with some failures on the way.
MAX_TRIALS = 30
#: Bisection towards where a path last converged gives up within this distance.
GIVE_UP = 10 * ACCURACY
#: Along the segment every point is a sample of the value, so the steps are shorter and more accurate than a homotopy's.
CURVE_CONTROL, FIRST_STEP = replace(STEP_CONTROL, longest=0.1, tolerance=1e-5), 0.05
#: The two value curves are compared at this many places.
COMPARISONS = 2001


@dataclass(frozen=True)
class ValueCurve:
    """J of the paths to `target` from the starts `alpha` of the segment, as far as they exist, on the search mesh."""

    target: SteadyState
    alpha: Array
    value: Array
    slope: Array


@dataclass(frozen=True)
class Skiba:
    """`status` is "converged", or says why there is no such point; then `alpha` and `value` are None and `paths`
    empty."""

    status: str
    alpha: float | None
    value: float | None
    paths: list[PathToTarget]
    curves: list[ValueCurve]


@dataclass
class _Sample:
    alpha: float
    value: float
    slope: float
    path: Trajectory


def skiba(system: CanonicalSystem, first: Source, second: Source, targets: Sequence[Source] | None = None) -> Skiba:
    """The start (1 - alpha) first + alpha second from which the paths to two targets are worth the same.

    Args:
        system: The model on its land.
        first, second: The ends of the segment of starts.
        targets: The two steady states; by default those ends.
    """
    require_planner(system)
    if targets is not None and len(targets) != 2:
        raise InputError("a Skiba point lies between exactly two targets")
    ends = as_field(system, first), as_field(system, second)
    states = [steady_state(system, target) for target in (ends if targets is None else targets)]
    if states[0].id == states[1].id:
        states[1] = SteadyState(system, states[1].solved, "s2")
    if system.levels.search.space.norm(states[0].solved.root.u - states[1].solved.root.u) < AT_STATE:
        raise InputError("the two targets are the same steady state")
    for state in states:
        require_target(state)
    starts = [end.on_levels(system.levels).search[:, : system.levels.search.states] for end in ends]
    with stage("Continuation"):
        samples = [_along(state, Segment(*starts)) for state in states]
    curves = [
        ValueCurve(state, *np.reshape([(x.alpha, x.value, x.slope) for x in found], (-1, 3)).T)
        for state, found in zip(states, samples, strict=True)
    ]
    crossing = _crossing(curves)
    if isinstance(crossing, str):
        return Skiba(crossing, None, None, [], curves)
    alpha, rate, (low, high) = crossing
    followers = [_Follower(ends, state, found) for state, found in zip(states, samples, strict=True)]
    point = _indifference(followers, alpha, rate, low, high, system.tolerance)
    if isinstance(point, str):
        return Skiba(point, None, None, [], curves)
    return Skiba("converged", point[0], sum(path.value or 0 for path in point[1]) / 2, point[1], curves)


def _indifference(
    followers: Sequence[_Follower], alpha: float, rate: float, low: float, high: float, tolerance: float
) -> tuple[float, list[PathToTarget]] | str:
    """The root between `low` and `high` of the first path's value less the second's, with the paths; or why not.

    Secant steps begin at `alpha` with the slope `rate`. Bisection takes over when one leaves the bracket, and when
    Newton's method fails on a path, which is then approached from where it last converged.
    """
    last: tuple[float, float] | None = None
    for _ in range(MAX_TRIALS):
        paths = [follower.path(alpha) for follower in followers]
        if failed := [k for k, path in enumerate(paths) if not path.converged]:
            path = paths[failed[0]]
            # Before any success, a path is likelier to converge on the side where its target is the better one.
            safe = last[0] if last else high if (rate > 0) == (failed[0] == 0) else low
            if abs(alpha - safe) < GIVE_UP:
                return f"near alpha = {alpha:.4f}, to {path.target.id}: {path.status}"
            say(f"alpha = {alpha:.6f}, to {path.target.id}: {path.status}; bisecting")
            alpha = (alpha + safe) / 2
            continue
        first, second = (path.value or 0.0 for path in paths)
        say(f"alpha = {alpha:.6f}: J = {first:.7g} and {second:.7g}")
        gap = first - second
        if last and (secant := (gap - last[1]) / (alpha - last[0])) * rate > 0:
            rate = secant
        if abs(gap / rate) < ACCURACY or abs(gap) < TIE * tolerance * abs(first):
            return alpha, paths
        low, high = (low, alpha) if gap * rate > 0 else (alpha, high)
        if high - low < ACCURACY:
            return f"no Skiba point: the values of the paths do not meet near alpha = {alpha:.4f}"
        last, alpha = (alpha, gap), alpha - gap / rate
        alpha = alpha if low < alpha < high else (low + high) / 2
    return "the root finding in alpha did not converge"


def _along(target: SteadyState, segment: Segment) -> list[_Sample]:
    """Reaches the segment at one point, then follows the paths along it both ways, to its ends or to folds."""
    level, work = target.system.levels.search, Work()
    own = target.solved.root.u[:, : level.states]
    intervals = trusted_intervals(target) if level.dimension == 1 else TIME_ERROR.few_intervals
    for entry in sorted((0.0, 1.0, 0.5), key=lambda a: (a == 0.5, level.space.norm(segment.at(a) - own))):
        at_target = staying_at(Target(target).facing(segment.at(entry)), intervals, together=True)
        path = Homotopy.from_target(at_target, segment.at(entry), work).arrive(target.system.journal)
        if path is not None:
            break
    else:
        return []
    samples = {}
    for end in {0.0, 1.0} - {entry}:
        homotopy = Homotopy(path, Segment(segment.at(entry), segment.at(end)), work)
        if first := solve_at(homotopy.problem, path.u, 0, 1, CURVE_CONTROL, HOMOTOPY.regrid_steps):
            first.step = FIRST_STEP
            for point in itertools.chain([first], homotopy.points(first, CURVE_CONTROL, past_fold=0)):
                if point.slope > 0:
                    alpha = entry + point.parameter * (end - entry)
                    samples[alpha] = _sample(homotopy.path(point), alpha, segment)
        homotopy.problem.close()
    return [samples[alpha] for alpha in sorted(samples)]


def _sample(path: Trajectory, alpha: float, segment: Segment) -> _Sample:
    """By the maximum principle, dJ / d(alpha) is the initial costates times the change of the start."""
    form, level, s = path.form(), path.level, path.level.states
    has_start = form.time_mesh.first == 0 and len(path.u)
    costates = path.u[0, :, s:] * level.scale[s:] if has_start else 0 * segment.end
    slope = total(form.layout.time, level.space.inner(costates, (segment.end - segment.origin) * level.scale[:s]))
    return _Sample(alpha, form.value(path.u)[0], float(slope), path)


def _crossing(curves: Sequence[ValueCurve]) -> tuple[float, float, tuple[float, float]] | str:
    """Where the curves cross, how fast their difference changes there, and where both exist; or why they do not."""
    from scipy.interpolate import CubicHermiteSpline

    for curve in curves:
        if len(curve.alpha) < 2:
            return f"no Skiba point: no path to {curve.target.id} was found from this segment"
    low, high = max(curve.alpha[0] for curve in curves), min(curve.alpha[-1] for curve in curves)
    if low >= high:
        reach = ", ".join(f"{c.target.id} from alpha = {c.alpha[0]:.4f} to {c.alpha[-1]:.4f}" for c in curves)
        return f"no Skiba point: no start on the segment reaches both targets ({reach})"
    alphas = np.linspace(low, high, COMPARISONS)
    splines = [CubicHermiteSpline(curve.alpha, curve.value, curve.slope) for curve in curves]
    gap = splines[0](alphas) - splines[1](alphas)
    changes = np.flatnonzero(gap[:-1] * gap[1:] <= 0)
    if not len(changes):
        return f"no Skiba point: {curves[int(gap[0] < 0)].target.id} is better wherever both targets can be reached"
    i = changes[0]
    rate = (gap[i + 1] - gap[i]) / (alphas[1] - alphas[0])
    return float(alphas[i] - gap[i] / rate), float(rate), (float(low), float(high))


class _Follower:
    """Accurate paths to one target from the segment. Each begins at the last one, and the first at a coarse sample."""

    def __init__(self, ends: tuple[Field, Field], target: SteadyState, samples: list[_Sample]) -> None:
        self._ends, self._target, self._samples = ends, target, samples
        self._last: Trajectory | None = None

    def path(self, alpha: float) -> PathToTarget:
        system, start, work = self._target.system, Blend(*self._ends, alpha), Work()
        starts, nearest = start.on_levels(system.levels), min(self._samples, key=lambda x: abs(x.alpha - alpha))
        refinement = Refinement(system, starts, work)
        try:
            near = refinement.solver.solved(replace(self._last or nearest.path, start=starts.search))
            outcome, self._last = refinement.finished(near, is_solved=True), near
        except SolverError as error:
            outcome = Outcome(PathStatus.FAILED, 1.0, work, cause=str(error))
        return PathToTarget(start, self._target, outcome)
