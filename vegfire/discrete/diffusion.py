"""Diffusion of all unknowns at once, as distributed PETSc matrices."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from vegfire.discrete.nodes import Array
from vegfire.ranks import Comm
from vegfire.stack import MPI, PETSc


class NodeMatrix:
    """A PETSc matrix that acts on arrays (nodes, unknowns), and on stacks of them."""

    def __init__(self, mat: Any) -> None:
        self.mat = mat
        self._x, self._y = mat.createVecs()

    @classmethod
    def of(cls, matrices: list[sp.csr_array], comm: Comm, own_columns: int) -> NodeMatrix:
        """From this rank's rows of one matrix for each unknown."""
        m, (rows, columns) = len(matrices), matrices[0].shape
        apart = sp.vstack(
            [sp.csr_array((a.data, a.indices * m + i, a.indptr), (rows, columns * m)) for i, a in enumerate(matrices)],
            "csr",
        )
        mixed = apart[np.arange(rows * m).reshape(m, rows).T.ravel()]
        mixed.sort_indices()
        csr = mixed.indptr.astype(PETSc.IntType), mixed.indices.astype(PETSc.IntType), mixed.data
        return cls(PETSc.Mat().createAIJ(((rows * m, None), (own_columns * m, columns * m)), csr=csr, comm=comm))

    @classmethod
    def diagonal(cls, entries: Array) -> NodeMatrix:
        """On this rank alone."""
        return cls.of([sp.diags_array(entries, format="csr")], MPI.COMM_SELF, len(entries))

    def rows(self) -> sp.csr_array:
        return sp.csr_array(self.mat.getValuesCSR()[::-1], (self.mat.getLocalSize()[0], self.mat.getSize()[1]))

    def transposed(self) -> NodeMatrix:
        return NodeMatrix(self.mat.transpose(PETSc.Mat()))

    def apply(self, x: Array, out: Array, add: bool = False) -> Array:
        for source, target in zip(x, out, strict=True) if x.ndim == 3 else [(x, out)]:
            self._x.placeArray(source.ravel())
            self._y.placeArray(target.ravel())
            if add:
                self.mat.multAdd(self._x, self._y, self._y)
            else:
                self.mat.mult(self._x, self._y)
            self._x.resetArray()
            self._y.resetArray()
        return out


class Diffusion:
    """-div(D grad) for each unknown, and the mass matrix where it is not the identity; both over the nodal weights."""

    def __init__(self, matrix: NodeMatrix, unknowns: int, mass: NodeMatrix | None = None) -> None:
        self.matrix, self.unknowns, self.mass = matrix, unknowns, mass

    @classmethod
    def of(cls, matrices: list[sp.csr_array], mass: sp.csr_array | None, comm: Comm) -> Diffusion:
        m, rows = len(matrices), matrices[0].shape[0]
        return cls(
            NodeMatrix.of(matrices, comm, rows), m, None if mass is None else NodeMatrix.of([mass] * m, comm, rows)
        )

    def restricted(self, restrict: NodeMatrix, prolong: NodeMatrix) -> Diffusion:
        product = restrict.mat.matMatMult(self.matrix.mat, prolong.mat)
        kept = product.copy()  # the product itself holds on to its intermediates
        product.destroy()
        return Diffusion(NodeMatrix(kept), self.unknowns)

    def parts(self) -> tuple[list[sp.csr_array], sp.csr_array | None]:
        """The arguments of `of`, on a whole mesh."""
        m, whole = self.unknowns, self.matrix.rows()
        return [whole[i::m, i::m] for i in range(m)], None if self.mass is None else self.mass.rows()[::m, ::m]

    @cached_property
    def doubled(self) -> Diffusion:
        """For the real and the imaginary parts of the unknowns, on a whole mesh."""
        matrices, mass = self.parts()
        return Diffusion.of(2 * matrices, mass, MPI.COMM_SELF)

    @cached_property
    def damped_diagonal(self) -> Array:
        """What stands in for the matrix in a smoother: 5/8 of each row's absolute sum, which for the five-point
        stencil is Jacobi's method with its best damping, 4/5."""
        return 0.625 * abs(self.matrix.rows()).sum(1).reshape(-1, self.unknowns)

    def weigh(self, x: Array) -> Array:
        return x if self.mass is None else self.mass.apply(np.ascontiguousarray(x), np.empty(x.shape))
