"""Solving with the Jacobian of a steady problem, on a mesh of any size."""

from __future__ import annotations

import numpy as np

from vegfire.discrete import memory
from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.nodes import Array
from vegfire.linear.direct import DirectSolver
from vegfire.linear.factor import Factor
from vegfire.linear.grid import TimeGrid
from vegfire.linear.hierarchy import Hierarchy
from vegfire.linear.multigrid import SpaceMultigrid
from vegfire.linear.operator import Operator
from vegfire.ranks import Layout, total, warn

#: Up to this many nodes a whole mesh is factorised; beyond, multigrid is faster.
FACTOR_NODES = 6000


class SteadySolver:
    """An inverse of  mass (rate - blocks) + diffusion:  LU if `exact`, else a V-cycle down to the mesh `base`."""

    def __init__(self, mesh: Discretisation, base: Discretisation | None) -> None:
        self._comm, self._count = mesh.comm, mesh.space.nodes.count
        whole = mesh.comm.size == 1
        self._factor = whole and (base is None or self._count <= max(FACTOR_NODES, 2 * base.shape[0]))
        self._base, self._direct = base, not self._factor and base is None
        self._inverse: Factor | DirectSolver | SpaceMultigrid | None = None

    @property
    def exact(self) -> bool:
        return self._factor or self._direct

    def update(self, mesh: Discretisation, blocks: Array, rate: float = 0.0) -> None:
        if isinstance(self._inverse, DirectSolver):
            self._inverse.close()
        self._inverse = None
        self.operator = Operator(mesh.diffusion, TimeGrid.steady(rate), blocks[None], mesh.states)
        if self._factor:
            self._inverse = Factor(mesh.diffusion, blocks, rate)
        elif self._direct:
            self._inverse = DirectSolver(self.operator, Layout.parts(mesh.comm))
        else:
            assert self._base is not None
            sampled = mesh.space.sample(blocks.reshape(len(blocks), -1), self._base.space.points)
            bottom = Factor(self._base.diffusion, sampled.reshape(-1, *blocks.shape[1:]), rate)
            hierarchy = Hierarchy.between(mesh, self._base)
            self._inverse = SpaceMultigrid(self.operator, hierarchy, lambda r: bottom.solve(total(mesh.comm, r)))

    def multiply(self, z: Array, out: Array) -> None:
        self.operator.apply(z.reshape(self.operator.shape), out.reshape(self.operator.shape))

    def precondition(self, r: Array, out: Array) -> None:
        assert self._inverse is not None
        np.copyto(out, self._inverse.solve(r.reshape(self.operator.shape)).reshape(out.shape))

    def strengthen(self) -> bool:
        """Replaces multigrid by MUMPS for the next `update`, if that fits."""
        need = 2 * memory.factor_bytes(self._count, 2, self.operator.shape[2]) / self._comm.size
        if self.exact or not memory.fits(need, self._comm):
            return False
        warn("multigrid did not converge on a steady problem; falling back to a sparse LU, which is slower")
        self._direct = True
        return True
