"""Sparse LU of one interval's equations, on a mesh that this rank holds whole.

Searches and continuation spend most of their time here. PETSc orders the nodes, but its own block LU is scalar code
that takes several times as long as factor.c, and keeps twice the bytes that a preconditioner needs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from vegfire.discrete import compiled
from vegfire.discrete.diffusion import Diffusion
from vegfire.discrete.matrices import to_petsc
from vegfire.discrete.nodes import Array
from vegfire.stack import PETSc

_FACTORISE = PETSc.Log.Event("BlockLU")


def _kernels(unknowns: int, rough: bool) -> Callable[..., None]:
    return compiled.beside(__file__, M=unknowns, REAL="float" if rough else "double")


class _Structure:
    """What all factorisations on one mesh share: the order of the nodes, and the patterns of the matrix, L and U."""

    known: WeakKeyDictionary[Diffusion, _Structure] = WeakKeyDictionary()

    def __init__(self, diffusion: Diffusion) -> None:
        parts, mass = diffusion.parts()
        m, n = len(parts), parts[0].shape[0]
        mass = sp.eye_array(n, format="csr") if mass is None else mass
        pattern = sum(map(abs, parts), abs(mass))
        pattern = sp.csr_array(pattern + pattern.T)
        order = _order(pattern)
        pattern = pattern[order][:, order]
        rows, columns = order[np.repeat(np.arange(n), np.diff(pattern.indptr))], order[pattern.indices]
        graph = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
        entries = np.stack([part[rows, columns] for part in parts], -1), mass[rows, columns]

        starts, marks = np.empty(n + 1, np.int64), np.empty((2, n), np.int64)
        _kernels(m, False)("analyse", n, *graph, *marks, starts, None)
        reached = np.empty(starts[-1], np.int64)
        _kernels(m, False)("analyse", n, *graph, *marks, starts, reached)
        upper = sp.csr_array(sp.csr_array((np.ones(len(reached), bool), reached, starts), (n, n)).T)
        lower = sp.csr_array(upper.T)
        patterns = (x.astype(np.int64) for x in (order, lower.indptr, lower.indices, upper.indptr, upper.indices))
        self.patterns, self.matrix = compiled.bound(n, *patterns), compiled.bound(*graph, *entries)
        self.blocks = 2 * len(reached) + n
        self.scratch, self.work = np.zeros((2 * n + len(reached), m, m)), compiled.bound(np.empty((n, m)))


def _order(pattern: sp.csr_array) -> np.ndarray:
    mat = to_petsc(pattern)
    kind = "metisnd" if pattern.shape[0] > 300 and PETSc.Sys.hasExternalPackage("metis") else "qmd"
    return np.array(mat.getOrdering(kind)[0].indices)


class Factor:
    """Solves with  mass (rate - theta blocks) + theta diffusion.  A singular matrix gives infinities, not an error.

    `rough` factors are kept in single precision, for a preconditioner. Others are tried on a known solution and
    replaced by SuperLU's if they fail: without pivoting between nodes, a part of the mesh that is all but singular
    spoils them.
    """

    def __init__(
        self, diffusion: Diffusion, blocks: Array, rate: float = 0.0, theta: float = 1.0, rough: bool = False
    ) -> None:
        if diffusion not in _Structure.known:
            _Structure.known[diffusion] = _Structure(diffusion)
        structure, m = _Structure.known[diffusion], diffusion.unknowns
        self._diffusion, self._theta, self._call = diffusion, theta, _kernels(m, rough)
        local = rate * np.eye(m) - theta * blocks
        factors = np.empty((structure.blocks, m, m), np.float32 if rough else float)
        with _FACTORISE:
            self._call(
                "factorise",
                *structure.patterns,
                *structure.matrix,
                np.array([theta], float),
                local,
                structure.scratch,
                factors,
            )
        self._arguments = (*structure.patterns, *compiled.bound(factors), *structure.work)
        self._pivoted: Any = None
        if not rough:
            self._local, known = local, np.cos(np.arange(len(blocks) * m))
            with np.errstate(all="ignore"):
                if not abs(self.solve(self.multiply(known)) - known).max() < 1e-7 and np.isfinite(local).all():
                    self._pivot()

    def multiply(self, x: Array) -> Array:
        """The product with the matrix itself; not for rough factors."""
        u = np.ascontiguousarray(x).reshape(self._local.shape[:2])
        spreading = self._diffusion.matrix.apply(u, np.empty(u.shape))
        return (self._diffusion.weigh(np.einsum("nij,nj->ni", self._local, u)) + self._theta * spreading).reshape(
            x.shape
        )

    def _pivot(self) -> None:
        from scipy.sparse.linalg import splu

        n = len(self._local)
        local = sp.csr_array(sp.bsr_array((self._local, np.arange(n), np.arange(n + 1))))
        matrix = self._diffusion.mass_rows() @ local + self._theta * self._diffusion.rows()
        try:
            self._pivoted = splu(sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3)
        except RuntimeError:
            return  # exactly singular

    def solve(self, b: Array) -> Array:
        if self._pivoted is not None:
            return self._pivoted.solve(b.ravel()).reshape(b.shape)
        self._call("solve", *self._arguments, np.ascontiguousarray(b), x := np.empty(b.shape))
        return x
