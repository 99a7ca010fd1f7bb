"""Continuation in the start, on the search mesh: from the target itself, where the path is known, to the user's
start."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from vegfire.discrete.nodes import Array
from vegfire.discrete.system import CanonicalSystem
from vegfire.files.journal import fingerprint, storable
from vegfire.nonlinear.arclength import Pace, Point, correct, follow, locate, settle
from vegfire.nonlinear.newton import newton
from vegfire.paths.ending import ending, is_direct
from vegfire.paths.preconditioners import Direct, Sweeps
from vegfire.paths.problem import PathProblem, Route
from vegfire.paths.schedule import Schedule, regrid
from vegfire.ranks import Layout, on_root, say, total
from vegfire.steady.state import SteadyState
from vegfire.steady.symmetry import Symmetries

PACE = Pace(longest=1.0, shortest=2e-4, turn=0.35, tolerance=2e-3, kink=0.06)
#: The most steps in all, and the longest horizon in units of 1 / rho.
MAX_STEPS, MAX_HORIZON = 150, 1e4
#: How near the target a path has to end, in scaled units: on the way, and at last.
ON_THE_WAY, AT_LAST = 0.03, 1e-3
#: Starts that agree to this many decimals share checkpoints. Later ones may depend on the number of ranks.
START_DECIMALS = 9


@storable
@dataclass
class Progress:
    """All that is needed to go on. The arrays of `point` span the whole horizon; `status` is empty while under way."""

    schedule: Schedule
    intervals: int
    point: Point | None = None
    offset: Array | None = None
    reached: float = 0.0
    folds: list[float] = field(default_factory=list)
    steps: int = 0
    fruitless: int = 0
    newton_iterations: int = 0
    krylov_iterations: int = 0
    status: str = ""


class Walk:
    """The paths to `target` from the states on the segment from `origin` (share 0) to `start` (share 1)."""

    def __init__(
        self, system: CanonicalSystem, target: SteadyState, start: Array, layout: Layout, patient: bool = False
    ) -> None:
        """A `patient` walk has a grid that is fine throughout, for paths that leave a weak saddle late."""
        self.system, self.target, mesh = system, target, system._base
        self.began = time.perf_counter()
        self.sliding = Symmetries(mesh) if target._solved.coarse_slow.neutral else None
        rho, onset = mesh.rho, Schedule.onset_for(system._scales.rate, mesh.rho)
        horizon = system.horizon or float(np.clip(7 / target.decay_rate + 20 * onset, 6 / rho, 60 / rho))
        # A coarse grid serves here, as long as it differs enough from the user's to estimate that one's error.
        intervals = 24 if 8 < (system.intervals or 0) < 16 else 12
        self._first = Schedule(onset, rho, system.horizon or float(f"{horizon:.2g}"), patient)
        #: The grid on which a fold or a failure is believed.
        self.fine_intervals = max(48 if mesh.space.domain.dimension == 1 else 40, system.intervals or 0)
        if patient:
            intervals = self.fine_intervals = 2 * self.fine_intervals
        self._start, self._layout = start, layout
        self.progress = Progress(self._first, intervals)
        self.restart(intervals)

    def restart(self, intervals: int) -> None:
        """Goes back to the target."""
        mesh, done = self.system._base, self.progress
        self.progress = Progress(
            self._first, intervals, newton_iterations=done.newton_iterations, krylov_iterations=done.krylov_iterations
        )
        if self.sliding:
            self.progress.offset = self.sliding.alignment(self._start, self.target._solved.root.u[:, : mesh.states])
        end, psi = ending(self.system, self.target, mesh, self.progress.offset)
        self.route = Route(mesh, self._layout, end[:, : mesh.states], self._start, end, psi)
        self.problem, self.u = self._problem(), np.empty(0)
        #: Whether `u` solves `problem`, and is not just a guess.
        self.solved = False

    def _problem(self) -> PathProblem:
        fell_back = hasattr(self, "problem") and isinstance(self.problem.preconditioner, Direct)
        solver = Direct() if fell_back or is_direct(self.system, self.route.mesh) else Sweeps()
        return PathProblem(self.route, self.progress.schedule, self.progress.intervals, solver)

    def tally(self, problem: PathProblem) -> None:
        """Moves a problem's iteration counts to this walk's."""
        self.progress.newton_iterations += problem.newton_iterations
        self.progress.krylov_iterations += problem.krylov_iterations
        problem.newton_iterations = problem.krylov_iterations = 0

    def arrive(self) -> bool:
        """Walks to share 1, or as far as possible. Every step is kept in the journal."""
        start = fingerprint(self._start, START_DECIMALS)
        key = "walk", start, self.target._solved.root.u, self._first, self.progress.intervals
        journal, world = self.system._journal, self.route.layout.world
        if self.progress.status == "arrived":
            return True
        known = on_root(world, lambda: journal.recall(key))
        point = None if known is None else self._resume(known)
        if not self.progress.status:
            for point in self.march(point):  # noqa: B020
                self._keep(key, point)
            self._keep(key, point)
        if point is not None:
            self.u, self.solved = point.u, True
            self.problem.move_to(point.parameter)
        return self.progress.status == "arrived"

    def adopt(self, u: Array, known: Progress) -> None:
        """Takes over a path, and the grid and target that it was found with."""
        self.progress = known
        if known.offset is not None:
            self.route.target, self.route.psi = ending(self.system, self.target, self.route.mesh, known.offset)
        self.problem, self.u = self._problem(), u

    def _resume(self, known: Progress) -> Point | None:
        self.adopt(np.empty(0), known)
        if known.point is None:
            return None
        own = self.problem.grid.own
        return replace(known.point, u=known.point.u[own], tangent=known.point.tangent[own])

    def _keep(self, key: tuple[object, ...], point: Point | None) -> None:
        if self.system._journal.folder is not None and point is not None:
            gather = self.problem.grid.gather
            whole = replace(self.progress, point=replace(point, u=gather(point.u), tangent=gather(point.tangent)))
            on_root(self.route.layout.world, lambda: self.system._journal.keep(key, whole))

    def march(self, point: Point | None, pace: Pace = PACE, patience: int | None = None) -> Iterator[Point]:
        """Yields each point, and ends with `progress.status` set. Past a fold the curve is followed for `patience`
        steps, in case it turns again. A failure counts only once it is met on a fine time grid."""
        progress = self.progress
        if patience is None:
            patience = 25 if self.route.mesh.space.domain.dimension == 1 else 8
        trail = [point] if point else self._set_out(pace)
        progress.status = "" if trail else "stalled"
        while not progress.status:
            status = yield from self._leg(trail, pace, patience)
            if status == "leaves the target" and (longer := self._changed(trail[-1], self._lengthen)):
                trail = [longer]
                if longer.parameter == 1:
                    progress.status, progress.reached = "arrived", 1.0
                    yield longer
            elif status == "stalled" and self.problem.fall_back_if_failing():
                continue
            elif status in ("fold", "stalled", "lingers") and (finer := self._second_opinion(trail)):
                trail, patience = [finer], min(patience, 2)
            else:
                progress.status = status
        self.tally(self.problem)

    def _set_out(self, pace: Pace) -> list[Point]:
        at_target = np.tile(self.route.target, (self.problem.grid.count, 1, 1))
        while (point := settle(self.problem, at_target, 0, 1, pace)) is None:
            if not self.problem.fall_back_if_failing():
                return []
        return [replace(point, step=min(0.3, pace.longest))]

    def _leg(self, trail: list[Point], pace: Pace, patience: int) -> Generator[Point, None, str]:
        """Follows the curve on the present grid from the last point of `trail`, adding to it. Returns why it
        stopped."""
        progress, problem = self.progress, self.problem
        for new in follow(problem, trail[-1], 0, 1, pace):
            point = trail[-1]
            trail.append(new)
            problem.move_to(new.parameter)
            if problem.miss(new.u) > ON_THE_WAY and new.slope > 0:
                return "fold" if progress.folds and new.parameter < progress.reached else "leaves the target"
            if problem.leaps_late(new.u):
                return "fold" if progress.folds else "lingers"
            if point.slope > 0 >= new.slope:
                fold = locate(problem, point, new, lambda p: p.slope, (point.slope, new.slope), pace, 0.03)
                progress.folds.append(max(fold.parameter, point.parameter, new.parameter))
            elif new.parameter < point.parameter == progress.reached and point.parameter not in progress.folds:
                progress.folds.append(point.parameter)  # a turn too flat for the tangents to show
            farther = new.parameter > progress.reached and new.slope > 0
            progress.steps, progress.fruitless = progress.steps + 1, 0 if farther else progress.fruitless + 1
            progress.reached = max([new.parameter if farther else progress.reached, *progress.folds])
            self.tally(problem)
            say(f"  to {self.target.id}: start {new.parameter:.3f} of the way" + " (past a fold)" * (new.slope < 0))
            yield new
            if new.parameter == 1:
                return "arrived"
            if progress.fruitless > patience or progress.steps >= MAX_STEPS:
                break
        if progress.fruitless and progress.folds:
            return "fold"
        return "out of steps" if progress.steps >= MAX_STEPS else "stalled"

    def _second_opinion(self, trail: list[Point]) -> Point | None:
        """Moves to the fine grid, at the last point before the trouble that is still heading for the start there."""

        def refine(_: Array) -> bool:
            self.progress.intervals = self.fine_intervals
            return True

        if self.progress.intervals >= self.fine_intervals:
            return None
        early = list(itertools.takewhile(lambda point: point.slope > 0.2 * trail[0].slope, trail)) or trail[:1]
        for point in reversed(early[:1] + early[1:][-2:]):
            if finer := self._changed(point, refine, forward=True):
                self.progress.folds, self.progress.fruitless, self.progress.reached = [], 0, finer.parameter
                return replace(finer, step=max(point.step / 2, 0.02))
        return None

    def _lengthen(self, u: Array) -> bool:
        """Slides the target to where the path ends, if that explains the miss; else makes the horizon longer."""
        progress, mesh, grid = self.progress, self.route.mesh, self.problem.grid
        if self.sliding:
            late = grid.gather(self.problem.stages(u))[-2][:, : mesh.states]
            offset = self.sliding.alignment(late, self.target._solved.root.u[:, : mesh.states])
            end, psi = ending(self.system, self.target, mesh, offset)
            if mesh.norm(late - end[:, : mesh.states]) < 0.7 * mesh.norm(late - self.route.target[:, : mesh.states]):
                progress.offset, self.route.target, self.route.psi = offset, end, psi
                return True
        progress.schedule = replace(progress.schedule, horizon=3 * progress.schedule.horizon)
        return progress.schedule.horizon * mesh.rho <= MAX_HORIZON

    def _changed(self, point: Point, change: Callable[[Array], bool], forward: bool = False) -> Point | None:
        """The same place on the curve after `change` to the time grid or the target; without one, nothing changes."""
        old, before, route = self.problem, replace(self.progress), replace(self.route)
        old.move_to(point.parameter)
        new = None
        if change(point.u):
            self.problem, s = self._problem(), self.route.mesh.states
            u = regrid(old.grid, point.u, old.start, route.target[:, s:], self.problem.grid)
            pull = point.slope * (route.start - route.origin)
            tangent = regrid(old.grid, point.tangent, pull, 0 * pull, self.problem.grid)
            if point.parameter in (0, 1):
                new = settle(self.problem, u, point.parameter, 1, PACE, 15)
            else:
                new = correct(self.problem, u, point.parameter, tangent, point.slope, PACE, 15)[0]
        if new is None or new.parameter > 1 or (forward and new.slope <= 0):
            vars(self.progress).update(vars(before))
            vars(self.route).update(vars(route))
            self.problem = old
            return None
        self.tally(old)
        old.preconditioner.close()
        new.step = point.step
        return new

    def resolve(self, intervals: int, tolerance: float) -> str:
        """Solves again at the present share on this many intervals, with a horizon long enough. Returns any failure."""
        while True:
            old, s = self.problem, self.route.mesh.states
            if intervals != len(old.grid) or old.schedule != self.progress.schedule or old.psi is not self.route.psi:
                self.progress.intervals = intervals
                old.preconditioner.close()
                self.problem = self._problem()
                self.problem.move_to(old.share)
                self.u = regrid(old.grid, self.u, old.start, self.route.target[:, s:], self.problem.grid)
            self.u, failure = solve(self.problem, self.u.copy, tolerance)
            self.tally(self.problem)
            if not failure and self.problem.leaps_late(self.u):
                return "the path lingers at another steady state"
            if failure:
                return failure
            miss, tail = self.problem.miss(self.u), np.exp(-self.route.mesh.rho * self.progress.schedule.horizon)
            if miss <= (10 if self.sliding else 1) * AT_LAST and miss * tail <= self.system.tolerance / 10:
                return ""
            if not self._lengthen(self.u):
                return "the path does not end at the target, however long the horizon"

    def slope(self, u: Array) -> float:
        """dJ / d(share): by the maximum principle, the initial costates times the change of the start."""
        mesh, s = self.route.mesh, self.route.mesh.states
        costates = u[0, :, s:] * mesh.scale[s:] if self.problem.grid.first == 0 and len(u) else 0 * self.route.start
        return float(
            total(self.route.layout.time, mesh.inner(costates, (self.route.start - self.route.origin) * mesh.scale[:s]))
        )


def solve(problem: PathProblem, guess: Callable[[], Array], tolerance: float) -> tuple[Array, str]:
    """Newton's method with every fallback of the linear solver. A guess is as large as a path, so none is kept."""
    while not (attempt := newton(problem, guess(), tolerance, 40, in_place=True)) and problem.fall_back_if_failing():
        pass
    return attempt.u, attempt.failure
