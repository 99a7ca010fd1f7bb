"""Computing one canonical path: continuation on the search mesh, then finer grids in time, then the study's mesh."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from vegfire.discrete import memory
from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.matrices import across
from vegfire.discrete.nodes import Array
from vegfire.discrete.system import CanonicalSystem
from vegfire.discrete.transfer import interpolation
from vegfire.errors import InputError, SolverError
from vegfire.paths.correction import lagrangian
from vegfire.paths.ending import ending, is_direct
from vegfire.paths.path import CONVERGED, Outcome
from vegfire.paths.preconditioners import Direct, Levels, Preconditioner, Sweeps
from vegfire.paths.problem import PathProblem, Route
from vegfire.paths.schedule import regular
from vegfire.paths.walk import AT_LAST, Walk, solve
from vegfire.ranks import Comm, Layout, largest, say, stage, total, warn
from vegfire.stack import MPI
from vegfire.steady.state import SteadyState

MAX_INTERVALS = 400
LINGERS = "no path found: from nearer the start, paths linger ever longer at another steady state"
_REASONS = {
    "fold": "no path found: continuation in the start turns back at a fold",
    "stalled": "stalled: Newton's method fails however short the step in the start",
    "out of steps": "stalled: continuation in the start used up its steps",
    "lingers": LINGERS,
    "leaves the target": "no path found: from nearer the start, paths settle at another state",
}


def require_planner(system: CanonicalSystem) -> None:
    if system.model.regime != "social":
        raise InputError(f"{system.model!r} has no planner and so no canonical paths; use steady, diagram or simulate")
    system._require_memory(paths=True)


def require_target(target: SteadyState) -> None:
    if target.defect:
        raise InputError(f"the target {target.id} has defect {target.defect}; only states of defect 0 can be reached")


def is_at(starts: tuple[Array, Array], state: SteadyState) -> bool:
    system = state.system
    start, s = starts[system._fine is system._other], system._fine.states
    return system._fine.norm(start[:, :s] - state._solved.fine[:, :s]) < 1e-6


def staying(state: SteadyState) -> Outcome:
    """A steady start may stay where it is, whatever its defect."""
    u, times = state._solved.fine, np.array([0, 6 / state.system._fine.rho])
    details = {
        "space_error": state.value_error,
        "time_error": 0.0,
        "time_correction": 0.0,
        "value_size": abs(state.value),
        "stays": True,
        "horizon_error": 0.0,
        "hamiltonian_residual": 0.0,
    }
    return Outcome(CONVERGED, 1.0, 0, 0, state.value, state.value_error, details, times, np.array([u, u]))


def attempt(
    system: CanonicalSystem, starts: tuple[Array, Array], target: SteadyState, together: bool, patient: bool = False
) -> Outcome:
    """`starts` is the start on the search mesh and on the other mesh. Unless `together`, this rank works alone."""
    if is_at(starts, target):
        return staying(target)
    s, layout = system._base.states, Layout.slabs(system.comm if together else MPI.COMM_SELF)
    return complete(system, Walk(system, target, starts[0][:, :s], layout, patient), starts[1][:, :s], together)


def complete(system: CanonicalSystem, walk: Walk, start: Array, together: bool) -> Outcome:
    """Takes a walk to its end, and its path to the final grids."""
    try:
        level = _on_search_mesh(system, walk)
        with stage("Path"):
            layout = system._layout if together and system._other is system._fine else walk.route.layout
            outcome = _on_both_meshes(system, walk, start, layout, level)
        outcome.details["seconds"] = time.perf_counter() - walk.began
        return outcome
    except SolverError as error:
        done = walk.progress
        counts = done.newton_iterations, done.krylov_iterations
        return Outcome(str(error), done.reached, *counts, details={"folds": done.folds})
    finally:
        walk.problem.preconditioner.close()


def _on_search_mesh(system: CanonicalSystem, walk: Walk) -> _Level:
    """A coarse time grid can step over a fold. Its path then vanishes under refinement, and the walk is repeated."""
    while True:
        with stage("Continuation"):
            if not walk.arrive():
                raise SolverError(_REASONS[walk.progress.status])
        coarse = walk.progress.intervals < walk.fine_intervals
        try:
            with stage("Time grid"):
                return _refine_in_time(system, walk)
        except SolverError:
            if not coarse:
                raise
            walk.restart(walk.fine_intervals)


def newton_tolerance(system: CanonicalSystem) -> float:
    return max(system.tolerance / 10, 1e-11)


@dataclass
class _Level:
    """J on one time grid: the scheme's own, the correction to it, and the size that its error is relative to."""

    intervals: int
    value: float
    size: float
    correction: float
    error: float = math.nan

    @classmethod
    def of(cls, walk: Walk, before: _Level | None = None) -> _Level:
        value, size = walk.problem.value(walk.u)
        correction = lagrangian(walk.problem, walk.u) - value
        level = cls(len(walk.problem.grid), value, size, correction if math.isfinite(correction) else 0.0)
        if before is not None:
            # Two coarse grids can agree by chance, so a share of the correction always counts as error.
            order = 3 if level.correction and before.correction else 2
            change = abs(value + level.correction - before.value - before.correction)
            ratio = regular(level.intervals) / regular(before.intervals)
            level.error = max(
                1.25 * change / abs(ratio**order - 1),
                0.15 * abs(level.correction) * min(1, 24 / level.intervals) ** 1.5,
            )
        return level


def _refine_in_time(system: CanonicalSystem, walk: Walk) -> _Level:
    """Leaves `walk` on the final grid."""
    asked, tolerance = system.intervals, newton_tolerance(system)

    def level(intervals: int, before: _Level | None) -> _Level:
        if failure := walk.resolve(intervals, tolerance * (1 if system._base is system._fine else 10)):
            raise SolverError(f"on {intervals} time intervals {failure}")
        return _Level.of(walk, before)

    first = walk.progress.intervals
    rough = (
        _Level.of(walk)
        if walk.solved and not (asked and 0.75 < asked / first < 1.33)
        else level(max(4, (asked or first) // 2), None)
    )
    last = level(asked or (24 if first < 24 else first + 24), rough)
    allowed = (0.05 if system._domain.dimension == 1 else 0.3) * system.tolerance * last.size
    while not asked and last.error > allowed and last.intervals < MAX_INTERVALS:
        factor = np.clip(1.1 * (last.error / allowed) ** 0.4, 1.4, 2.5)
        last = level(min(MAX_INTERVALS, 4 * math.ceil(last.intervals * factor / 4)), last)
    return last


def _on_other_mesh(system: CanonicalSystem, walk: Walk, start: Array, layout: Layout) -> tuple[PathProblem, Array]:
    coarse, mesh = walk.problem, system._other
    route = Route(mesh, layout, start, start, *ending(system, walk.target, mesh, walk.progress.offset))
    problem = PathProblem(route, coarse.schedule, len(coarse.grid), _preconditioner(system, walk, mesh, layout.world))
    say(f"  to {walk.target.id}: {mesh.space.nodes.count:,} nodes, {len(coarse.grid)} intervals")
    try:
        u, failure = solve(problem, lambda: _prolonged(walk, problem), newton_tolerance(system))
    finally:
        problem.preconditioner.close()
    if not failure and problem.miss(u) > 30 * AT_LAST:
        failure = "the path does not end at the target"
    if failure:
        raise SolverError(f"on {mesh.space.nodes.count:,} nodes {failure}")
    return problem, u


def _on_both_meshes(system: CanonicalSystem, walk: Walk, start: Array, layout: Layout, level: _Level) -> Outcome:
    problem, u = walk.problem, walk.u
    value, space_error = (level.value, level.size), math.nan
    work: dict[str, float] = {}
    began = time.perf_counter()
    try:
        other, other_u = _on_other_mesh(system, walk, start, layout)
    except SolverError as error:
        if system._other is system._fine:
            raise
        warn(f"the path to {walk.target.id} has no error estimate, and the mesh may be too coarse: {error}")
    else:
        other_value = other.value(other_u)
        space_error = system._space_error(other_value[0] - value[0])
        work = {"fine_newton_iterations": other.newton_iterations, "fine_krylov_iterations": other.krylov_iterations}
        work["fine_seconds"] = time.perf_counter() - began
        walk.tally(other)
        if system._other is system._fine:
            problem, u, value = other, other_u, other_value
    miss, mesh = problem.miss(u), problem.mesh
    horizon_error = miss * math.exp(-mesh.rho * problem.schedule.horizon) * value[1]
    space_error += walk.target._solved.unseen
    details: dict[str, Any] = {
        "horizon_error": horizon_error,
        "space_error": space_error,
        "time_error": level.error,
        "time_correction": level.correction,
        "value_size": value[1],
        "end_distance": miss,
        "folds": walk.progress.folds,
        **work,
        **_inspect(problem, u, value[0]),
    }
    first, done = problem.grid.first, walk.progress
    instants = np.empty(
        (problem.grid.count + (problem.grid.count > 0 and problem.grid.later is None), *problem.shape[1:])
    )
    for k, values in problem.instants(u):
        instants[k - first] = values
    # On a true path the mean Hamiltonian at t = 0 is rho J.
    opening = mesh.hamiltonian(instants[0]) if first == 0 and len(instants) else 0.0
    details["hamiltonian_residual"] = mesh.rho * (value[0] + level.correction) - total(problem.layout.time, opening)
    estimate = space_error + level.error + horizon_error + newton_tolerance(system) * value[1] / 10
    counts, shared = (done.newton_iterations, done.krylov_iterations), problem.layout.time.size > 1
    return Outcome(
        CONVERGED,
        1.0,
        *counts,
        value[0] + level.correction,
        estimate,
        details,
        problem.grid.times,
        instants,
        first,
        shared,
    )


def _preconditioner(system: CanonicalSystem, walk: Walk, mesh: Discretisation, comm: Comm) -> Preconditioner:
    if is_direct(system, mesh):
        return Direct()
    if mesh.space.domain.dimension == 1 and mesh.comm.size == 1 and mesh.shape[0] < 2000:
        return Sweeps()
    coarse = walk.problem
    if not isinstance(coarse.preconditioner, Sweeps):
        coarse.preconditioner.close()
        coarse.preconditioner = Sweeps()
    coarse.residual(walk.u.ravel(), np.empty(walk.u.size))
    coarse.prepare(walk.u)
    # GMRES allocates the vectors beyond its first few only if it needs them.
    need = system._demand(len(coarse.grid)).per_rank
    vector = 8 * mesh.shape[1] * mesh.space.nodes.count * len(coarse.grid) / comm.size
    restart = next((n for n in (50, 25, 15) if memory.fits(need + (n - 5) * vector, comm)), 5)
    return Levels(coarse, mesh.space.nodes.count > 12 * coarse.mesh.space.nodes.count, restart)


def _prolonged(walk: Walk, fine: PathProblem) -> Array:
    """The coarse path on the fine mesh; as it nears the target, it takes on the fine target's detail."""
    coarse, spread = walk.problem, interpolation(walk.problem.mesh.space, fine.mesh.space)
    whole = coarse.grid.gather(walk.u)
    away = np.array([coarse.mesh.norm(u - coarse.route.target) for u in whole])
    guess, detail = across(spread, whole[fine.grid.own]), fine.route.target - spread @ coarse.route.target
    for values, nearness in zip(guess, (1 - away / max(away.max(), 1e-300))[fine.grid.own], strict=True):
        values += nearness * detail
    return guess


def _inspect(problem: PathProblem, u: Array, value: float) -> dict[str, Any]:
    """Checks the controls along the path, and says when and where each is held by a bound."""
    mesh, grid, stages = problem.mesh, problem.grid, problem.stages(u)
    names, points = list(mesh.model.controls), mesh.space.points
    shares, wrong = np.zeros((len(grid), len(names))), 0
    touched = np.zeros((len(points), len(names)), bool)
    for k, values in enumerate(stages, grid.first):
        optimal, active = mesh.reaction.optimality(values)
        shares[k], touched, wrong = mesh.space.weights @ active, touched | active, wrong + np.sum(~optimal)
    if total(problem.comm, wrong) or not math.isfinite(value):
        raise SolverError("along the path the controls do not maximise the Hamiltonian, or the profit is not finite")
    shares, bounds = total(problem.comm, shares), {}
    for name, share, where in zip(names, shares.T, touched.T, strict=True):
        if len(when := np.flatnonzero(share)):
            bounds[name] = {
                "times": grid.times[[when[0], when[-1] + 1]].tolist(),
                "largest_share": float(share.max()),
                "region": [[sign * largest(problem.comm, sign * x) for sign in (-1, 1)] for x in points[where].T],
            }
    return {"active_bounds": bounds, "undershoot": largest(problem.layout.time, mesh.undershoot(stages))}
