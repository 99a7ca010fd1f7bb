"""From the search's best path to a canonical path with an open end, on the study's mesh and with its error."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from vegfire.arrays import TINY, Array
from vegfire.ascent.newton import DiscountedProblem, is_loose, preconditioner_for
from vegfire.ascent.proximal import climb, proximal
from vegfire.ascent.time_grids import adapts, eased, extra_intervals, regridded
from vegfire.ascent.trajectory import OpenEnd, Trajectory
from vegfire.discrete import memory
from vegfire.discrete.fields import OnLevels
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.settings import FEWEST_INTERVALS
from vegfire.errors import SolverError
from vegfire.nonlinear.hardening import SOFTER, hardened
from vegfire.nonlinear.newton import Attempt
from vegfire.parallel import say, stage, warn
from vegfire.paths import checks, constraints
from vegfire.paths.canonical import converged
from vegfire.paths.correction import lagrangian
from vegfire.paths.endings import OnCycle
from vegfire.paths.path import Outcome
from vegfire.paths.problem import Work
from vegfire.paths.stable_manifold import stable_manifold
from vegfire.paths.time_refinement import TimeEstimate, more_intervals
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.preconditioners import Direct, Preconditioner
from vegfire.spacetime.terminal import TerminalCondition
from vegfire.steady.state import SteadyState
from vegfire.system import CanonicalSystem

#: The shares of the tolerance for what lies beyond the horizon, and for the time mesh, by dimension.
TAIL_SHARE, TIME_SHARE = 0.15, {1: 0.05, 2: 0.5}
#: The tail is bounded by the largest profit from this share of the horizon on.
LATE_FROM = 0.5
#: A horizon that leaves this many times its share is lengthened by at least the second factor, at most so many times.
TAIL_SLACK, HORIZON_GROWTH, LENGTHENINGS = 2, 1.2, 4
#: A path has to end this near its cycle, in scaled units. It is given time to come within the second number, up to the
#: third times the usual horizon.
ARRIVED, AIMED_AT, LONGEST_APPROACH = 0.15, 0.1, 2
#: The intervals of the first accurate time mesh, of which the one that judges it has this share; and the most.
INTERVALS, FEWER, MAX_INTERVALS = {1: 72, 2: 32}, 2 / 3, {1: 400, 2: 64}
#: The most of a mesh that adapts, memory allowing.
MAX_ADAPTED = {1: 2000, 2: 800}
#: Steps of the flow on a new time mesh, and on a new mesh in space. If Newton's method fails after them, they are
#: doubled, at most so many times.
STEPS_IN_TIME, STEPS_IN_SPACE, RETRIES = 32, 12, 3
#: Newton's method ends with a step whose mean square is this share of the tolerance, by whether the path `is_loose`. J
#: is stationary, and so is then far more accurate than that. What that last solve has changed in J counts as its error.
NEWTON_SHARE = {False: 1e-6, True: 0.5}
#: With linear controls or constraints it is at most this share, since a longer step crosses their kinks.
SOFT_NEWTON_SHARE = 1e-2


class Finish:
    """If the path has settled at a `target`, it ends on that state's stable manifold. Collective over the ranks that
    hold one copy of the mesh; raises SolverError if Newton's method fails."""

    def __init__(self, system: CanonicalSystem, start: OnLevels) -> None:
        self._system, self._levels, self._start, self._work = system, system.levels, start, Work()
        self._dimension, self._began = system.plan.study.dimension, time.perf_counter()
        search = system.levels.search
        share = min(NEWTON_SHARE[is_loose(search)], SOFT_NEWTON_SHARE if search.is_soft else 1)
        self._last_step = math.sqrt(share * system.tolerance)
        #: The path from which Newton's method last set out on the study's level.
        self._guess: Trajectory | None = None

    def resolved(self, path: Trajectory) -> Trajectory:
        """On the first accurate time mesh."""
        with stage("Time grid"):
            return self._lengthened(path, self._system.horizon or usual_horizon(self._system))

    def in_time(self, path: Trajectory, horizon: float | None = None) -> tuple[Trajectory, TimeEstimate]:
        """On the same level, with the horizon and the intervals that the user or the tolerance asks for. A path to a
        cycle is given the `horizon` to try first."""
        settings, dimension = self._system.settings, self._dimension
        with stage("Time grid"):
            path = self._long_enough(path, horizon)
            estimate, most = estimate_of(path).judged_by(self._on_other_mesh(path)), self._most_intervals(path)
            while not settings.intervals and len(path.u) < most:
                if not estimate.error > (allowed := TIME_SHARE[dimension] * settings.tolerance * estimate.size):
                    break
                intervals = min(more_intervals(len(path.u), estimate.error, allowed), most)
                path = self.solved(regridded(path, intervals), STEPS_IN_TIME)
                estimate = estimate_of(path).judged_by(self._on_other_mesh(path))
        return path, estimate

    def in_space(self, path: Trajectory, in_time: TimeEstimate, target: SteadyState | None = None) -> Outcome:
        """On the search level and the finer one, of which the study's gives the result."""
        levels = self._levels
        details: dict[str, Any] = {"space_error": math.nan}
        with stage("Path"):
            path = self.solved(path.on(levels.search, self._start.search), STEPS_IN_SPACE, target)
            softness = {"regularisation_error": self._remainder(path, target)} if path.level.is_soft else {}
            estimate, began, work = estimate_of(path), time.perf_counter(), replace(self._work)
            try:
                finer = self.solved(path.on(levels.finer, self._start.finer), STEPS_IN_SPACE, target)
            except SolverError as error:
                if levels.study_is_finer:
                    raise
                warn(f"the optimised path has no error estimate, and the mesh may be too coarse: {error}")
            else:
                other, late = estimate_of(finer), path.stages()[len(path.u) // 2]
                difference = other.value + other.correction - estimate.value - estimate.correction
                details = {
                    "space_error": levels.space_error(difference) + levels.oscillation.of_maps(late),
                    "fine_newton_iterations": self._work.newton - work.newton,
                    "fine_krylov_iterations": self._work.krylov - work.krylov,
                    "fine_seconds": time.perf_counter() - began,
                }
                if levels.study_is_finer:
                    path, estimate = finer, other
            form = path.form(self._terminal(path, target))
            details |= softness | _about_end(form, path) | {"horizon_error": tail_bound(path), "folds": []}
            assert self._guess is not None
            change = abs(estimate.value + estimate.correction - self._guess.estimate()) / (estimate.size + TINY)
            outcome = converged(form, path.u, replace(estimate, error=in_time.error), details, self._work, change)
        if isinstance(form.terminal, OnCycle):
            form.terminal.continue_along(outcome)
        outcome.details["seconds"] = time.perf_counter() - self._began
        return outcome

    def _long_enough(self, path: Trajectory, horizon: float | None) -> Trajectory:
        settings, rho = self._system.settings, path.level.rho
        given, share = settings.end or settings.horizon, TAIL_SHARE * settings.tolerance
        path = self._lengthened(path, given or horizon or usual_horizon(self._system))
        for _ in range(0 if given else LENGTHENINGS):
            excess, wait = tail_bound(path) / (share * estimate_of(path).size + TINY), self._wait_for_cycle(path)
            if excess > TAIL_SLACK:
                # On the way to a cycle the bound also falls with the square of the distance from it.
                wait = max(wait, math.log(excess) / (rho if path.cycle is None else rho + 2 * path.cycle.margin))
            if not wait:
                break
            path = self._lengthened(path, max(path.grading.horizon + wait, HORIZON_GROWTH * path.grading.horizon))
        return path

    def _wait_for_cycle(self, path: Trajectory) -> float:
        """How much longer the path needs to arrive; 0 if it has, or if that would take too long."""
        if path.cycle is None or not isinstance(end := path.ending(), OnCycle):
            return 0.0
        distance, left = end.distance(path.u[-1]), LONGEST_APPROACH * usual_horizon(self._system) - path.grading.horizon
        wait = math.log(distance / AIMED_AT) / (path.cycle.margin + TINY) if distance > (ARRIVED + AIMED_AT) / 2 else 0
        return wait if wait <= left else 0.0

    def _lengthened(self, path: Trajectory, horizon: float) -> Trajectory:
        settings = self._system.settings
        if path.cycle is None and horizon not in (settings.horizon, settings.end):
            horizon = float(f"{horizon:.2g}")
        intervals = min(INTERVALS[self._dimension] + extra_intervals(path, horizon), self._most_intervals(path))
        guess = regridded(path, settings.intervals or intervals, horizon)
        is_rough = path.level.forcing and is_loose(path.level) and path.cycle is None
        return self.solved(eased(guess) if is_rough else guess, STEPS_IN_TIME)

    def _most_intervals(self, path: Trajectory) -> int:
        usual, levels = MAX_INTERVALS[self._dimension], self._levels
        most = MAX_ADAPTED[self._dimension] if adapts(path) else usual
        while most > usual and not memory.fits(levels.demand(most).on_one_slab().per_rank, levels.comm):
            most = max(usual, round(FEWER * most))
        return most

    def _on_other_mesh(self, path: Trajectory) -> TimeEstimate:
        """The same optimum on fewer intervals, or if it does not survive there, on more."""
        count = len(path.u)
        try:
            if round(FEWER * count) >= FEWEST_INTERVALS:
                return estimate_of(self.solved(regridded(path, round(FEWER * count)), STEPS_IN_SPACE, retries=1))
        except SolverError:
            pass
        return estimate_of(self.solved(regridded(path, round(count / FEWER)), STEPS_IN_SPACE))

    def _remainder(self, path: Trajectory, target: SteadyState | None) -> float:
        """What the softness leaves in J."""
        softer = replace(path, level=path.level.softened(SOFTER * path.level.softness))
        ending = None if target is None else self._terminal(path, target)
        if not (attempt := self._attempt(softer, STEPS_IN_SPACE, ending, RETRIES)):
            raise SolverError(f"the error of the regularisation cannot be judged: {attempt.failure}")
        end = path.ending()
        return constraints.remainder(
            path.form(end), path.u, (softer.form(end), attempt.u), path.grading.onset, end.target
        )

    def solved(
        self, path: Trajectory, steps: int = STEPS_IN_SPACE, target: SteadyState | None = None, retries: int = RETRIES
    ) -> Trajectory:
        """At the system's own softness, whatever that of the path."""
        level = path.level.softened(self._levels.search.softness)
        ending = None if target is None else self._terminal(replace(path, level=level), target)
        say(f"  finishing: {level.node_count:,} nodes, {len(path.u)} intervals")

        def at(softened: SemiDiscreteSystem, u: Array) -> Attempt:
            guess = replace(path, level=softened, u=u)
            if attempt := self._attempt(guess, steps, ending, 0 if level.is_soft else retries):
                constraints.require_kept(guess.form(ending), attempt.u)
            return attempt

        if not (attempt := hardened(level, path.u, at, path.level.softness)):
            raise SolverError(f"on {level.node_count:,} nodes and {len(path.u)} time intervals {attempt.failure}")
        return replace(path, level=level, u=attempt.u)

    def _attempt(self, path: Trajectory, steps: int, ending: TerminalCondition | None, retries: int) -> Attempt:
        """By going uphill, and then Newton's method."""
        level = path.level
        for retry in range(retries + 1):
            if level.is_soft:
                flowed = proximal(path, STEPS_IN_TIME << retry, terminal=ending, enough=self._last_step / 2)
            else:
                method = proximal if not is_loose(level) and retry % 2 == 0 else climb
                flowed = method(path, steps << retry, terminal=ending)
            path = flowed.path if flowed.is_settled else path
            if level.forcing and is_loose(level) and not flowed.is_settled and retry < retries:
                continue  # Newton's method would take far longer to fail
            problem = DiscountedProblem(path, ending or path.ending(), self._preconditioner(path), self._work)
            solved, attempt = problem.polish(self._last_step)
            problem.close()
            if attempt:
                self._guess = path if level is self._levels.study else self._guess
                break
        return replace(attempt, u=solved.u)

    def _preconditioner(self, path: Trajectory) -> Preconditioner:
        if self._system.method == "direct" and path.level is self._levels.study:
            return Direct()
        return preconditioner_for(path)

    def _terminal(self, path: Trajectory, target: SteadyState | None) -> TerminalCondition:
        return path.ending() if target is None else stable_manifold(target, path.level)


def usual_horizon(system: CanonicalSystem) -> float:
    """That beyond which discounting leaves the tail its share of the tolerance."""
    return -math.log(TAIL_SHARE * system.tolerance) / system.problem.parameters["rho"]


def _about_end(form: AllAtOnceForm, path: Trajectory) -> dict[str, Any]:
    if isinstance(form.terminal, OnCycle):
        return {"end_distance": form.terminal.distance(path.u[-1])}
    if form.terminal.target is None:
        return {"ends": True}
    return {"end_distance": checks.terminal_distance(form, path.u, form.terminal.target)}


def tail_bound(path: Trajectory) -> float:
    """What J can lose or gain beyond the horizon, if the profit then changes by no more than its largest late value,
    and the states left over are worth no more than their costates say."""
    level, times, s = path.level, path.time_mesh.times, path.level.states
    if not isinstance(ending := path.ending(), OpenEnd):
        return math.exp(-level.rho * times[-1]) * ending.tail_error(path.u[-1])
    first = int(np.searchsorted(times[1:], LATE_FROM * times[-1], "right"))
    late, moments = path.stages()[first:], level.during(times)[first:]
    left_over = level.space.mean(abs(late[-1][:, :s] * late[-1][:, s:])) @ (level.scale[:s] * level.scale[s:])
    return math.exp(-level.rho * times[-1]) * float(max(abs(level.profits(late, moments)).max() / level.rho, left_over))


def estimate_of(path: Trajectory) -> TimeEstimate:
    form = path.form(ending := path.ending())
    value, size = form.value(path.u)
    correction = lagrangian(form, path.u, path.grading.onset, ending.target) - value
    return TimeEstimate(
        len(path.u), value, size, correction if math.isfinite(correction) else 0.0, is_forced=bool(path.level.forcing)
    )
