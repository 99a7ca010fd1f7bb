"""Solving a path again on the finer level, from its solution on the search level."""

from __future__ import annotations

import numpy as np

from vegfire.arrays import TINY, Array
from vegfire.discrete import memory
from vegfire.errors import SolverError
from vegfire.parallel import Layout, say
from vegfire.paths import checks
from vegfire.paths.family import CoarsePath, PathFamily
from vegfire.paths.homotopy import ON_THE_WAY
from vegfire.paths.problem import PathProblem, Segment, Work
from vegfire.paths.stable_manifold import is_solved_directly, stable_manifold
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.preconditioners import (
    Direct,
    InSpace,
    InTime,
    InTimeAndSpace,
    Preconditioner,
    factors_in_time_fit,
)
from vegfire.spacetime.whole_lu import WholeLU, suits_whole_lu

#: A whole interval with fewer nodes is quickest by multigrid in time alone.
IN_TIME_NODES = 2000
#: Inner iterations on the search level pay once the finer one has this many times its nodes.
INNER_ITERATION_RATIO = 12
#: GMRES keeps the first of these numbers of vectors that fits. The memory estimate allows for the last.
RESTARTS = (50, 25, 15, 5)


def refine_in_space(
    family: PathFamily, coarse: CoarsePath, start: Array, layout: Layout, accuracy: float, work: Work
) -> tuple[AllAtOnceForm, Array, float]:
    """The form on the finer level, its solution from `start`, and how far that ends from the target.

    Raises SolverError if there is none.
    """
    level, grid = family.target.system.levels.finer, coarse.grid
    terminal = stable_manifold(family.target, level, grid.offset)
    form = AllAtOnceForm(level, grid.grading.mesh(grid.intervals, layout.time), layout, start, terminal)
    problem = PathProblem(form, Segment(start, start), _preconditioner(family, coarse, form), work)
    problem.has_dear_iterations = isinstance(problem.preconditioner, InSpace)
    say(f"  to {family.target.id}: {level.node_count:,} nodes, {grid.intervals} intervals")
    attempt = problem.solve(lambda: _prolonged(family, coarse, form, terminal.target), accuracy)
    problem.close()
    if attempt and (distance := checks.terminal_distance(form, attempt.u, terminal.target)) <= ON_THE_WAY:
        return form, attempt.u, distance
    raise SolverError(f"on {level.node_count:,} nodes {attempt.failure or 'the path does not end at the target'}")


def _preconditioner(family: PathFamily, coarse: CoarsePath, form: AllAtOnceForm) -> Preconditioner:
    level, problem, world = form.level, coarse.problem, form.layout.world
    if is_solved_directly(family.target, level):
        return Direct()
    if level.is_soft and form.layout.time.size == 1 and suits_whole_lu(level, len(form.time_mesh)):
        return WholeLU()
    if isinstance(problem.preconditioner, InTimeAndSpace) and form.layout.time.size == 1:
        return InTimeAndSpace(coarse.grid.grading)
    if level.dimension == 1 and level.comm.size == 1 and level.node_count < IN_TIME_NODES:
        return InTime(coarse.grid.grading)
    if not level.suits_multigrid and factors_in_time_fit(form):
        return InTime(coarse.grid.grading)
    if not isinstance(in_time := problem.preconditioner, InTime):
        problem.replace_preconditioner(in_time := InTime(coarse.grid.grading))
    problem.form.residual(coarse.u, np.empty(coarse.u.shape))
    in_time.update(problem.form)
    need = family.target.system.levels.demand(len(form.time_mesh)).per_rank
    vector = 8 * level.shape[1] * level.node_count * len(form.time_mesh) / world.size
    restart = next((n for n in RESTARTS if memory.fits(need + (n - RESTARTS[-1]) * vector, world)), RESTARTS[-1])
    return InSpace(problem.form, in_time, level.node_count > INNER_ITERATION_RATIO * family.level.node_count, restart)


def _prolonged(family: PathFamily, coarse: CoarsePath, fine: AllAtOnceForm, fine_target: Array) -> Array:
    """The coarse path on the fine level; as it nears the target, it takes on the fine target's detail."""
    prolong, target = family.level.space.to(fine.level.space), family.terminal(coarse.grid).target
    whole, own = coarse.problem.form.time_mesh.gather(coarse.u), fine.time_mesh.own
    away = np.array([family.level.norm(u - target) for u in whole])
    guess, detail = prolong @ whole[own], fine_target - prolong @ target
    for values, nearness in zip(guess, (1 - away / max(away.max(), TINY))[own], strict=True):
        values += nearness * detail
    return guess
