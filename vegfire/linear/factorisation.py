"""Choosing a sparse LU: the block LU on one rank, SuperLU where that would need to pivot, and MUMPS on several."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array
from vegfire.linear.jacobians import Jacobians
from vegfire.linear.matrices import to_petsc
from vegfire.linear.means import JacobiansWithMeans
from vegfire.parallel import Comm, max_abs, total
from vegfire.stack import PETSc

#: The block LU is trusted if it recovers a known solution of size 1 to this accuracy.
TRUSTED_ERROR = 1e-7
#: SuperLU keeps a diagonal pivot that is at least this share of the largest, which preserves the sparsity.
PIVOT_THRESHOLD = 1e-3
#: MUMPS's room for pivoting, in per cent of its estimate; these indefinite matrices outgrow its default.
MUMPS_EXTRA_ROOM = 60
#: Where that is too little, these multiples of it are tried. A matrix that needs more has hardly a pivot to offer, and
#: counts as singular.
MUMPS_ROOMS = (1, 4, 16)
#: The values of MUMPS's INFOG(1) for a workspace that it estimated too small, and for memory that it did not get.
MUMPS_CRAMPED, MUMPS_OUT_OF_MEMORY = (-8, -9, -11, -12, -14, -15, -17, -20), (-5, -7, -13, -19)


class Inverse(Protocol):
    def solve(self, b: Array) -> Array:
        """The solution, in the shape of b. It is not finite if the matrix is singular."""

    def close(self) -> None:
        """Frees the factors now. Collective."""


def factorise(jacobians: Jacobians, k: int = 0, rate: float = 0.0, theta: float = 1.0, rough: bool = False) -> Inverse:
    """The inverse of  rate mass + theta (the k-th Jacobian).  A `rough` one is fit for a preconditioner. Collective."""
    if isinstance(jacobians, JacobiansWithMeans):
        return Woodbury(factorise(jacobians.local, k, rate, theta, rough), jacobians, k, theta)
    mass, (_, n, m) = jacobians.mass, jacobians.shape

    def rows() -> sp.csr_array:
        return rate * mass.rows(m) + theta * jacobians.rows(k)

    if mass.comm.size > 1:
        return Mumps(rows(), mass.comm, "level_lu_")
    lu = jacobians.block_lu(k, rate, theta, single=rough)
    if rough:
        return lu
    known, values = np.cos(np.arange(n * m)).reshape(1, n, m), jacobians.values[k : k + 1]
    with np.errstate(all="ignore"):
        product = rate * (mass @ known) + theta * jacobians.with_values(values).apply(known, np.empty(known.shape))
        if not abs(lu.solve(product) - known).max() < TRUSTED_ERROR and np.isfinite(values).all():
            with suppress(RuntimeError):  # exactly singular
                return SuperLU(rows())
    return lu


class Woodbury:
    """From the inverse of a matrix, that of its sum with theta times the part of the k-th Jacobian that has means.
    Collective."""

    def __init__(self, local: Inverse, jacobians: JacobiansWithMeans, k: int, theta: float) -> None:
        self._local, self._comm, (left, right) = local, jacobians.mass.comm, jacobians.factors[k]
        is_felt = total(self._comm, np.count_nonzero(right, (1, 2))) > 0
        self._right = right[is_felt] * jacobians.weights[:, None]
        responses = np.reshape([local.solve(theta * x) for x in left[is_felt]], self._right.shape)
        coupling = np.eye(len(responses)) + self._means(responses)
        self._responses = np.tensordot(np.linalg.pinv(np.nan_to_num(coupling, posinf=0, neginf=0)), responses, 1)

    def solve(self, b: Array) -> Array:
        x = self._local.solve(b).reshape(self._responses.shape[1:])
        return (x - np.tensordot(self._means(x), self._responses, 1)).reshape(b.shape)

    def close(self) -> None:
        self._local.close()

    def _means(self, z: Array) -> Array:
        return total(self._comm, np.einsum("...nm,rnm->...r", z, self._right))


class SuperLU:
    def __init__(self, matrix: sp.csr_array) -> None:
        from scipy.sparse.linalg import splu

        self._lu = splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=PIVOT_THRESHOLD)

    def solve(self, b: Array) -> Array:
        return self._lu.solve(b.ravel()).reshape(b.shape)

    def close(self) -> None:
        """Python frees these factors by itself."""


class Mumps:
    """From this rank's `rows`. PETSc's options under `prefix` can choose another solver."""

    def __init__(self, rows: sp.csr_array, comm: Comm, prefix: str) -> None:
        self._pc: Any = None
        if not np.isfinite(max_abs(comm, rows.data)):
            return
        mat = to_petsc(rows, comm)
        for multiple in MUMPS_ROOMS:
            self.close()
            self._x, self._b = mat.createVecs()
            self._pc = PETSc.PC().create(comm)
            if (status := _factorise(self._pc, mat, prefix, multiple * MUMPS_EXTRA_ROOM)) not in MUMPS_CRAMPED:
                break
        mat.destroy()
        if status in MUMPS_OUT_OF_MEMORY:
            self.close()
            raise MemoryError(f"MUMPS has no room for the factors of {rows.shape[1]:,} unknowns (its error {status})")

    def solve(self, b: Array, transposed: bool = False) -> Array:
        if self._pc is None:
            return np.full(b.shape, np.nan)
        self._b.array_w[:] = b.ravel()
        (self._pc.applyTranspose if transposed else self._pc.apply)(self._b, self._x)
        return self._x.array_r.reshape(b.shape).copy()

    def close(self) -> None:
        """Left to Python, a parallel object would wait for PETSc's next clean-up."""
        if self._pc is not None:
            for thing in (self._pc, self._x, self._b):
                thing.destroy()
        self._pc = None


def _factorise(pc: Any, mat: Any, prefix: str, extra_room: int) -> int:
    """MUMPS's INFOG(1), which all ranks share; 0 for another solver."""
    pc.setOptionsPrefix(prefix)
    pc.setType("lu")
    pc.setFactorSolverType("mumps")
    pc.setOperators(mat)
    pc.setFromOptions()
    pc.setFactorSetUpSolverType()
    factors = pc.getFactorMatrix()
    if is_mumps := pc.getFactorSolverType() == "mumps":
        factors.setMumpsIcntl(14, extra_room)
    pc.setUp()
    status = factors.getMumpsInfog(1) if is_mumps else 0
    factors.destroy()  # only this reference to them
    return int(status)
