"""Solving with  rate mass + dF/du  on a level of any size: one implicit step, or with no rate a steady problem."""

from __future__ import annotations

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete import memory
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.strategy import has_strong_drift
from vegfire.linear.factorisation import Inverse, factorise
from vegfire.linear.jacobians import Jacobians, NodalJacobians
from vegfire.parallel import total, warn
from vegfire.spacetime.coarsening import GridSequence
from vegfire.spacetime.jacobian import AllAtOnceJacobian
from vegfire.spacetime.space_multigrid import SpaceMultigrid
from vegfire.spacetime.time_mesh import TimeMesh
from vegfire.spacetime.waveform_multigrid import WaveformMultigrid

#: A whole mesh is factorised up to this many nodes, or this many times the search level's; beyond, multigrid is faster.
FACTORISED_NODES, FACTORISED_RATIO = 6000, 2
#: The same for steps in time on a plane.
MARCHED_NODES = 600
#: MUMPS takes up to this many times the memory of its factors.
MUMPS_OVERHEAD = 2


class ImplicitStep:
    """An inverse: a sparse LU if `exact`, else a V-cycle down to the level `search`.

    With `factorise_nothing`, which suits short steps on large land, the V-cycle goes all the way down. Collective.
    """

    def __init__(
        self, level: SemiDiscreteSystem, search: SemiDiscreteSystem | None = None, factorise_nothing: bool = False
    ) -> None:
        self._level, self._search = level, search
        self._all_the_way: WaveformMultigrid | None = None
        if (level.has_means or has_strong_drift(level.problem)) and not factorise_nothing and factors_fit(level):
            search = None
        if factorise_nothing:
            self._all_the_way = WaveformMultigrid(level, TimeMesh.steady())
        self.exact = not factorise_nothing and (
            search is None
            or search.space is level.space
            or (
                level.comm.size == 1 and level.node_count <= max(FACTORISED_NODES, FACTORISED_RATIO * search.node_count)
            )
        )
        self._factors: Inverse | None = None
        self._cycle: SpaceMultigrid | None = None

    @classmethod
    def for_marching(cls, level: SemiDiscreteSystem, search: SemiDiscreteSystem | None = None) -> ImplicitStep:
        """For steps in time, which are short: on a plane, multigrid of their own beats any factors."""
        is_wide = level.dimension == 2 and (level.comm.size > 1 or level.node_count >= MARCHED_NODES)
        return cls(level, search, factorise_nothing=is_wide)

    def update(self, jacobian: Jacobians, rate: float = 0.0) -> None:
        level, search = self._level, self._search
        self._free_factors()
        self._operator = AllAtOnceJacobian(jacobian, TimeMesh.steady(rate), level.states)
        if self.exact:
            self._factors = factorise(jacobian, rate=rate)
            return
        if self._all_the_way is not None:
            self._all_the_way.for_step(rate)
            self._all_the_way.update(jacobian.node_blocks())
            return
        assert search is not None
        if self._cycle is None:
            grids = GridSequence.between(level, search)
            self._cycle = SpaceMultigrid(self._operator, grids, self._bottom, level.comm, "step_")
        self._cycle.update(self._operator)
        n, m = level.shape
        blocks = jacobian.node_blocks().reshape(n, m * m)
        if level.structure.is_open:  # the weight of a side depends on the mesh
            blocks = level.space.averaged(blocks, search.space)
        else:
            blocks = level.space.to(search.space) @ blocks
        self._factors = factorise(NodalJacobians(search.stiffness, blocks.reshape(1, -1, m, m)), rate=rate)

    def multiply(self, z: Array, out: Array) -> None:
        self._operator.apply(z.reshape(self._operator.shape), out.reshape(self._operator.shape))

    def precondition(self, r: Array, out: Array) -> None:
        if self._cycle is not None:
            self._cycle.solve(r, out)
        elif self._all_the_way is not None:
            self._all_the_way.solve(r, out)
        else:
            assert self._factors is not None
            np.copyto(out, self._factors.solve(r).reshape(out.shape))

    def strengthen(self) -> bool:
        """Replaces multigrid by a sparse LU for the next `update`, if that fits."""
        if self.exact or not factors_fit(self._level):
            return False
        warn("multigrid did not converge on a steady problem; falling back to a sparse LU, which is slower")
        self.close()
        self.exact = True
        return True

    def close(self) -> None:
        """Frees the factors and the grids' arrays now."""
        self._free_factors()
        if self._cycle is not None:
            self._cycle.close()
        self._cycle = self._all_the_way = None

    def _free_factors(self) -> None:
        if self._factors is not None:
            self._factors.close()
        self._factors = None

    def _bottom(self, r: Array) -> Array:
        assert self._search is not None and self._factors is not None
        return self._factors.solve(total(self._level.comm, r) if self._search.comm.size == 1 else r)


def factors_fit(level: SemiDiscreteSystem) -> bool:
    """Whether there is memory for a sparse LU on the level. Collective."""
    need = MUMPS_OVERHEAD * memory.factor_bytes(level.node_count, level.dimension, level.shape[1])
    return memory.fits(need / level.comm.size, level.comm)
