"""The steady state at which an optimised path settles."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.paths.trajectory import Trajectory
from vegfire.steady.problem import relax, solve_steady


@dataclass(frozen=True)
class SteadyEndSettings:
    """Distances are in scaled units."""

    #: A state that has fallen under this everywhere is dying out.
    dying: float = 0.01
    #: A path is at rest if its states move by less than this after `rest_from` times 1 / rho. From then on discounting
    #: no longer keeps a path with neutral modes in shape.
    at_rest: float = 0.02
    rest_from: float = 4
    #: It may be heading for a steady state that is this far from its end.
    within_reach: float = 0.5
    #: Newton steps for a path at rest, whose end is nearly steady already.
    polishing_steps: int = 12


STEADY_ENDS = SteadyEndSettings()


def end_of(path: Trajectory) -> Array:
    return path.stages()[-1]


def is_at_rest(path: Trajectory) -> bool:
    level, stages = path.level, path.stages()[..., : path.level.states]
    first = min(int(np.searchsorted(level.rho * path.time_mesh.times, STEADY_ENDS.rest_from)), len(stages) - 2)
    return level.space.norm(stages[first] - stages[-1]) < STEADY_ENDS.at_rest


def steady_end(path: Trajectory, search: SemiDiscreteSystem, may_relax: bool) -> Array | None:
    """The steady state on the level `search` near the path's end, if there is one. Collective."""
    end, s = path.level.space.to(search.space) @ end_of(path), search.states
    is_dying = search.heights(end) < STEADY_ENDS.dying
    end[:, :s] = np.where(is_dying, search.reaction.lower, end[:, :s])
    attempt = solve_steady(search, end, max_steps=STEADY_ENDS.polishing_steps)
    if may_relax and not (attempt and search.space.norm((attempt.u - end)[:, :s]) < STEADY_ENDS.at_rest):
        attempt = relax(search, end, search.problem.scales.rate)
    return attempt.u if attempt and search.space.norm((attempt.u - end)[:, :s]) < STEADY_ENDS.within_reach else None
