"""The whole space-time Jacobian as one distributed sparse matrix, factorised by MUMPS."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from vegfire.discrete.matrices import to_petsc
from vegfire.discrete.nodes import Array
from vegfire.linear.operator import Operator
from vegfire.ranks import Layout
from vegfire.stack import PETSc


def assemble(operator: Operator, layout: Layout, gain: Array | None = None) -> sp.csr_array:
    """This rank's rows, with the columns in the order of the distributed vector.

    `gain` is the end condition as a dense matrix from the final states to the final costates, on a whole mesh.
    """
    grid, diffusion, (_, n, m) = operator.grid, operator.diffusion, operator.shape
    stiffness = diffusion.rows()
    parts = m * diffusion.matrix.starts
    width = int(parts[-1])
    embed = sp.eye_array(n * m, width, k=int(parts[layout.space.rank]), format="csr")
    mass = diffusion.mass_rows()
    forward, part = np.arange(width) % m < operator.states, np.repeat(np.arange(len(parts) - 1), np.diff(parts))

    def matrix(blocks: Array, rate: float, weight: float) -> sp.csr_array:
        local = sp.bsr_array((rate * np.eye(m) - weight * blocks, np.arange(n), np.arange(n + 1)), (n * m, n * m))
        return weight * stiffness + mass @ sp.csr_array(local) @ embed

    def placed(block: sp.csr_array, interval: int) -> sp.csr_array:
        slab = np.searchsorted(grid.starts, interval, "right") - 1
        first, last = grid.starts[slab : slab + 2]
        columns = first * width + (last - first) * parts[part] + (interval - first) * np.diff(parts)[part]
        columns += np.arange(width) - parts[part]
        return sp.csr_array((block.data, columns[block.indices], block.indptr), (n * m, len(grid) * width))

    rows = [sp.csr_array((0, len(grid) * width))]
    for k, blocks in enumerate(operator.blocks, grid.first):
        row = placed(matrix(blocks, grid.rates[k], grid.theta[k]), k)
        departure = matrix(blocks, -grid.rates[k], 1 - grid.theta[k])
        if k > 0:
            row += placed(departure @ sp.diags_array(forward * 1.0), k - 1)
        if k < len(grid) - 1:
            row += placed(departure @ sp.diags_array(~forward * 1.0), k + 1)
        elif gain is not None:
            row += placed(sp.csr_array(departure[:, ~forward] @ gain) @ embed[forward], k)
        rows.append(row)
    stacked = sp.csr_array(sp.vstack(rows))
    stacked.eliminate_zeros()
    return stacked


class DirectSolver:
    """The inverse of `operator`; exact if that has no end condition, or `gain` is it."""

    def __init__(self, operator: Operator, layout: Layout, gain: Array | None = None) -> None:
        mat = to_petsc(assemble(operator, layout, gain), layout.world)
        self._pc = PETSc.PC().create(layout.world)
        self._pc.setOptionsPrefix("direct_")
        self._pc.setType("lu")
        self._pc.setFactorSolverType("mumps")
        self._pc.setOperators(mat)
        self._pc.setFromOptions()
        self._pc.setFactorSetUpSolverType()
        if self._pc.getFactorSolverType() == "mumps":
            self._pc.getFactorMatrix().setMumpsIcntl(14, 60)  # room for pivoting, in per cent
        self._pc.setUp()
        self._x, self._b = mat.createVecs()
        mat.destroy()

    def solve(self, r: Array) -> Array:
        self._b.array_w[:] = r.ravel()
        self._pc.apply(self._b, self._x)
        return self._x.array_r.reshape(r.shape).copy()

    def close(self) -> None:
        """Frees the factors now; left to Python, a parallel object would wait for PETSc's next clean-up."""
        self._pc.destroy()
