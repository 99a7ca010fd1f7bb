"""Sparse LU of one interval's equations, on a mesh that this rank holds whole."""

from __future__ import annotations

from typing import Any

import numpy as np

from vegfire.discrete.diffusion import Diffusion
from vegfire.discrete.nodes import Array
from vegfire.stack import PETSc


class Factor:
    """Solves with  mass (rate - theta blocks) + theta diffusion.  A singular matrix gives infinities, not an error."""

    def __init__(self, diffusion: Diffusion, blocks: Array, rate: float = 0.0, theta: float = 1.0) -> None:
        self._spare = diffusion.spare_factors
        pattern, m = diffusion.pattern[0], blocks.shape[-1]
        starts, columns = pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType)
        self._parts = self._spare.pop() if self._spare else _create(len(blocks) * m, m, np.diff(starts))
        self.mat, self.pc, self._b, self._x = self._parts
        self.mat.setValuesBlockedCSR(starts, columns, diffusion.assemble(rate * np.eye(m) - theta * blocks, theta))
        self.mat.assemble()
        self.pc.setUp()

    def solve(self, b: Array) -> Array:
        self._b.array_w[:] = b.ravel()
        self.pc.apply(self._b, self._x)
        return self._x.array_r.reshape(b.shape).copy()

    def __del__(self) -> None:
        if hasattr(self, "pc") and self.pc.getFailedReason() == 0:
            self._spare.append(self._parts)


def _create(size: int, block: int, row_lengths: Any) -> tuple[Any, ...]:
    mat = PETSc.Mat().createBAIJ((size, size), block, nnz=row_lengths, comm=PETSc.COMM_SELF)
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setType("lu")
    pc.setFactorOrdering("nd")
    pc.setOperators(mat)
    return mat, pc, *mat.createVecs()
