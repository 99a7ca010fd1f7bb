"""Sparse LU in dense node blocks, on a mesh that this rank holds whole.

Searches and continuation spend most of their time here. PETSc orders the nodes, but its own block LU is scalar code
that takes several times as long as block_lu.c, and keeps twice the bytes that a preconditioner needs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from vegfire import compiled
from vegfire.arrays import Array, Index
from vegfire.linear.matrices import row_of_each_entry, to_petsc
from vegfire.stack import PETSc

#: Above this many nodes nested dissection gives less fill than minimum degree.
DISSECTION_NODES = 300

_FACTORISE = PETSc.Log.Event("BlockLU")


def _kernels(unknowns: int, single: bool) -> Callable[..., None]:
    return compiled.kernels_of(__file__, M=unknowns, REAL="float" if single else "double")


class SymbolicLU:
    """What all factorisations on one `graph` share: the order of the nodes, the patterns of L and U, and the entries of
    the constant matrices, which are the `mass` and, if there is one, the `stiffness` of each unknown."""

    def __init__(
        self, graph: sp.csr_array, unknowns: int, mass: sp.csr_array, stiffness: Sequence[sp.csr_array] = ()
    ) -> None:
        self.unknowns, n = unknowns, graph.shape[0]
        numbered = sp.csr_array((np.arange(1.0, graph.nnz + 1), graph.indices, graph.indptr), graph.shape)
        pattern = sp.csr_array(numbered + numbered.T)
        order = _fill_reducing_order(pattern)
        pattern = pattern[order][:, order]
        rows, columns = order[row_of_each_entry(pattern)], order[pattern.indices]
        neighbours = pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64)
        diagonals = np.stack([matrix[rows, columns] for matrix in stiffness], -1) if stiffness else None
        places = numbered[rows, columns].astype(np.int64) - 1
        self.matrix = compiled.bound(*neighbours, diagonals, mass[rows, columns], places)

        starts, marks = np.empty(n + 1, np.int64), np.empty((2, n), np.int64)
        _kernels(unknowns, False)("analyse", n, *neighbours, *marks, starts, None)
        filled = np.empty(starts[-1], np.int64)
        _kernels(unknowns, False)("analyse", n, *neighbours, *marks, starts, filled)
        upper = sp.csr_array(sp.csr_array((np.ones(len(filled), bool), filled, starts), (n, n)).T)
        lower = sp.csr_array(upper.T)
        patterns = (x.astype(np.int64) for x in (order, lower.indptr, lower.indices, upper.indptr, upper.indices))
        self.patterns, self.blocks = compiled.bound(n, *patterns), 2 * len(filled) + n
        self.scratch = np.zeros((2 * n + len(filled), unknowns, unknowns))
        self.work = compiled.bound(np.empty((n, unknowns)))


def _fill_reducing_order(pattern: sp.csr_array) -> Index:
    dissect = pattern.shape[0] > DISSECTION_NODES and PETSc.Sys.hasExternalPackage("metis")
    return np.array(to_petsc(pattern).getOrdering("metisnd" if dissect else "qmd")[0].indices)


class BlockLU:
    """The factors of  mass node_blocks + weight (stiffness + couplings),  kept in `single` precision or in double.

    `couplings` has a block for each entry of the graph. There is no pivoting between nodes, and a singular matrix gives
    infinities, not an error.
    """

    def __init__(
        self, symbolic: SymbolicLU, single: bool, node_blocks: Array, weight: float, couplings: Array | None = None
    ) -> None:
        m = symbolic.unknowns
        self._call = _kernels(m, single)
        factors = np.empty((symbolic.blocks, m, m), np.float32 if single else float)
        values = np.array([weight], float), node_blocks, couplings
        with _FACTORISE:
            self._call("factorise", *symbolic.patterns, *symbolic.matrix, *values, symbolic.scratch, factors)
        self._arguments = (*symbolic.patterns, *compiled.bound(factors), *symbolic.work)

    def solve(self, b: Array) -> Array:
        self._call("solve", *self._arguments, np.ascontiguousarray(b), x := np.empty(b.shape))
        return x

    def close(self) -> None:
        """Python frees these factors by itself."""
