"""Skiba points: the starts from which the paths to two targets are worth the same."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vegfire.discrete.landscape import Blend, Landscape
from vegfire.discrete.nodes import Array
from vegfire.discrete.system import CanonicalSystem
from vegfire.errors import InputError
from vegfire.nonlinear.arclength import settle
from vegfire.paths.canonical import complete, newton_tolerance, require_planner, require_target
from vegfire.paths.path import CanonicalPath, Outcome
from vegfire.paths.walk import PACE, Progress, Walk
from vegfire.ranks import Layout, say, stage
from vegfire.steady.sources import Source, landscape, steady_state
from vegfire.steady.state import SteadyState

#: The point is located to this in alpha, or until the values tie within this share of the tolerance.
ACCURACY, TIE = 1e-5, 0.02
#: Enough for bisection alone to reach that accuracy, with some failures on the way.
MAX_TRIALS = 30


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
    paths: list[CanonicalPath]
    curves: list[ValueCurve]


@dataclass
class _Sample:
    alpha: float
    value: float
    slope: float
    u: Array
    progress: Progress


def skiba(system: CanonicalSystem, first: Source, second: Source, targets: Sequence[Source] | None = None) -> Skiba:
    """The indifference point on the segment (1 - alpha) first + alpha second; the two `targets` default to its ends."""
    require_planner(system)
    if targets is not None and len(targets) != 2:
        raise InputError("a Skiba point lies between exactly two targets")
    ends = landscape(system, first), landscape(system, second)
    states = [steady_state(system, target) for target in (ends if targets is None else targets)]
    if states[0].id == states[1].id:
        states[1] = SteadyState(system, states[1]._solved, "s2")
    if system._base.norm(states[0]._solved.root.u - states[1]._solved.root.u) < 1e-6:
        raise InputError("the two targets are the same steady state")
    for state in states:
        require_target(state)
    starts = [end._on_both(system, system._other)[0][:, : system._base.states] for end in ends]
    with stage("Continuation"):
        samples = [_along(system, state, *starts) for state in states]
    curves = [
        ValueCurve(state, *np.reshape([(x.alpha, x.value, x.slope) for x in found], (-1, 3)).T)
        for state, found in zip(states, samples, strict=True)
    ]
    crossing = _crossing(curves)
    if isinstance(crossing, str):
        return Skiba(crossing, None, None, [], curves)
    alpha, rate, (low, high) = crossing
    followers = [_Follower(system, ends, state, found) for state, found in zip(states, samples, strict=True)]
    point = _indifference(followers, alpha, rate, low, high, system.tolerance)
    if isinstance(point, str):
        return Skiba(point, None, None, [], curves)
    return Skiba("converged", point[0], sum(path.value or 0 for path in point[1]) / 2, point[1], curves)


def _indifference(
    followers: Sequence[_Follower], alpha: float, rate: float, low: float, high: float, tolerance: float
) -> tuple[float, list[CanonicalPath]] | str:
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
            if abs(alpha - safe) < 10 * ACCURACY:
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


def _along(system: CanonicalSystem, target: SteadyState, first: Array, second: Array) -> list[_Sample]:
    """Reaches the segment at one point, then walks along it both ways, to its ends or to folds."""
    base, own = system._base, target._solved.root.u[:, : system._base.states]
    entries = sorted((0.0, 1.0, 0.5), key=lambda a: (a == 0.5, base.norm((1 - a) * first + a * second - own)))
    for entry in entries:
        walk = Walk(system, target, (1 - entry) * first + entry * second, Layout.slabs(system.comm))
        walk.restart(walk.fine_intervals if system._domain.dimension == 1 else 24)
        if walk.arrive():
            break
    else:
        return []
    samples, u, progress, here = {}, walk.u, walk.progress, walk.route.start
    pace = replace(PACE, longest=0.1, tolerance=1e-5)
    for end in {0.0, 1.0} - {entry}:
        walk.route.origin, walk.route.start = here, second if end else first
        walk.adopt(u, replace(progress, status="", reached=0, folds=[], steps=0, fruitless=0))
        point = settle(walk.problem, u, 0, 1, pace, 15)
        if point is None:
            continue
        point.step = 0.05
        for reached in itertools.chain([point], walk.march(point, pace, patience=0)):
            if reached.slope > 0:
                walk.problem.move_to(reached.parameter)
                alpha, slope = entry + reached.parameter * (end - entry), walk.slope(reached.u) / (end - entry)
                samples[alpha] = _Sample(
                    alpha, walk.problem.value(reached.u)[0], slope, reached.u, replace(walk.progress)
                )
    return [samples[alpha] for alpha in sorted(samples)]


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
    alphas = np.linspace(low, high, 2001)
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

    def __init__(
        self, system: CanonicalSystem, ends: tuple[Landscape, Landscape], target: SteadyState, samples: list[_Sample]
    ) -> None:
        self.system, self.ends, self.target, self.samples = system, ends, target, samples
        self._last: tuple[Array, Progress] | None = None

    def path(self, alpha: float) -> CanonicalPath:
        system, start = self.system, Blend(*self.ends, alpha)
        starts, nearest = start._on_both(system, system._other), min(self.samples, key=lambda x: abs(x.alpha - alpha))
        u, progress = self._last or (nearest.u, nearest.progress)
        walk = Walk(system, self.target, starts[0], Layout.slabs(system.comm))
        walk.adopt(
            u, replace(progress, status="arrived", reached=1.0, folds=[], newton_iterations=0, krylov_iterations=0)
        )
        if self._last:
            if failure := walk.resolve(progress.intervals, newton_tolerance(system)):
                walk.problem.preconditioner.close()
                return CanonicalPath(system, start, self.target, Outcome(failure, 1.0))
            walk.solved = True
        path = CanonicalPath(system, start, self.target, complete(system, walk, starts[1], together=True))
        if path.converged:
            self._last = walk.u, replace(walk.progress)
        return path
