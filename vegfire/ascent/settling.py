"""The steady state at which an optimised path settles, and the path to it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vegfire.arrays import Array
from vegfire.ascent.proximal import climb
from vegfire.ascent.trajectory import Trajectory
from vegfire.discrete.fields import OnLevels
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.paths.canonical import PathSolve
from vegfire.paths.family import CoarsePath, PathFamily
from vegfire.paths.path import Outcome
from vegfire.paths.problem import Segment
from vegfire.steady.problem import relax, solve_steady
from vegfire.steady.state import SteadyState

#: A state that has fallen under this share of its scale everywhere is dying out.
DYING = 0.01
#: A path is at rest if its states move by less than this, in scaled units, after the second number times 1 / rho.
AT_REST, REST_FROM = 0.02, 4
#: It may be heading for a steady state that is this far from its end.
WITHIN_REACH = 0.5
#: Newton steps for a path at rest, whose end is nearly steady already.
POLISHING_STEPS = 12
#: A first guess on the target's time mesh has this many intervals, by dimension.
INTERVALS = {1: 20, 2: 18}
#: Steps of the flow that fit it to that mesh.
STEPS = 32


def end_of(path: Trajectory) -> Array:
    return path.stages()[-1]


def is_at_rest(path: Trajectory) -> bool:
    level, stages = path.level, path.stages()[..., : path.level.states]
    first = min(int(np.searchsorted(level.rho * path.time_mesh.times, REST_FROM)), len(stages) - 2)
    return level.norm(stages[first] - stages[-1]) < AT_REST


def steady_end(path: Trajectory, search: SemiDiscreteSystem, may_relax: bool) -> Array | None:
    """The steady state on the level `search` near the path's end, if there is one. Collective."""
    end, s = path.level.space.to(search.space) @ end_of(path), search.states
    is_dying = search.heights(end) < DYING
    end[:, :s] = np.where(is_dying, search.reaction.lower, end[:, :s])
    attempt = solve_steady(search, end, max_steps=POLISHING_STEPS)
    if may_relax and not (attempt and search.norm((attempt.u - end)[:, :s]) < AT_REST):
        attempt = relax(search, end, search.problem.scales.rate)
    return attempt.u if attempt and search.norm((attempt.u - end)[:, :s]) < WITHIN_REACH else None


def to_target(path: Trajectory, start: OnLevels, target: SteadyState, together: bool) -> Outcome:
    """The canonical path to the target, by Newton's method from this one. Unless `together`, only the ranks that hold
    one copy of the search level work on it."""
    layout, search = target.system.levels.search_layout, target.system.levels.search
    family, s = PathFamily(target, layout if together else layout.one_slab()), search.states
    path, horizon = path.on(search, start.search), path.grading.horizon
    grid = family.first_grid(end_of(path)[:, :s], INTERVALS[search.dimension])
    if search.dimension == 2:  # where patterns take longer to form
        grid = replace(grid, grading=replace(grid.grading, onset=path.grading.onset))
    ending, path = family.terminal(grid), path.remeshed(grid.grading, grid.intervals)
    path.u[path.time_mesh.times[:-1] >= horizon] = ending.target
    climbed = climb(path, STEPS, terminal=ending)
    path = climbed.path if climbed.is_settled else path
    problem = family.problem(grid, Segment(ending.target[:, :s], start.search))
    return PathSolve(family, start).from_guess(CoarsePath(grid, problem, path.u[problem.form.time_mesh.own]))
