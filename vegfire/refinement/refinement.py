"""Refining a path in time, in its horizon and in space, until its error is known and within the tolerance."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from vegfire.arrays import TINY
from vegfire.discrete import memory
from vegfire.discrete.fields import OnLevels
from vegfire.discrete.hierarchy import EXPECTED_INTERVALS
from vegfire.discrete.settings import FEWEST_INTERVALS
from vegfire.discrete.strategy import Land
from vegfire.errors import CannotKeep, SolverError, Unbounded
from vegfire.nonlinear.hardening import SHARE_LEFT, SOFTER
from vegfire.parallel import stage, warn
from vegfire.paths import checks
from vegfire.paths.ends import usual_horizon
from vegfire.paths.errors import ErrorBudget, TimeEstimate
from vegfire.paths.path import Outcome
from vegfire.paths.problem import Work
from vegfire.paths.trajectory import Trajectory
from vegfire.refinement import time_grids
from vegfire.refinement.mesh_judge import MeshJudge
from vegfire.refinement.outcome import outcome_of
from vegfire.refinement.solving import SOLVING, PathSolver
from vegfire.system import CanonicalSystem
from vegfire.tuning import ByDimension


@dataclass(frozen=True)
class RefinementSettings:
    #: The share of the tolerance for the time mesh. Intervals are cheap on a line, unless a forcing needs many.
    time_share: float = 0.4
    cheap_time_share: float = 0.05
    #: On large land the coarser of two time meshes goes on to the finer levels, if it needs under this share of that.
    ample: float = 0.25
    #: Where a path has kinks, meshes converge erratically. So this share of the tolerance always counts as error.
    least_among_kinks: float = 0.05
    #: One time mesh judges another that has at least about this many times its intervals.
    step: float = 1.5
    #: The intervals grow by a factor between these two. Beyond the most, the error is only reported.
    least_step: float = 1.1
    largest_step: float = 2.5
    most_intervals: int = 400
    #: On a plane with neutral modes, more than this only follows their drift.
    most_among_neutral_modes: int = 96
    #: The most under a forcing, to a final time or on the way to a cycle, memory allowing.
    most_in_time: ByDimension[int] = ByDimension(line=2000, plane=800)
    #: On a line the error may call for more still: up to this many times the intervals that the forcing itself needs.
    for_long_records: float = 2.5
    #: The horizon is lengthened at most so often, and by at least the factor `least_growth`.
    lengthenings: int = 7
    least_growth: float = 1.2


REFINEMENT = RefinementSettings()


class Refinement:
    """Takes paths from the `start` to their outcome, however they were guessed and however they end. Its methods raise
    SolverError, and are collective over the path's layout."""

    def __init__(self, system: CanonicalSystem, start: OnLevels, work: Work | None = None) -> None:
        self._system, self._levels, self._settings = system, system.levels, system.settings
        self._start, self._began = start.states(system.levels.search.states), time.perf_counter()
        self.solver = PathSolver(system, work or Work())

    def finished(self, path: Trajectory, is_solved: bool = False) -> Outcome:
        return self.in_space(*self.in_time(path, is_solved))

    def in_time(self, path: Trajectory, is_solved: bool = False) -> tuple[Trajectory, TimeEstimate]:
        """On the same level, with the horizon and the intervals that the user or the tolerance asks for."""
        asked, drifts = self._settings.intervals, path.strategy.has_neutral_modes and not path.arrives
        with stage("Time grid"):
            other = path.time_estimate() if is_solved else None
            path = self.resolved(path, is_solved)
            while True:
                estimate, most = path.time_estimate(), self._most_intervals(path, for_error=True)
                is_cheap = path.strategy.dimension == 1 and not path.level.forcing
                share = REFINEMENT.cheap_time_share if is_cheap else REFINEMENT.time_share
                allowed = share * self._settings.tolerance * estimate.size
                if other is None or drifts or _are_alike(path.intervals, other.intervals):
                    other = (judge := self._on_other_mesh(path)).time_estimate().judged_by(estimate)
                    if not asked and _serves_better(judge, path) and other.error < REFINEMENT.ample * allowed:
                        return judge, other
                    del judge
                estimate = estimate.judged_by(other)
                if asked or REFINEMENT.least_step * path.intervals >= most or not estimate.error > allowed:
                    return path, estimate
                intervals = min(_more_intervals(path.intervals, estimate.error / (allowed + TINY)), most)
                try:
                    path, other = self._long_enough(time_grids.regridded(path, intervals), drifts), estimate
                except SolverError as error:
                    if path.arrives or isinstance(error, CannotKeep | Unbounded):
                        raise  # the coarser mesh has shown a path that there is not
                    warn(f"the time mesh is not refined beyond {path.intervals} intervals: {error}")
                    return path, estimate

    def resolved(self, path: Trajectory, is_solved: bool = False) -> Trajectory:
        """On the first accurate time mesh. An open end begins with the usual horizon, and any other with its own."""
        horizon = self._settings.end or self._settings.horizon
        if path.arrives or (path.end is not None and not horizon):
            horizon = path.grading.horizon
        horizon = horizon or float(f"{usual_horizon(path.level.rho, self._settings.tolerance):.2g}")
        intervals = max(_more_intervals(path.intervals, 1), time_grids.needed(path, horizon))
        intervals = min(intervals, self._most_intervals(path))
        path = path if is_solved else path.damped(False)
        return self._long_enough(time_grids.eased(path, self._settings.intervals or intervals, horizon), not is_solved)

    def in_space(self, path: Trajectory, in_time: TimeEstimate) -> Outcome:
        """On the search level and the finer one, of which the study's gives the result."""
        levels, solver, details = self._levels, self.solver, dict[str, float]()
        judge = MeshJudge(self._system, solver, self._start)
        with stage("Path"):
            if was_coarse := path.level.space is not levels.search.space:
                path = solver.solved(path.on(levels.search, self._start.search))
            estimate, began, work = path.time_estimate().like(in_time), time.perf_counter(), replace(solver.work)
            rough = levels.error_from_coarse(estimate.corrected - in_time.corrected) if was_coarse else math.inf
            try:
                result, estimate, space_error = judge.judged(path, estimate, rough)
                details = {"fine_newton_iterations": solver.work.newton - work.newton}
                details |= {"fine_krylov_iterations": solver.work.krylov - work.krylov}
                details |= {"fine_seconds": time.perf_counter() - began}
                space_error += judge.between_nodes(path)
            except SolverError as error:
                if levels.study_is_finer:
                    raise
                warn(f"the path has no error estimate, and the mesh may be too coarse: {error}")
                result, space_error = path, math.nan
            finally:
                solver.close()
            least = SOLVING.accuracy**2 if estimate.is_smooth else REFINEMENT.least_among_kinks
            left = solver.error + least * self._settings.tolerance * estimate.size
            errors = ErrorBudget(estimate.size, space_error, in_time.error, 0.0, left, self._regularisation(path))
            outcome = outcome_of(result, estimate, errors, solver.work)
        outcome.details |= details | {"seconds": time.perf_counter() - self._began}
        return outcome

    def _long_enough(self, guess: Trajectory, is_rough: bool) -> Trajectory:
        """Solved. A horizon that the user has set is only lengthened for a path that has to arrive."""
        settings, tail = self._settings, math.inf
        for _ in range(REFINEMENT.lengthenings):
            path = self.solver.solved(guess, is_rough)
            form = path.form(ending := path.ending())
            if path.arrives and checks.jumps_late(form, path.u):
                raise SolverError(f"on {path.intervals} time intervals the path lingers at another steady state")
            (value, size), horizon = form.value(path.u), path.grading.horizon
            if not (wait := ending.wait(form, path.u, size, settings.tolerance)):
                return path
            if path.arrives:
                if (farther := path.farther()) is None:
                    break
                guess = farther
                continue
            if settings.horizon:
                return path
            if (last := tail) < (tail := ending.tail_error(form, path.u, size)) and path.end is None:
                raise _endless(value, horizon) if tail > 2 * last and tail > size / 10 else SolverError(_NO_END)
            horizon = max(horizon + wait, REFINEMENT.least_growth * horizon)
            horizon = horizon if path.end else float(f"{horizon:.2g}")
            intervals = min(max(path.intervals, time_grids.needed(path, horizon)), self._most_intervals(path))
            guess = time_grids.regridded(path, settings.intervals or intervals, horizon)
        if path.arrives:
            raise SolverError("the path does not end at the target, however long the horizon")
        return path

    def _most_intervals(self, path: Trajectory, for_error: bool = False) -> int:
        """For a first mesh, or `for_error` where one has shown too large an error."""
        levels, dimension = self._levels, path.strategy.dimension
        is_drifting_plane = dimension == 2 and not path.arrives
        usual = REFINEMENT.most_among_neutral_modes if is_drifting_plane else REFINEMENT.most_intervals
        most = REFINEMENT.most_in_time[dimension] if path.cycle or not path.level.problem.is_stationary else usual
        if for_error and dimension == 1 and path.level.forcing and REFINEMENT.least_step * path.intervals >= most:
            most = max(most, round(REFINEMENT.for_long_records * time_grids.needed(path, path.grading.horizon)))
        least = usual if path.arrives else max(path.intervals, EXPECTED_INTERVALS)
        while most > least and not memory.fits(levels.demand(most, arrives=False).per_rank, path.layout.world):
            most = max(least, round(most / REFINEMENT.step))
        return most

    def _on_other_mesh(self, path: Trajectory) -> Trajectory:
        """The same optimum on fewer intervals, or if it does not survive there, on more."""
        solver = PathSolver(self._system, self.solver.work, gives_result=False)
        try:
            if (fewer := round(path.intervals / REFINEMENT.step)) >= FEWEST_INTERVALS:
                with suppress(SolverError):
                    return solver.solved(time_grids.regridded(path, fewer))
            return solver.solved(time_grids.regridded(path, round(path.intervals * REFINEMENT.step)))
        finally:
            solver.close()

    def _regularisation(self, path: Trajectory) -> float:
        """What the smoothing of linear controls leaves in J, from the same path with more of it."""
        if not path.level.is_soft:
            return 0.0
        solver, softness = PathSolver(self._system, self.solver.work, gives_result=False), SOFTER * path.level.softness
        softer = solver.solved(replace(path, level=path.level.softened(softness)), softness=softness)
        solver.close()
        return SHARE_LEFT * abs(path.estimate() - softer.estimate())


_NO_END = "what lies beyond the horizon does not shrink as that is lengthened"


def _endless(value: float, horizon: float) -> SolverError:
    growth = f"outgrows the discounting, and J has reached {value:.3g} by t = {horizon:.3g}"
    return Unbounded(f"the problem is unbounded: the {'profit' if value > 0 else 'loss'} {growth}")


def _serves_better(judge: Trajectory, path: Trajectory) -> bool:
    """Whether a path on another time mesh is worth taking on to the finer levels in its place."""
    is_smooth = not (path.level.forcing or path.strategy.has_kinks or path.strategy.is_constrained)
    return is_smooth and path.strategy.land is Land.LARGE and judge.intervals < path.intervals


def _are_alike(intervals: int, others: int) -> bool:
    """Whether two time meshes are too alike for one to judge the other."""
    return abs(math.log(intervals / others)) < 0.7 * math.log(REFINEMENT.step)


def _more_intervals(intervals: int, excess: float) -> int:
    """For a time mesh whose error is `excess` times what is allowed. It is taken to fall with the power 2.5."""
    return 4 * math.ceil(intervals * np.clip(1.1 * excess**0.4, REFINEMENT.step, REFINEMENT.largest_step) / 4)
