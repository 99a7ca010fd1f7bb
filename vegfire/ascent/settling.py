"""The steady state at which an optimised path settles, and the path to it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vegfire.arrays import Array
from vegfire.ascent.finish import Finish
from vegfire.ascent.proximal import climb, proximal
from vegfire.ascent.template import approaching
from vegfire.ascent.trajectory import Trajectory
from vegfire.discrete.fields import OnLevels
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import SolverError
from vegfire.nonlinear.hardening import hardened
from vegfire.nonlinear.newton import Attempt, Status
from vegfire.paths.canonical import PathSolve
from vegfire.paths.family import CoarsePath, PathFamily
from vegfire.paths.homotopy import ON_THE_WAY
from vegfire.paths.path import Outcome
from vegfire.paths.problem import Segment, Work
from vegfire.paths.stable_manifold import StableManifold
from vegfire.paths.status import PathStatus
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


def to_target(path: Trajectory | None, start: OnLevels, target: SteadyState, together: bool) -> Outcome:
    """The canonical path to the target, by Newton's method from this one or else from a plain guess. Unless `together`,
    only the ranks that hold one copy of the search level work on it."""
    layout, search = target.system.levels.search_layout, target.system.levels.search
    family, s = PathFamily(target, layout if together else layout.one_slab()), search.states
    if is_rough := path is None:
        grading = family.first_grid(start.search, INTERVALS[search.dimension]).grading
        path = approaching(
            search, grading, start.search, np.tile(target.solved.root.u, (INTERVALS[search.dimension], 1, 1))
        )
    assert path is not None
    path, horizon = path.on(search.for_searching(), start.search), path.grading.horizon
    grid = family.first_grid(end_of(path)[:, :s], INTERVALS[search.dimension])
    if search.dimension == 2:  # where patterns take longer to form
        grid = replace(grid, grading=replace(grid.grading, onset=path.grading.onset))
    ending, path = family.terminal(grid), path.remeshed(grid.grading, grid.intervals)
    path.u[path.time_mesh.times[:-1] >= horizon] = ending.target
    climbed = climb(path, STEPS, is_rough, ending)
    path = climbed.path if climbed.is_settled else path
    if search.is_soft and search.dimension == 2:
        return _finished(path, start, target)
    problem = family.problem(grid, Segment(ending.target[:, :s], start.search))
    u = _hardened(path, search, ending) if search.is_soft else path.u
    return PathSolve(family, start).from_guess(CoarsePath(grid, problem, u[problem.form.time_mesh.own]))


def _hardened(path: Trajectory, level: SemiDiscreteSystem, ending: StableManifold) -> Array:
    """The unknowns at the level's own softness, or as near to it as the proximal method comes."""

    def at(softened: SemiDiscreteSystem, u: Array) -> Attempt:
        climbed = proximal(replace(path, level=softened, u=u), STEPS, terminal=ending)
        return Attempt(climbed.path.u, 0, Status.CONVERGED if climbed.is_settled else Status.DIVERGED)

    attempt = hardened(level, path.u, at, path.level.softness)
    return attempt.u if attempt else path.u


def _finished(path: Trajectory, start: OnLevels, target: SteadyState) -> Outcome:
    """On a plane so many nodes are near a kink that Newton's method needs the flow before it on every grid."""
    finishing = Finish(target.system, start)
    try:
        outcome = finishing.in_space(*finishing.in_time(path), target)
    except SolverError as error:
        return Outcome(PathStatus.FAILED, 0.0, Work(), details={"folds": []}, cause=str(error))
    if outcome.details["end_distance"] <= ON_THE_WAY:
        return outcome
    return Outcome(PathStatus.LEAVES_TARGET, 0.0, outcome.work, details={"folds": []})
