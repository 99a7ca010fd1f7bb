"""Sparse LU of one interval's equations, on a mesh that this rank holds whole."""

from __future__ import annotations

from typing import Any

import numpy as np

from vegfire.discrete.diffusion import Diffusion
from vegfire.discrete.nodes import Array
from vegfire.stack import PETSc


class Factor:
    """Solves with  mass (rate - theta blocks) + theta diffusion.  A singular matrix gives infinities, not an error.

    PETSc's block LU is fast, but does not pivot between nodes, and near a bifurcation a part of the mesh can be all but
    singular. So unless `rough` will do, the factors are tried on a known solution, and replaced by UMFPACK's if they fail.
    """

    def __init__(
        self, diffusion: Diffusion, blocks: Array, rate: float = 0.0, theta: float = 1.0, rough: bool = False
    ) -> None:
        self._spare = diffusion.spare_factors
        pattern, m = diffusion.pattern[0], blocks.shape[-1]
        starts, columns = pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType)
        self._parts = self._spare.pop() if self._spare else _create(len(blocks) * m, m, np.diff(starts))
        self.mat, self.pc, self._b, self._x = self._parts
        self.mat.setValuesBlockedCSR(starts, columns, diffusion.assemble(rate * np.eye(m) - theta * blocks, theta))
        self.mat.assemble()
        self.pc.setUp()
        if not rough and np.isfinite(blocks).all() and not self._accurate():
            self.mat = self.mat.convert("aij", PETSc.Mat())
            self.pc = _lu(self.mat, "umfpack" if PETSc.Sys.hasExternalPackage("suitesparse") else "mumps")
            self.pc.setUp()

    def _accurate(self) -> bool:
        known = self._x.array_w[:] = np.cos(np.arange(self._x.getSize()))
        self.mat.mult(self._x, self._b)
        self.pc.apply(self._b, self._x)
        return bool(abs(self._x.array_r - known).max() < 1e-7)

    def solve(self, b: Array) -> Array:
        self._b.array_w[:] = b.ravel()
        self.pc.apply(self._b, self._x)
        return self._x.array_r.reshape(b.shape).copy()

    def __del__(self) -> None:
        if hasattr(self, "_parts") and self._parts[1].getFailedReason() == 0:
            self._spare.append(self._parts)


def _lu(mat: Any, package: str) -> Any:
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setType("lu")
    pc.setFactorSolverType(package)
    pc.setOperators(mat)
    return pc


def _create(size: int, block: int, row_lengths: Any) -> tuple[Any, ...]:
    mat = PETSc.Mat().createBAIJ((size, size), block, nnz=row_lengths, comm=PETSc.COMM_SELF)
    return mat, _lu(mat, "petsc"), *mat.createVecs()
