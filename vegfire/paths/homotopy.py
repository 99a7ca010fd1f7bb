"""The initial-state homotopy: continuation in the start, from one whose path is known to the one that is wanted."""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from vegfire.arrays import Array
from vegfire.checkpoints import Journal, fingerprint, storable
from vegfire.nonlinear.arclength import Point, StepControl, correct, follow, solve_at
from vegfire.nonlinear.events import locate
from vegfire.parallel import on_root, say
from vegfire.paths import checks
from vegfire.paths.family import CoarsePath, PathFamily, PathGrid
from vegfire.paths.problem import Segment, Work
from vegfire.paths.status import PathStatus
from vegfire.spacetime.grading import remesh

#: Only the end of the curve matters, so its steps are long and its points rough.
STEP_CONTROL = StepControl(longest=1.0, shortest=2e-4, turn=0.35, tolerance=2e-3, kink=0.06)
FIRST_STEP, MAX_STEPS = 0.3, 150
#: On the way, a path has to end this near its target, in scaled units.
ON_THE_WAY = 0.03
#: Past a fold the curve is followed for this many steps, by dimension, in case it turns again; and for the second
#: number when the fold is met again on the trusted time mesh.
STEPS_PAST_FOLD, STEPS_PAST_CONFIRMED_FOLD = {1: 25, 2: 8}, 2
#: A fold is located to this share of its step.
FOLD_WIDTH = 0.03
#: The retry on the trusted time mesh starts where the curve still has this share of its first slope, with half the step
#: there but at least the second number.
RETRY_SLOPE, RETRY_STEP = 0.2, 0.02
#: Newton steps for finding a point again on another grid.
REGRID_STEPS = 15
#: Starts that agree to this many decimals share checkpoints. Later ones may depend on the number of ranks.
START_DECIMALS = 9


@storable
@dataclass
class Progress:
    """`reached` is the largest share so far, and `folds` has the shares at which the curve turned back."""

    reached: float = 0.0
    folds: list[float] = field(default_factory=list)
    steps: int = 0
    #: Since `reached` last grew.
    steps_without_gain: int = 0
    #: None while it is under way.
    status: PathStatus | None = None


class Homotopy:
    """The curve of a family's paths whose starts lie on a segment. `grid` and `problem` change as the curve demands."""

    def __init__(self, family: PathFamily, segment: Segment, grid: PathGrid) -> None:
        self.family, self.grid, self.problem = family, grid, family.problem(grid, segment)
        self.progress = Progress()

    @classmethod
    def from_target(cls, family: PathFamily, start: Array, intervals: int) -> Homotopy:
        """From the target itself, whose path stays there, to `start`."""
        grid = family.first_grid(start, intervals)
        return cls(family, Segment(family.terminal(grid).target[:, : family.level.states], start), grid)

    def arrive(self, journal: Journal) -> CoarsePath | None:
        """The path from the segment's end, for a homotopy `from_target`; None if `progress.status` says why not.

        Every step is kept in the journal.
        """
        family, start = self.family, fingerprint(self.problem.segment.end, START_DECIMALS)
        key = "homotopy", start, family.target.solved.root.u, self.grid.grading, self.grid.intervals, family.patience
        known = on_root(family.layout.time, lambda: journal.recall(key))
        point = self._at_target() if known is None else self._resume(*known)
        if point is None:
            self.progress.status = PathStatus.STALLED
            return None
        if self.progress.status is None:
            for point in self.points(point):  # noqa: B020
                self._keep(journal, key, point)
            self._keep(journal, key, point)
        return self.path(point) if self.progress.status is PathStatus.CONVERGED else None

    def path(self, point: Point) -> CoarsePath:
        """That of the latest point."""
        self.problem.move_to(point.parameter)
        return CoarsePath(self.grid, self.problem, point.u)

    def points(
        self, first: Point, control: StepControl = STEP_CONTROL, past_fold: int | None = None
    ) -> Iterator[Point]:
        """Yields each point after `first`, and ends with `progress.status` set.

        A path that misses its target gets a longer horizon, and a failure is believed only on the trusted time mesh.
        """
        progress, trail = self.progress, [first]
        past_fold = STEPS_PAST_FOLD[self.family.level.dimension] if past_fold is None else past_fold
        while progress.status is None:
            status = yield from self._follow(trail, control, past_fold)
            is_doubtful = status in (PathStatus.FOLD, PathStatus.STALLED, PathStatus.LINGERS)
            if status is PathStatus.LEAVES_TARGET and (longer := self._lengthened(trail[-1])):
                trail = [longer]
                if longer.parameter == 1:
                    progress.status, progress.reached = PathStatus.CONVERGED, 1.0
                    yield longer
            elif status is PathStatus.STALLED and self.problem.fall_back():
                continue
            elif is_doubtful and (retry := self._on_trusted_mesh(trail)):
                trail, past_fold = [retry], min(past_fold, STEPS_PAST_CONFIRMED_FOLD)
            else:
                progress.status = status

    def _at_target(self) -> Point | None:
        staying = np.tile(self.family.terminal(self.grid).target, (self.problem.form.time_mesh.count, 1, 1))
        while (point := solve_at(self.problem, staying, 0, 1, STEP_CONTROL)) is None:
            if not self.problem.fall_back():
                return None
        return replace(point, step=FIRST_STEP)

    def _follow(self, trail: list[Point], control: StepControl, past_fold: int) -> Generator[Point, None, PathStatus]:
        """Follows the curve on the present grid from the end of `trail`, adding to that. Returns why it stops."""
        progress = self.progress
        for new in follow(self.problem, trail[-1], 0, 1, control):
            trail.append(new)
            if self.family.distance(self.path(new)) > ON_THE_WAY and new.slope > 0:
                is_behind_fold = progress.folds and new.parameter < progress.reached
                return PathStatus.FOLD if is_behind_fold else PathStatus.LEAVES_TARGET
            if checks.jumps_late(self.problem.form, new.u):
                return PathStatus.FOLD if progress.folds else PathStatus.LINGERS
            self._record(trail[-2], new, control)
            yield new
            if new.parameter == 1:
                return PathStatus.CONVERGED
            if self.family.work.krylov > self.family.patience:
                return PathStatus.GAVE_UP
            if progress.steps_without_gain > past_fold or progress.steps >= MAX_STEPS:
                break
        if progress.steps_without_gain and progress.folds:
            return PathStatus.FOLD
        return PathStatus.OUT_OF_STEPS if progress.steps >= MAX_STEPS else PathStatus.STALLED

    def _record(self, last: Point, new: Point, control: StepControl) -> None:
        progress = self.progress
        if last.slope > 0 >= new.slope:
            fold = locate(self.problem, last, new, lambda x: x.slope, (last.slope, new.slope), control, FOLD_WIDTH)
            progress.folds.append(max(fold.parameter, last.parameter, new.parameter))
        elif new.parameter < last.parameter == progress.reached and last.parameter not in progress.folds:
            progress.folds.append(last.parameter)  # a turn too flat for the tangents to show
        gains = new.parameter > progress.reached and new.slope > 0
        progress.steps, progress.steps_without_gain = (
            progress.steps + 1,
            0 if gains else progress.steps_without_gain + 1,
        )
        progress.reached = max([new.parameter if gains else progress.reached, *progress.folds])
        say(f"  to {self.family.target.id}: start {new.parameter:.3f} of the way" + " (past a fold)" * (new.slope < 0))

    def _lengthened(self, point: Point) -> Point | None:
        grid = self.family.lengthened(self.path(point))
        return None if grid is None else self._move(point, grid)

    def _on_trusted_mesh(self, trail: list[Point]) -> Point | None:
        """Moves there, at the last point before the trouble that is still heading for the start on that mesh."""
        progress, grid = self.progress, replace(self.grid, intervals=self.family.trusted_intervals)
        if self.grid.intervals >= grid.intervals:
            return None
        early = list(itertools.takewhile(lambda point: point.slope > RETRY_SLOPE * trail[0].slope, trail)) or trail[:1]
        for point in reversed(early[:1] + early[1:][-2:]):
            if moved := self._move(point, grid, must_advance=True):
                progress.folds, progress.steps_without_gain, progress.reached = [], 0, moved.parameter
                return replace(moved, step=max(point.step / 2, RETRY_STEP))
        return None

    def _move(self, point: Point, grid: PathGrid, must_advance: bool = False) -> Point | None:
        """The same place of the curve on another grid. If it is not found there, nothing changes."""
        old, guess = self.problem, self.family.moved(self.path(point), grid)
        pull = point.slope * (old.segment.end - old.segment.origin)
        tangent = remesh(old.form.time_mesh, point.tangent, pull, 0 * pull, guess.problem.form.time_mesh)
        if point.parameter in (0, 1):
            new = solve_at(guess.problem, guess.u, point.parameter, 1, STEP_CONTROL, REGRID_STEPS)
        else:
            new = correct(guess.problem, guess.u, point.parameter, (tangent, point.slope), STEP_CONTROL, REGRID_STEPS)
        if new is None or new.parameter > 1 or (must_advance and new.slope <= 0):
            guess.problem.close()
            return None
        old.close()
        self.grid, self.problem = grid, guess.problem
        return replace(new, step=point.step)

    def _keep(self, journal: Journal, key: tuple[object, ...], point: Point) -> None:
        if journal.folder is not None:
            gather = self.problem.form.time_mesh.gather
            whole = replace(point, u=gather(point.u), tangent=gather(point.tangent))
            entry = self.grid, self.progress, self.family.work, whole
            on_root(self.family.layout.time, lambda: journal.keep(key, entry))

    def _resume(self, grid: PathGrid, progress: Progress, work: Work, whole: Point) -> Point:
        self.family.work.newton, self.family.work.krylov = work.newton, work.krylov
        self.grid, self.progress, self.problem = grid, progress, self.family.problem(grid, self.problem.segment)
        own = self.problem.form.time_mesh.own
        return replace(whole, u=whole.u[own], tangent=whole.tangent[own])
