"""The initial-state homotopy: continuation in the start, from one whose path is known to the one that is wanted."""

from __future__ import annotations

import itertools
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from vegfire.arrays import Array
from vegfire.checkpoints import Journal, fingerprint, storable
from vegfire.discrete.constraints import Constraints
from vegfire.nonlinear.arclength import Point, StepControl, correct, follow, solve_at
from vegfire.nonlinear.events import locate
from vegfire.parallel import Layout, on_root, say
from vegfire.paths import checks
from vegfire.paths.ends import ENDS
from vegfire.paths.linear_solvers import preconditioners
from vegfire.paths.problem import PathProblem, Segment, Work
from vegfire.paths.stable_manifold import Target
from vegfire.paths.status import PathStatus
from vegfire.paths.trajectory import Trajectory
from vegfire.spacetime.grading import Grading, remesh
from vegfire.steady.state import SteadyState
from vegfire.system import CanonicalSystem
from vegfire.tuning import ByDimension

#: Only the end of the curve matters, so its steps are long and its points rough.
STEP_CONTROL = StepControl(longest=1.0, shortest=2e-4, turn=0.35, tolerance=2e-3, kink=0.06)
#: Starts that agree to this many decimals share checkpoints. Later ones may depend on the number of ranks.
START_DECIMALS = 9


@dataclass(frozen=True)
class HomotopySettings:
    first_step: float = 0.3
    most_steps: int = 150
    #: It begins on so few intervals, and believes a fold or a failure only on the trusted ones.
    first_intervals: int = 12
    trusted_intervals: ByDimension[int] = ByDimension(line=48, plane=40)
    #: Past a fold the curve is followed for so many steps, in case it turns again; and for fewer when the fold is met
    #: again on the trusted intervals.
    past_fold: ByDimension[int] = ByDimension(line=25, plane=8)
    past_confirmed_fold: int = 2
    #: A fold is located to this share of its step.
    fold_width: float = 0.03
    #: The retry on the trusted intervals starts where the curve still has this share of its first slope.
    retry_slope: float = 0.2
    #: Newton steps for finding a point again on another grid.
    regrid_steps: int = 15
    #: One that may give up does so after this many Krylov iterations, which find most folds.
    patience: int = 2500


HOMOTOPY = HomotopySettings()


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
    """The curve of the paths to one target whose starts lie on a `segment`. They are `like` the given one, whose grid
    changes as the curve demands. It gives up after `patience` Krylov iterations, which are added to `work`."""

    def __init__(self, like: Trajectory, segment: Segment, work: Work, patience: float = math.inf) -> None:
        assert isinstance(like.end, Target)
        self.like, self.work, self.progress, self._patience, self._state = (
            like,
            work,
            Progress(),
            patience,
            like.end.state,
        )
        self.problem = PathProblem(like.form(), preconditioners(like), work, segment)

    @classmethod
    def from_target(cls, staying: Trajectory, start: Array, work: Work, patience: float = math.inf) -> Homotopy:
        """From the path that is `staying` at the target, to `start`."""
        return cls(staying, Segment(staying.start, start), work, patience)

    def arrive(self, journal: Journal) -> Trajectory | None:
        """The path from the segment's end, for a homotopy `from_target`; None if `progress.status` says why not.

        Every step is kept in the journal.
        """
        like, start = self.like, fingerprint(self.problem.segment.end, START_DECIMALS)
        key = "homotopy", start, self._state.solved.root.u, like.grading, like.intervals, self._patience
        known = on_root(like.layout.time, lambda: journal.recall(key))
        point = self._at_target() if known is None else self._resume(*known)
        if point is None:
            self.progress.status = PathStatus.STALLED
        elif self.progress.status is None:
            for point in self.points(point):  # noqa: B020
                self._keep(journal, key, point)
            self._keep(journal, key, point)
        self.problem.close()
        return self.path(point) if point and self.progress.status is PathStatus.CONVERGED else None

    def path(self, point: Point) -> Trajectory:
        """That of the latest point."""
        self.problem.move_to(point.parameter)
        return replace(self.like, start=self.problem.form.start).solving(self.problem.form, point.u)

    def points(
        self, first: Point, control: StepControl = STEP_CONTROL, past_fold: int | None = None
    ) -> Iterator[Point]:
        """Yields each point after `first`, and ends with `progress.status` set.

        A path that misses its target gets a longer horizon, and a failure is believed only on the trusted time mesh.
        """
        progress, trail = self.progress, [first]
        past_fold = HOMOTOPY.past_fold[self.like.level.dimension] if past_fold is None else past_fold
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
                trail, past_fold = [retry], min(past_fold, HOMOTOPY.past_confirmed_fold)
            else:
                progress.status = status

    def _at_target(self) -> Point | None:
        while (point := solve_at(self.problem, self.like.u, 0, 1, STEP_CONTROL)) is None:
            if not self.problem.fall_back():
                return None
        return replace(point, step=HOMOTOPY.first_step)

    def _follow(self, trail: list[Point], control: StepControl, past_fold: int) -> Generator[Point, None, PathStatus]:
        """Follows the curve on the present grid from the end of `trail`, adding to that. Returns why it stops."""
        progress = self.progress
        for new in follow(self.problem, trail[-1], 0, 1, control):
            trail.append(new)
            self.problem.move_to(new.parameter)
            if self.like.ending().distance(self.problem.form, new.u) > ENDS.on_the_way and new.slope > 0:
                is_behind_fold = progress.folds and new.parameter < progress.reached
                return PathStatus.FOLD if is_behind_fold else PathStatus.LEAVES_TARGET
            if checks.jumps_late(self.problem.form, new.u):
                return PathStatus.FOLD if progress.folds else PathStatus.LINGERS
            self._record(trail[-2], new, control)
            yield new
            if new.parameter == 1:
                return PathStatus.CONVERGED
            if self.work.krylov > self._patience:
                return PathStatus.GAVE_UP
            if progress.steps_without_gain > past_fold or progress.steps >= HOMOTOPY.most_steps:
                break
        if progress.steps_without_gain and progress.folds:
            return PathStatus.FOLD
        return PathStatus.OUT_OF_STEPS if progress.steps >= HOMOTOPY.most_steps else PathStatus.STALLED

    def _record(self, last: Point, new: Point, control: StepControl) -> None:
        progress = self.progress
        if last.slope > 0 >= new.slope:
            fold = locate(
                self.problem, last, new, lambda x: x.slope, (last.slope, new.slope), control, HOMOTOPY.fold_width
            )
            progress.folds.append(max(fold.parameter, last.parameter, new.parameter))
        elif new.parameter < last.parameter == progress.reached and last.parameter not in progress.folds:
            progress.folds.append(last.parameter)  # a turn too flat for the tangents to show
        gains = new.parameter > progress.reached and new.slope > 0
        progress.steps, progress.steps_without_gain = (
            progress.steps + 1,
            0 if gains else progress.steps_without_gain + 1,
        )
        progress.reached = max([new.parameter if gains else progress.reached, *progress.folds])
        say(f"  to {self._state.id}: start {new.parameter:.3f} of the way" + " (past a fold)" * (new.slope < 0))

    def _lengthened(self, point: Point) -> Point | None:
        guess = self.path(point).farther()
        return None if guess is None else self._move(point, guess)

    def _on_trusted_mesh(self, trail: list[Point]) -> Point | None:
        """Moves there, at the last point before the trouble that is still heading for the start on that mesh."""
        progress, intervals = self.progress, trusted_intervals(self._state, self.like.grading.late_events)
        if self.like.intervals >= intervals:
            return None
        early = list(itertools.takewhile(lambda x: x.slope > HOMOTOPY.retry_slope * trail[0].slope, trail)) or trail[:1]
        for point in reversed(early[:1] + early[1:][-2:]):
            if moved := self._move(point, self.path(point).remeshed(self.like.grading, intervals), must_advance=True):
                progress.folds, progress.steps_without_gain, progress.reached = [], 0, moved.parameter
                return replace(moved, step=max(point.step / 2, STEP_CONTROL.kink / 3))
        return None

    def _move(self, point: Point, guess: Trajectory, must_advance: bool = False) -> Point | None:
        """The same place of the curve on the grid of this guess. If it is not found there, nothing changes."""
        old, segment, steps = self.problem, self.problem.segment, HOMOTOPY.regrid_steps
        problem = PathProblem(guess.form(), preconditioners(guess), self.work, segment)
        pull = point.slope * (segment.end - segment.origin)
        tangent = remesh(old.form.time_mesh, point.tangent, pull, 0 * pull, guess.time_mesh)
        if point.parameter in (0, 1):
            new = solve_at(problem, guess.u, point.parameter, 1, STEP_CONTROL, steps)
        else:
            new = correct(problem, guess.u, point.parameter, (tangent, point.slope), STEP_CONTROL, steps)
        if new is None or new.parameter > 1 or (must_advance and new.slope <= 0):
            problem.close()
            return None
        old.close()
        self.like, self.problem = guess, problem
        return replace(new, step=point.step)

    def _keep(self, journal: Journal, key: tuple[object, ...], point: Point) -> None:
        if journal.folder is not None:
            path, gather = self.path(point), self.like.time_mesh.gather
            assert isinstance(path.end, Target)
            whole = replace(point, u=gather(path.packed()), tangent=gather(point.tangent))
            entry = path.grading, path.end.offset, self.progress, self.work, whole
            on_root(path.layout.time, lambda: journal.keep(key, entry))

    def _resume(self, grading: Grading, offset: Array | None, progress: Progress, work: Work, whole: Point) -> Point:
        self.work.newton, self.work.krylov, self.progress = work.newton, work.krylov, progress
        like = replace(self.like, grading=grading, end=Target(self._state, offset=offset), slabs=None)
        self.like = like = like.unpacked(whole.u).shared(self.like.slabs)
        self.problem = PathProblem(like.form(), preconditioners(like), self.work, self.problem.segment)
        return replace(whole, u=like.u, tangent=whole.tangent[like.time_mesh.own])


def trusted_intervals(state: SteadyState, late_events: bool = False) -> int:
    system = state.system
    return max(HOMOTOPY.trusted_intervals[system.plan.study.dimension], system.intervals or 0) * (1 + late_events)


def staying_at(target: Target, intervals: int, together: bool, late_events: bool = False) -> Trajectory:
    """The path on the search level that starts at the target. Time slabs may share it if they work `together`."""
    system, solved = target.state.system, target.state.solved
    level, strategy = system.levels.search, system.strategy
    u = np.tile(target.on(level).target, (intervals, 1, 1))
    path = Trajectory(strategy, level, target.first_grading(late_events), u[0, :, : level.states].copy(), u, target)
    if solved.on_search.binds and Constraints(level) and target.offset is None:
        given = dict(zip(level.structure.constraints, solved.on_search.multipliers.T, strict=True))
        own = [given.get(x, 0 * u[0, :, 0]) for x in Constraints(level).kinds]
        path = path.around(np.transpose(own) / Constraints(level).costate_scales)
    return path.shared(slabs_for(system, together))


def slabs_for(system: CanonicalSystem, together: bool) -> Layout | None:
    return system.levels.search_layout if together and system.strategy.shares_time else None
