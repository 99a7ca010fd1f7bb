"""The paths to one target on the search level: their time meshes, their horizon, and moving between those."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from vegfire.arrays import Array
from vegfire.checkpoints import storable
from vegfire.parallel import Layout
from vegfire.paths import checks
from vegfire.paths.problem import PathProblem, Segment, Work
from vegfire.paths.stable_manifold import StableManifold, is_solved_directly, stable_manifold
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.grading import Grading, remesh
from vegfire.spacetime.preconditioners import Direct, InTime, InTimeAndSpace, Preconditioner
from vegfire.spacetime.whole_lu import WholeLU, suits_whole_lu
from vegfire.steady.state import SteadyState
from vegfire.steady.symmetry import Symmetries

#: The first horizon is this many decay times of the target's slowest mode, which leaves a thousandth of it, plus this
#: many onsets for the way there; but between the two multiples of 1 / rho.
DECAY_TIMES, ONSETS, FIRST_HORIZON = 7, 20, (6, 60)
#: A horizon that proves too short grows by this factor, up to this many times 1 / rho.
HORIZON_GROWTH, MAX_HORIZON = 3, 1e4
#: Continuation begins on the first number of intervals, or on the second if the user's are too like the first to
#: estimate their error by it.
COARSE_INTERVALS, OTHER_COARSE_INTERVALS = 12, 24
#: Two numbers of intervals are too alike if their ratio is within this factor of 1.
ALIKE = 4 / 3
#: A fold or a failure is believed only on this many intervals, by dimension.
TRUSTED_INTERVALS = {1: 48, 2: 40}
#: On a periodic box, the target is slid to where the path ends if that leaves under this share of the distance.
SLIDING_GAIN = 0.7


@storable
@dataclass(frozen=True, eq=False)
class PathGrid:
    """How a path is made discrete. On a periodic box, `offset` is how far its target is slid."""

    grading: Grading
    intervals: int
    offset: Array | None = None


@dataclass(frozen=True)
class CoarsePath:
    """A solution of `problem` on the search level, or a guess at one."""

    grid: PathGrid
    problem: PathProblem
    u: Array


class PathFamily:
    """The ranks of `layout` work on each path together. To resolve `late_events`, as when a path leaves a weak saddle
    late, time meshes are finer and less graded."""

    def __init__(self, target: SteadyState, layout: Layout, late_events: bool = False) -> None:
        system = target.system
        if system.levels.search.is_soft and system.plan.study.dimension == 1:  # one LU beats any number of slabs
            layout = layout.one_slab()
        self.target, self.layout, self.level, self.settings = target, layout, system.levels.search, system.settings
        self.work = Work()
        #: Continuation gives up after this many Krylov iterations.
        self.patience = np.inf
        self._sliding = Symmetries(self.level) if target.solved.search_spectrum.neutral else None
        self._terminal: tuple[Array | None, StableManifold] | None = None
        rho, asked = self.level.rho, self.settings.intervals or 0
        onset = Grading.onset_for(system.problem.scales.rate, rho)
        horizon = np.clip(DECAY_TIMES / target.decay_rate + ONSETS * onset, *np.divide(FIRST_HORIZON, rho))
        horizon = self.settings.horizon or float(f"{horizon:.2g}")
        self._grading = Grading(onset, rho, horizon, late_events, self.level.structure.is_open)
        self.trusted_intervals = max(TRUSTED_INTERVALS[self.level.dimension], asked) * (1 + late_events)
        is_alike = 1 / ALIKE <= asked / COARSE_INTERVALS < ALIKE
        coarse = OTHER_COARSE_INTERVALS if is_alike else COARSE_INTERVALS
        self.first_intervals = self.trusted_intervals if late_events else coarse

    @property
    def slides(self) -> bool:
        """Whether the target is a pattern that can slide along a periodic box."""
        return self._sliding is not None

    def first_grid(self, start: Array, intervals: int) -> PathGrid:
        return PathGrid(self._grading, intervals, self._offset_towards(start) if self.slides else None)

    def terminal(self, grid: PathGrid) -> StableManifold:
        if self._terminal is None or self._terminal[0] is not grid.offset:
            self._terminal = grid.offset, stable_manifold(self.target, self.level, grid.offset)
        return self._terminal[1]

    def problem(self, grid: PathGrid, segment: Segment, after: PathProblem | None = None) -> PathProblem:
        """The problem on this grid. If it replaces the problem `after`, it starts at the same place on the segment, and
        uses the direct solver if that one had fallen back to it."""
        time_mesh = grid.grading.mesh(grid.intervals, self.layout.time)
        form = AllAtOnceForm(self.level, time_mesh, self.layout, segment.end, self.terminal(grid))
        fell_back = after is not None and isinstance(after.preconditioner, Direct)
        is_direct = fell_back or is_solved_directly(self.target, self.level)
        is_large = self.target.system.plan.is_large and self.layout.time.size == 1 and self.level.suits_multigrid
        preconditioner: Preconditioner = (
            Direct() if is_direct else (InTimeAndSpace if is_large else InTime)(grid.grading)
        )
        if (
            self.level.is_soft
            and not is_direct
            and self.layout.time.size == 1
            and suits_whole_lu(self.level, grid.intervals)
        ):
            preconditioner = WholeLU()
        problem = PathProblem(form, segment, preconditioner, self.work)
        problem.move_to(1.0 if after is None else after.share)
        return problem

    def moved(self, path: CoarsePath, grid: PathGrid) -> CoarsePath:
        """A guess at the same path on another grid."""
        old, end = path.problem.form, self.terminal(path.grid).target[:, self.level.states :]
        problem = self.problem(grid, path.problem.segment, after=path.problem)
        return CoarsePath(grid, problem, remesh(old.time_mesh, path.u, old.start, end, problem.form.time_mesh))

    def distance(self, path: CoarsePath) -> float:
        """How far from its target the path ends."""
        return checks.terminal_distance(path.problem.form, path.u, self.terminal(path.grid).target)

    def lengthened(self, path: CoarsePath) -> PathGrid | None:
        """For a path that ends too far from its target: the grid with the target slid there, if that explains it, and
        else with a longer horizon; None if that would be too long."""
        grid, form, level, s = path.grid, path.problem.form, self.level, self.level.states
        if self.slides:
            late = form.time_mesh.gather(np.reshape(list(form.stages(path.u)), form.shape))[-2][:, :s]
            slid = replace(grid, offset=self._offset_towards(late))
            before, after = (level.norm(late - self.terminal(x).target[:, :s]) for x in (grid, slid))
            if after < SLIDING_GAIN * before:
                return slid
        horizon = HORIZON_GROWTH * grid.grading.horizon
        return (
            replace(grid, grading=replace(grid.grading, horizon=horizon))
            if horizon * level.rho <= MAX_HORIZON
            else None
        )

    def _offset_towards(self, states: Array) -> Array:
        assert self._sliding is not None
        return self._sliding.alignment(states, self.target.solved.root.u[:, : self.level.states])
