"""The phase plane of a model with one state and no space: the stable paths of its saddles, and their Skiba points.

A stable path is integrated backward from its saddle. On it J is H / rho, and the slope of J is the costate.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.constraints import Constraints
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.readout import Readout
from vegfire.steady.state import SteadyState


@dataclass(frozen=True)
class PortraitSettings:
    """Lengths are in scaled units."""

    #: A path begins this far from its saddle, where it is straight to the square of that.
    departure: float = 1e-4
    tolerance: float = 1e-9
    #: It ends beyond the outermost steady states by this share of their distance, or of the state's scale if that is
    #: more; or with a costate this many times the largest of theirs.
    margin: float = 0.6
    largest_costate: float = 5
    #: Or after so many turns of the state, which show a spiral; or after so many steps.
    turns: int = 4
    steps: int = 1500
    #: Of its points so many are kept, at most.
    kept: int = 120


PORTRAIT = PortraitSettings()


def portrait(states: Sequence[SteadyState]) -> dict[str, Any] | None:
    """The entry of a summary; None unless the states are of such a model, and no constraint could bend a path."""
    level = states[0].system.levels.study if states else None
    if level is None or level.problem.has_space or level.states > 1 or not level.canonical or level.forcing:
        return None
    if Constraints(level):
        return None
    roots, readout = np.array([x.solved.u[0] for x in states]), Readout(level)
    margin = PORTRAIT.margin * max(float(np.ptp(roots[:, 0])), 1)
    top = PORTRAIT.largest_costate * max(float(abs(roots[:, 1]).max()), 1)
    low, high = [max(roots[:, 0].min() - margin, level.reaction.lower[0]), -top], [roots[:, 0].max() + margin, top]
    arms = [(x.id, u) for x in states if x.is_target for u in _arms(level, x.solved.u[0], low, high)]
    paths = [
        {"target": name, "fields": dict(zip(readout.names, readout.of(_thinned(u)).T, strict=True))} for name, u in arms
    ]
    return {"stable_paths": paths, "skiba_points": list(_skiba_points(level, arms))}


def _arms(level: SemiDiscreteSystem, saddle: Array, low: Sequence[float], high: Sequence[float]) -> Iterator[Array]:
    """The stable paths on both sides of a saddle, from there outward, within these limits of the unknowns."""
    from scipy.integrate import LSODA

    reaction, signs = level.reaction, level.signs
    rates, vectors = np.linalg.eig(signs[:, None] * reaction.linearise(saddle[None])[1][0])
    for side in (-1, 1):
        points = [saddle, saddle + side * PORTRAIT.departure * vectors[:, rates.real.argmin()].real]
        solver = LSODA(
            lambda _, u: -signs * reaction.linearise(u[None])[0][0],
            0,
            points[-1],
            np.inf,
            max_step=1 / level.rho,
            rtol=PORTRAIT.tolerance,
            atol=PORTRAIT.tolerance,
        )
        turns = 0
        while len(points) < PORTRAIT.steps and turns < PORTRAIT.turns and solver.step() is None:
            u = solver.y.copy()
            is_at_rest = abs(u - points[-1]).max() < PORTRAIT.tolerance * level.rho * solver.step_size
            if is_at_rest or not ((low < u) & (u < high)).all() or not reaction.optimality(u[None])[0][0]:
                break
            turns += (u[0] - points[-1][0]) * (points[-1][0] - points[-2][0]) < 0
            points.append(u)
        if len(points) > 2:
            yield np.array(points)


def _thinned(u: Array) -> Array:
    """Its points at about even distances."""
    lengths = np.r_[0, np.cumsum(np.linalg.norm(np.diff(u, axis=0), axis=1))]
    return u[np.unique(np.searchsorted(lengths, np.linspace(0, lengths[-1], PORTRAIT.kept)))]


def _skiba_points(level: SemiDiscreteSystem, arms: Sequence[tuple[str, Array]]) -> Iterator[dict[str, Any]]:
    """Where the values of the paths to two targets cross, and no third is higher."""
    from scipy.optimize import brentq

    curves = [(name, curve) for name, u in arms if (curve := _value_curve(level, u)) is not None]
    for (first, a), (second, b) in itertools.combinations(curves, 2):
        low, high = max(a.x[0], b.x[0]), min(a.x[-1], b.x[-1])
        if first == second or low >= high or (a(low) - b(low)) * (a(high) - b(high)) >= 0:
            continue
        x = brentq(lambda x, a=a, b=b: a(x) - b(x), low, high)
        if not any(other(x) > a(x) for _, other in curves if other is not a and other is not b):
            yield {"state": x, "value": float(a(x)), "targets": [first, second]}


def _value_curve(level: SemiDiscreteSystem, u: Array) -> Any:
    """J against the state, in the model's units, up to the state's first turn. No optimal path goes beyond that."""
    from scipy.interpolate import CubicHermiteSpline

    moves = np.diff(u[:, 0])
    u = u[: 1 + np.argmin(np.r_[moves * moves[0] > 0, False])]
    if len(u) < 2:
        return None
    u = u[np.argsort(u[:, 0])]
    state, costate = (u * level.scale).T
    speeds = level.scale[0] * level.reaction.linearise(u)[0][:, 0]
    values = (level.outcome(u)[:, -1] + costate * speeds) / level.rho
    return CubicHermiteSpline(state, values, costate, extrapolate=False)
