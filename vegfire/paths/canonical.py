"""Computing one canonical path: the homotopy on the search level, then refinement in time, then in space."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.fields import OnLevels
from vegfire.errors import InputError, SolverError
from vegfire.nonlinear.hardening import SOFTER
from vegfire.parallel import stage, total, warn
from vegfire.paths import checks, constraints
from vegfire.paths.family import FIRST_HORIZON, CoarsePath, PathFamily
from vegfire.paths.homotopy import Homotopy, Progress
from vegfire.paths.path import Outcome
from vegfire.paths.problem import Work
from vegfire.paths.space_refinement import refine_in_space
from vegfire.paths.status import NoPath, PathStatus
from vegfire.paths.time_refinement import TimeEstimate, refine_in_time, resolve
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.steady.state import SteadyState
from vegfire.system import CanonicalSystem

#: A start this near a steady state, in scaled units, is that state.
AT_STATE = 1e-6
#: Newton's method is solved to this share of the tolerance, but not beyond rounding. On a search level whose path only
#: serves as a guess and for the error estimate, the tolerance itself is enough.
NEWTON_SHARE, NEWTON_FLOOR = 0.1, 1e-11
#: That bounds the largest error in the unknowns. This share of it counts as the relative error in J, which is a mean.
NEWTON_ERROR_IN_VALUE = 0.1
#: A continuation that may give up does so after this many Krylov iterations, which find most folds.
PATIENCE = 2500


def require_planner(system: CanonicalSystem) -> None:
    if system.model.regime != "social":
        raise InputError(f"{system.model!r} has no planner and so no canonical paths; use steady, diagram or simulate")
    system.levels.require_memory(paths=True)


def require_target(target: SteadyState) -> None:
    if target.defect is None and not target.is_target:
        raise InputError(f"the target {target.id} cannot be reached: no optimal path comes to it along the constraint")
    if target.defect:
        raise InputError(f"the target {target.id} has defect {target.defect}; only states of defect 0 can be reached")


def is_at(start: OnLevels, state: SteadyState) -> bool:
    levels, s = state.system.levels, state.system.levels.study.states
    return levels.study.norm(start.on_study(levels)[:, :s] - state.solved.u[:, :s]) < AT_STATE


def newton_accuracy(system: CanonicalSystem) -> float:
    return max(NEWTON_SHARE * system.settings.tolerance, NEWTON_FLOOR)


def staying(state: SteadyState) -> Outcome:
    """A steady start may stay where it is, whatever its defect."""
    u, times = state.solved.u, np.array([0, FIRST_HORIZON[0] / state.system.levels.study.rho])
    details: dict[str, Any] = {
        "space_error": state.value_error,
        "time_error": 0.0,
        "time_correction": 0.0,
        "value_size": abs(state.value),
        "stays": True,
        "horizon_error": 0.0,
        "hamiltonian_residual": 0.0,
    }
    if (level := state.system.levels.study).is_soft:
        details["regularisation_error"] = remainder = state.solved.regularisation_error
        details["space_error"] = state.value_error - remainder
        marginal = (level.space.mean(level.softening.multipliers(u)) / level.rho).tolist()
        details["constraints"] = {
            name: entry | {"marginal_cost": cost, "cost": None if entry["binds"] else 0.0}
            for (name, entry), cost in zip(state.constraints.items(), marginal, strict=True)
        }
    return Outcome(PathStatus.CONVERGED, 1.0, Work(), state.value, state.value_error, details, times, np.array([u, u]))


def attempt(
    start: OnLevels, target: SteadyState, together: bool, late_events: bool = False, may_give_up: bool = False
) -> Outcome:
    """Unless `together`, only the ranks that hold one copy of the search level work on it."""
    if is_at(start, target):
        return staying(target)
    layout = target.system.levels.search_layout
    family = PathFamily(target, layout if together else layout.one_slab(), late_events)
    family.patience = PATIENCE if may_give_up else math.inf
    return PathSolve(family, start).outcome()


class PathSolve:
    """The steps from a start to an `outcome`. Afterwards `coarse` is the path on the search level, if one was found."""

    def __init__(self, family: PathFamily, start: OnLevels) -> None:
        self._family, self._system, self._start = family, family.target.system, start.states(family.level.states)
        self._progress = Progress(reached=1.0)
        self.coarse: CoarsePath | None = None

    def outcome(self, near: CoarsePath | None = None, solved: bool = False) -> Outcome:
        """A path `near` the wanted one replaces the homotopy; it may even be `solved` for this start already."""
        return self._outcome(lambda: self._on_search_level(near, solved))

    def from_guess(self, guess: CoarsePath) -> Outcome:
        """By Newton's method alone, with no homotopy if that fails."""

        def refined() -> tuple[CoarsePath, TimeEstimate]:
            with stage("Time grid"):
                path = resolve(self._family, guess, guess.grid.intervals, self._accuracy)
                return refine_in_time(self._family, path, True, self._accuracy)

        return self._outcome(refined)

    @property
    def _accuracy(self) -> float:
        """That of Newton's method on the search level."""
        return newton_accuracy(self._system) / (NEWTON_SHARE if self._system.levels.study_is_finer else 1)

    def _outcome(self, on_search_level: Callable[[], tuple[CoarsePath, TimeEstimate]]) -> Outcome:
        began = time.perf_counter()
        try:
            self.coarse, estimate = on_search_level()
            with stage("Path"):
                outcome = self._on_both_levels(self.coarse, estimate)
            outcome.details["seconds"] = time.perf_counter() - began
        except SolverError as error:
            status = error.status if isinstance(error, NoPath) else PathStatus.FAILED
            details = {"folds": self._progress.folds}
            outcome = Outcome(status, self._progress.reached, self._family.work, details=details, cause=str(error))
        if self.coarse is not None:
            self.coarse.problem.close()
        return outcome

    def _on_search_level(self, path: CoarsePath | None, solved: bool) -> tuple[CoarsePath, TimeEstimate]:
        """A coarse time mesh can step over a fold. Its path then vanishes under refinement, and the homotopy is
        repeated on the trusted mesh."""
        family = self._family
        if path is None:
            path, solved = self._by_homotopy(family.first_intervals), True
        while True:
            try:
                with stage("Time grid"):
                    return refine_in_time(family, path, solved, self._accuracy)
            except SolverError:
                if path.grid.intervals >= family.trusted_intervals:
                    raise
            path, solved = self._by_homotopy(family.trusted_intervals), True

    def _by_homotopy(self, intervals: int) -> CoarsePath:
        with stage("Continuation"):
            homotopy = Homotopy.from_target(self._family, self._start.search, intervals)
            path, self._progress = homotopy.arrive(self._system.journal), homotopy.progress
        if path is None:
            homotopy.problem.close()
            raise NoPath(self._progress.status or PathStatus.STALLED)
        return path

    def _on_both_levels(self, coarse: CoarsePath, estimate: TimeEstimate) -> Outcome:
        """Solves on the finer level too. The path of whichever is the study's becomes the result."""
        family, levels, began, work = self._family, self._system.levels, time.perf_counter(), Work()
        form, u, distance = coarse.problem.form, coarse.u, family.distance(coarse)
        softness = {"regularisation_error": self._remainder(coarse)} if form.level.is_soft else {}
        shares_study = levels.study_is_finer and family.layout.world is levels.comm
        layout, details = levels.layout if shares_study else family.layout, {"space_error": math.nan}
        try:
            finer = refine_in_space(family, coarse, self._start.finer, layout, newton_accuracy(self._system), work)
        except SolverError as error:
            if levels.study_is_finer:
                raise
            warn(f"the path to {family.target.id} has no error estimate, and the mesh may be too coarse: {error}")
        else:
            value, size = finer[0].value(finer[1])
            details = {
                "space_error": levels.space_error(value - estimate.value) + family.target.solved.oscillation_error,
                "fine_newton_iterations": work.newton,
                "fine_krylov_iterations": work.krylov,
                "fine_seconds": time.perf_counter() - began,
            }
            family.work.newton += work.newton
            family.work.krylov += work.krylov
            if levels.study_is_finer:
                (form, u, distance), estimate = finer, replace(estimate, value=value, size=size)
        discount = math.exp(-form.level.rho * form.time_mesh.times[-1])
        ending = {"end_distance": distance, "horizon_error": distance * discount * estimate.size}
        newton_error = NEWTON_ERROR_IN_VALUE * newton_accuracy(self._system)
        return converged(
            form, u, estimate, ending | softness | details | {"folds": self._progress.folds}, family.work, newton_error
        )

    def _remainder(self, path: CoarsePath) -> float:
        """What the softness leaves in J."""
        form, problem = path.problem.form, self._family.problem(path.grid, path.problem.segment, after=path.problem)
        constraints.require_kept(form, path.u)
        problem.form.level = form.level.softened(SOFTER * form.level.softness)
        attempt = problem.solve(path.u.copy, self._accuracy)
        problem.close()
        if not attempt:
            raise SolverError(f"the error of the regularisation cannot be judged: {attempt.failure}")
        end = self._family.terminal(path.grid).target
        return constraints.remainder(form, path.u, (problem.form, attempt.u), path.grid.grading.onset, end)


def converged(
    form: AllAtOnceForm, u: Array, estimate: TimeEstimate, details: dict[str, Any], work: Work, newton_error: float
) -> Outcome:
    """The outcome for a solution on the study's level. `details` has its errors in space and from the horizon, and
    Newton's method has left this relative error in J."""
    level, time_mesh, value = form.level, form.time_mesh, estimate.value + estimate.correction
    details |= {
        "time_error": estimate.error,
        "time_correction": estimate.correction,
        "value_size": estimate.size,
        **checks.inspect_controls(form, u, value),
    }
    details |= {"constraints": constraints.described(form, u)} if level.structure.constraints else {}
    instants = np.empty((time_mesh.count + time_mesh.has_end, *level.shape))
    for k, values in enumerate(form.instants(u)):
        instants[k] = values
    # On a true path the mean Hamiltonian at t = 0 is rho J.
    opening = level.hamiltonians(instants[:1])[0] if time_mesh.first == 0 and len(instants) else 0.0
    details["hamiltonian_residual"] = level.rho * value - total(form.layout.time, opening)
    if not level.problem.is_stationary:
        details["hamiltonian_residual"] = None
    error = details["space_error"] + details["time_error"] + details["horizon_error"] + newton_error * estimate.size
    error += details.get("regularisation_error", 0.0)
    where = time_mesh.times, instants, time_mesh.first, form.layout.time.size > 1
    return Outcome(PathStatus.CONVERGED, 1.0, work, value, error, details, *where)
