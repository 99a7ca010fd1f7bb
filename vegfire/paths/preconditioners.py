"""The linear solvers of a path's Newton steps, and when each is rebuilt."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from vegfire.discrete import memory
from vegfire.discrete.nodes import Array
from vegfire.linear.direct import DirectSolver
from vegfire.linear.hierarchy import Hierarchy
from vegfire.linear.multigrid import SpaceMultigrid
from vegfire.linear.polynomial import GmresPolynomial
from vegfire.linear.sweeps import TimeMultigrid
from vegfire.ranks import total

if TYPE_CHECKING:
    from vegfire.paths.problem import PathProblem

#: Inner iterations on the search mesh reduce its residual by this factor, beyond which the outer ones gain nothing.
INNER_REDUCTION, MAX_INNER_ITERATIONS = 0.02, 20


class Preconditioner:
    name: str
    restart = 50

    def update(self, problem: PathProblem) -> None:
        raise NotImplementedError

    def apply(self, r: Array, out: Array) -> None:
        raise NotImplementedError

    def record(self, iterations: int) -> None:
        pass

    def refresh(self) -> bool:
        """Asks for a rebuild at the next update; says whether that would change anything."""
        return False

    def fallback(self, problem: PathProblem) -> Preconditioner | None:
        mesh, ranks = problem.mesh, problem.layout.world
        dimension, block = mesh.space.domain.dimension, mesh.shape[1] * len(problem.grid)
        need = memory.factor_bytes(mesh.space.nodes.count, dimension, block) / 2
        # Beyond a few gigabytes, one factorisation takes minutes.
        return Direct() if need < 4e9 and memory.fits(need / ranks.size, ranks) else None

    def close(self) -> None:
        pass


class Direct(Preconditioner):
    """One sparse LU of the whole space-time Jacobian at every step. With the full Psi, GMRES then needs one
    iteration."""

    name = "a sparse LU"
    _solver: DirectSolver | None = None

    def update(self, problem: PathProblem) -> None:
        self.close()
        self._solver = DirectSolver(problem.operator, problem.layout, problem.psi.gain)

    def apply(self, r: Array, out: Array) -> None:
        assert self._solver is not None
        out[:] = self._solver.solve(r)

    def fallback(self, problem: PathProblem) -> None:
        return None

    def close(self) -> None:
        if self._solver is not None:
            self._solver.close()
        self._solver = None


class Sweeps(Preconditioner):
    """Multigrid in time on a whole mesh. Its factors stay frozen until the extra iterations have cost as much as new
    ones."""

    name = "multigrid in time"

    def __init__(self) -> None:
        self._cycle: TimeMultigrid | None = None
        self._fewest, self._excess, self._price, self._age = np.inf, 0.0, 0.0, 0

    def update(self, problem: PathProblem) -> None:
        self._age += 1
        if self._cycle is None or self._excess > self._price:
            mesh, self._cycle = problem.mesh, None
            self._cycle = TimeMultigrid(problem.operator, problem.schedule.damping, problem.schedule.pace)
            self._fewest, self._excess, self._age = np.inf, 0, 0
            self._price = 3 if mesh.space.domain.dimension == 1 else mesh.shape[0] ** 0.5 / 5

    def apply(self, r: Array, out: Array) -> None:
        assert self._cycle is not None
        out[:] = self._cycle.solve(r)

    def record(self, iterations: int) -> None:
        self._fewest = min(self._fewest, max(iterations, 6))
        self._excess += max(iterations - self._fewest, 0)

    def refresh(self) -> bool:
        self._excess = np.inf
        return self._age > 0

    def close(self) -> None:
        self._cycle = None


class Levels(Preconditioner):
    """Multigrid in space, down to the same path on the search mesh, `coarse`, which is solved and stays frozen."""

    def __init__(self, coarse: PathProblem, thorough: bool, restart: int, last_resort: bool = False) -> None:
        """`thorough` iterates on the search mesh, which pays once that is cheap beside the fine one. Unless this is the
        `last_resort`, the fallback is to do the opposite."""
        self._coarse, self._thorough, self.restart, self._last_resort = coarse, thorough, restart, last_resort
        self.name = f"multigrid in space {'with' if thorough else 'without'} inner iterations"
        self._cycle: SpaceMultigrid | None = None
        self._polynomial: GmresPolynomial | None = None

    def update(self, problem: PathProblem) -> None:
        if self._cycle is not None:
            self._cycle.update()
            return
        hierarchy = Hierarchy.between(problem.mesh, self._coarse.mesh)
        self._cycle = SpaceMultigrid(problem.operator, hierarchy, self._bottom(problem))

    def _bottom(self, problem: PathProblem) -> Callable[[Array], Array]:
        coarse, layout, own = self._coarse, problem.layout, problem.grid.own

        def solve(r: Array) -> Array:
            if not self._thorough:
                coarse.precondition(r, z := np.empty(r.shape))
                return z
            if self._polynomial is None:
                self._polynomial = GmresPolynomial(
                    coarse.multiply, coarse.precondition, r, coarse.comm, INNER_REDUCTION, MAX_INNER_ITERATIONS
                )
            return self._polynomial.solve(r)

        def regathered(r: Array) -> Array:
            """On the search mesh all ranks are time slabs."""
            everything = np.zeros((len(coarse.grid), *r.shape[1:]))
            everything[own] = r
            return coarse.grid.gather(solve(total(layout.world, everything)[coarse.grid.own]))[own]

        return solve if layout.space.size == 1 else regathered

    def apply(self, r: Array, out: Array) -> None:
        assert self._cycle is not None
        self._cycle.solve(r, out)

    def fallback(self, problem: PathProblem) -> Preconditioner | None:
        mesh, ranks = problem.mesh, problem.layout.world
        need = 2 * len(problem.grid) * memory.factor_bytes(mesh.space.nodes.count, 2, mesh.shape[1]) / ranks.size
        if not self._last_resort:
            return Levels(self._coarse, not self._thorough, self.restart, last_resort=True)
        return Sweeps() if mesh.comm.size == 1 and memory.fits(need, ranks) else super().fallback(problem)

    def close(self) -> None:
        self._cycle = None
