"""The preconditioners of the all-at-once Jacobian, and when each is rebuilt. The strategy chooses among them."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.strategy import LinearSolver
from vegfire.linear import krylov
from vegfire.linear.factorisation import Mumps
from vegfire.linear.polynomial import GmresPolynomial
from vegfire.parallel import total
from vegfire.spacetime import direct
from vegfire.spacetime.coarsening import GridSequence
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.grading import Grading
from vegfire.spacetime.space_multigrid import SpaceMultigrid
from vegfire.spacetime.time_multigrid import TimeMultigrid
from vegfire.spacetime.waveform_multigrid import WaveformMultigrid

#: Inner iterations on the search level reduce its residual by this factor, beyond which the outer ones gain nothing.
INNER_REDUCTION, MAX_INNER_ITERATIONS = 0.02, 20
#: New factors in time cost as much as this many iterations in one dimension; in two, this many times the root of the
#: number of nodes.
REBUILD_COST_1D, REBUILD_COST_2D = 3, 0.2
#: Even fresh factors take about this many iterations, so fewer are no standard to judge later solves by.
USUAL_ITERATIONS = 6
#: After a solve that had to restart twice, GMRES keeps at least so many vectors.
LONGER_RESTART = 15


class Preconditioner(ABC):
    """A linear map that approximates the inverse of a form's Jacobian. Collective over the form's ranks."""

    #: For messages.
    name: str
    #: The Krylov vectors that GMRES may keep.
    restart = krylov.RESTART

    @abstractmethod
    def update(self, form: AllAtOnceForm) -> None:
        """Is called before each Newton step, when `form.jacobian` is new."""

    @abstractmethod
    def apply(self, r: Array, out: Array) -> None: ...

    @abstractmethod
    def close(self) -> None:
        """Frees its memory. It can be updated again."""

    def record(self, iterations: int) -> None:  # noqa: B027
        """Is told how many iterations each solve took."""

    def invalidate(self) -> bool:
        """Asks for a rebuild at the next update; says whether that would change anything."""
        return False


class Direct(Preconditioner):
    """One sparse LU of the whole Jacobian at every step. With the full Psi, GMRES then needs one iteration."""

    name = LinearSolver.DIRECT.value
    _factors: Mumps | None = None

    def update(self, form: AllAtOnceForm) -> None:
        self.close()
        self._factors = Mumps(direct.assemble(form.jacobian), form.layout.world, "direct_")
        self._slopes = form.jacobian.slopes

    def apply(self, r: Array, out: Array) -> None:
        assert self._factors is not None
        out[:] = self._factors.solve(r)
        if self._slopes is not None:
            self._slopes.smoothed(out)

    def close(self) -> None:
        if self._factors is not None:
            self._factors.close()
        self._factors = None


class InTime(Preconditioner):
    """Multigrid in time. Its factors stay frozen until the extra iterations have cost as much as new ones would."""

    name = LinearSolver.IN_TIME.value

    def __init__(self, grading: Grading) -> None:
        self.grading = grading
        self._cycle: TimeMultigrid | None = None
        self._fewest_iterations, self._extra_iterations, self._age = np.inf, 0.0, 0

    def update(self, form: AllAtOnceForm) -> None:
        self._age += 1
        cost = REBUILD_COST_1D if form.level.dimension == 1 else REBUILD_COST_2D * form.level.node_count**0.5
        # Where a node reaches a constraint, or a linear control its bound, old factors are far off.
        has_kinks = form.level.is_soft or form.jacobian.slopes
        if self._cycle is None or self._extra_iterations > cost or has_kinks:
            self.close()
            self._cycle = TimeMultigrid(form.jacobian, self.grading)
            self._fewest_iterations, self._extra_iterations, self._age = np.inf, 0, 0

    def apply(self, r: Array, out: Array) -> None:
        assert self._cycle is not None
        out[:] = self._cycle.solve(r)

    def record(self, iterations: int) -> None:
        self._fewest_iterations = min(self._fewest_iterations, max(iterations, USUAL_ITERATIONS))
        self._extra_iterations += max(iterations - self._fewest_iterations, 0)

    def invalidate(self) -> bool:
        self._extra_iterations = np.inf
        return self._age > 0

    def close(self) -> None:
        if self._cycle is not None:
            self._cycle.close()
        self._cycle = None


class Waveform(Preconditioner):
    """Waveform multigrid. It has no sparse factors, and is brought up to date for every step. The form must have one
    time slab. Most solves take a few iterations, and GMRES's vectors are half of the memory, so at first it keeps only
    `restart` of them."""

    name = LinearSolver.WAVEFORM.value

    def __init__(self, restart: int = krylov.RESTART) -> None:
        self.restart, self._has_grown = restart, False
        self._cycle: WaveformMultigrid | None = None
        #: What `WaveformMultigrid.update` adds to the Jacobian.
        self.damping: np.ndarray | None = None

    def update(self, form: AllAtOnceForm) -> None:
        self._cycle = self._cycle or WaveformMultigrid(form.level, form.time_mesh)
        slopes = form.jacobian.slopes
        self._cycle.update(
            form.jacobian.slices.node_blocks(), self.damping, slopes.gains if slopes and slopes.binds_locally else None
        )

    def apply(self, r: Array, out: Array) -> None:
        assert self._cycle is not None
        self._cycle.solve(r, out)

    def record(self, iterations: int) -> None:
        self._has_grown = self.restart < min(iterations / 2, LONGER_RESTART)
        self.restart = LONGER_RESTART if self._has_grown else self.restart

    def invalidate(self) -> bool:
        has_grown, self._has_grown = self._has_grown, False
        return has_grown

    def close(self) -> None:
        self._cycle = None


class InSpace(Preconditioner):
    """Multigrid in space, down to the form `coarse` of the same path on the search level. That one is solved, and it
    and its preconditioner `in_time` stay frozen.

    `inner_iterations` there pay once it is cheap beside the fine level.
    """

    def __init__(self, coarse: AllAtOnceForm, in_time: InTime, inner_iterations: bool, restart: int) -> None:
        self._coarse, self._in_time, self._inner_iterations, self.restart = coarse, in_time, inner_iterations, restart
        self.name = f"multigrid in space {'with' if inner_iterations else 'without'} inner iterations"
        self._cycle: SpaceMultigrid | None = None
        self._polynomial: GmresPolynomial | None = None

    def update(self, form: AllAtOnceForm) -> None:
        if self._cycle is None:
            self._layout, self._own = form.layout, form.time_mesh.own
            grids = GridSequence.between(form.level, self._coarse.level)
            self._cycle = SpaceMultigrid(form.jacobian, grids, self._bottom, form.layout.world, "space_")
        self._cycle.update(form.jacobian)

    def apply(self, r: Array, out: Array) -> None:
        assert self._cycle is not None
        self._cycle.solve(r, out)

    def close(self) -> None:
        if self._cycle is not None:
            self._cycle.close()
        self._cycle = None

    def _bottom(self, r: Array) -> Array:
        """Where only the fine level is split, the search level's ranks are all time slabs, and the parts are added."""
        time_mesh = self._coarse.time_mesh
        if self._layout.space.size == self._coarse.level.comm.size:
            return self._solve_coarse(r)
        everything = np.zeros((len(time_mesh), *r.shape[1:]))
        everything[self._own] = r
        return time_mesh.gather(self._solve_coarse(total(self._layout.world, everything)[time_mesh.own]))[self._own]

    def _solve_coarse(self, r: Array) -> Array:
        if not self._inner_iterations:
            self._in_time.apply(r, z := np.empty(r.shape))
            return z
        if self._polynomial is None:
            maps, comm = (self._coarse.jacobian.apply, self._in_time.apply), self._coarse.layout.world
            self._polynomial = GmresPolynomial(*maps, r, comm, INNER_REDUCTION, MAX_INNER_ITERATIONS)
        return self._polynomial.solve(r)
