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
from vegfire.paths.canonical import complete, require_planner, require_target
from vegfire.paths.path import CanonicalPath
from vegfire.paths.walk import PACE, Progress, Walk
from vegfire.ranks import Layout, say, stage
from vegfire.steady.sources import Source, landscape, steady_state
from vegfire.steady.state import SteadyState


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
    alpha, rate = crossing
    for _ in range(8):
        paths = [
            _path(system, Blend(*ends, alpha), alpha, state, found)
            for state, found in zip(states, samples, strict=True)
        ]
        values = [path.value for path in paths if path.value is not None]
        if len(values) < 2:
            failed = next(path for path in paths if not path.converged)
            return Skiba(f"near alpha = {alpha:.4f}, to {failed.target.id}: {failed.status}", None, None, [], curves)
        say(f"alpha = {alpha:.6f}: J = {values[0]:.7g} and {values[1]:.7g}")
        step = (values[0] - values[1]) / rate
        if abs(step) < 1e-4 or abs(values[0] - values[1]) < 0.02 * system.tolerance * abs(values[0]):
            return Skiba("converged", alpha, sum(values) / 2, paths, curves)
        alpha = float(np.clip(alpha - step, 0, 1))
    return Skiba("the root finding in alpha did not converge", None, None, [], curves)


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


def _crossing(curves: Sequence[ValueCurve]) -> tuple[float, float] | str:
    """Where the curves cross and how fast their difference changes there, or why they do not."""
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
    return float(alphas[i] - gap[i] / rate), float(rate)


def _path(
    system: CanonicalSystem, start: Landscape, alpha: float, target: SteadyState, samples: list[_Sample]
) -> CanonicalPath:
    starts = start._on_both(system, system._other)
    walk = Walk(system, target, starts[0], Layout.slabs(system.comm))
    nearest = min(samples, key=lambda sample: abs(sample.alpha - alpha))
    walk.adopt(
        nearest.u,
        replace(nearest.progress, status="arrived", reached=1.0, folds=[], newton_iterations=0, krylov_iterations=0),
    )
    return CanonicalPath(system, start, target, complete(system, walk, starts[1], together=True))
