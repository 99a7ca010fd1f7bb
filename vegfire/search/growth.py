"""Telling a problem whose profit outgrows the discounting, where the states grow too fast for any path to follow."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vegfire.arrays import rounded
from vegfire.ascent.climbing import from_afar
from vegfire.discrete.lumped import flattened
from vegfire.errors import Unbounded
from vegfire.paths.trajectory import Trajectory
from vegfire.search.flat_optima import FLAT


@dataclass(frozen=True)
class GrowthSettings:
    #: In units of 1 / rho. Each optimum is the guess for the next.
    horizons: tuple[float, ...] = (0.25, 0.5, 1, 2, 4)
    #: A state that has grown to this many times its start and its scale is not on the way to some ceiling.
    endless: float = 100


GROWTH = GrowthSettings()


def require_bounded(like: Trajectory) -> None:
    """Optimises the land as one point over ever longer horizons. Raises Unbounded if a state grows without end while
    what lies beyond the horizon is worth ever more, discounting and all. Collective."""
    if like.level.end is not None or like.level.structure.is_open or like.level.structure.constraints:
        return  # the point knows nothing of what would stop the growth
    point, start = flattened(like.level), rounded(like.level.space.mean(like.start))[None]
    u = np.tile(np.r_[start[0], (point.problem.scales.reference / point.scale)[point.states :]], (like.intervals, 1, 1))
    path, tails = replace(like, level=point, start=start, u=u, multipliers=None), list[float]()
    for horizon in np.divide(GROWTH.horizons, point.rho).tolist():
        path = replace(path, grading=replace(like.grading, horizon=horizon, knots=None, is_damped=False))
        if not (climbed := from_afar(path, FLAT.steps)).is_settled:
            return
        path = climbed.path
        tails.append(float(np.exp(-point.rho * horizon) * path.ending().tail_value(path.u[-1])))
        has_grown = abs(path.u[-1, 0, : point.states]) > GROWTH.endless * np.maximum(abs(start[0]), 1)
        if has_grown.any() and len(tails) > 2 and 0 < tails[-3] < tails[-2] < tails[-1]:
            raise Unbounded(
                f"the problem is unbounded: as {point.names[has_grown.argmax()]} grows, the profit outgrows the "
                f"discounting, and J has reached {climbed.earned:.3g} by t = {horizon:.3g}"
            )
