"""Distributed sparse matrices over the nodes, applied to all unknowns and all times at once.

PETSc's own product would repeat the pattern for each unknown, and read the matrix and wait for the neighbouring ranks
once for each time. Rows are this rank's, and columns are in the distributed numbering.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from vegfire import compiled
from vegfire.arrays import Array, Index
from vegfire.linear.halo import Halo, ownership_starts
from vegfire.parallel import Comm
from vegfire.stack import MPI, PETSc

#: From some nodes' distributed numbers to their stored ones.
Numbering = Callable[[Index], Index]


class _Rows:
    """Compressed rows with `values` (entries, 1 or unknowns). They belong to the nodes `targets`, if given."""

    def __init__(self, starts: Index, columns: Index, values: Array, targets: Index | None = None) -> None:
        pattern = np.asarray(starts, np.int32), np.asarray(columns, np.int32)
        self.arrays = compiled.bound(*pattern, np.ascontiguousarray(values, float))
        rest = compiled.bound(values.shape[1], None if targets is None else targets.astype(np.int32))
        self._arguments = len(starts) - 1, *self.arrays, *rest

    def multiply(self, x: Array, out: Array, keep: int) -> None:
        call = compiled.kernels_of(__file__, M=x.shape[2])
        call("multiply", *self._arguments, *x.shape[:2], x, out.shape[1], keep, out)


class NodeMatrix:
    """One matrix for each unknown, or one for all. This rank owns `own_columns` of the nodes that it acts on.

    Given the `stored` numbers of columns, a row is summed in that order, and so alike on any ranks. Collective.
    """

    def __init__(
        self, matrices: Sequence[sp.csr_array], comm: Comm, own_columns: int, stored: Numbering = np.asarray
    ) -> None:
        self.matrices, self.comm = list(matrices), comm
        self._rows, self._columns = matrices[0].shape[0], own_columns
        starts, columns, values = merged(self.matrices)
        ownership, lengths = ownership_starts(comm, own_columns), np.diff(starts)
        first, last = ownership[comm.rank : comm.rank + 2]
        rim = np.unique(np.searchsorted(starts, np.flatnonzero((columns < first) | (columns >= last)), "right") - 1)
        rim_starts = np.r_[0, np.cumsum(lengths[rim])]
        outer = np.arange(rim_starts[-1]) + np.repeat(starts[rim] - rim_starts[:-1], lengths[rim])
        inner_starts = starts - np.searchsorted(outer, starts)
        #: The rows that reach no other rank's nodes; the others are empty here.
        self.local = _Rows(inner_starts, np.delete(columns, outer) - first, np.delete(values, outer, 0))
        outer = outer[np.lexsort((stored(columns[outer]), np.repeat(rim, lengths[rim])))]
        reached, places = np.unique(columns[outer], return_inverse=True)
        self._remote = _Rows(rim_starts, places, values[outer], rim)
        self._halo = Halo(comm, ownership, reached) if comm.size > 1 else None

    def apply(self, x: Array, out: Array, keep: int = 0) -> Array:
        """out = keep * out + matrix x, for an array (nodes, unknowns) or a stack of them."""
        stack, result = (np.ascontiguousarray(a if a.ndim == 3 else a[None]) for a in (x, out))
        assert out.flags.c_contiguous and len(self.matrices) in (1, x.shape[-1]) and x.dtype == out.dtype == float
        assert stack.shape[1] == self._columns and result.shape == (len(stack), self._rows, stack.shape[2])
        if self._halo is None:
            self.local.multiply(stack, result, keep)
        else:
            with self.adding_remote(lambda nodes: np.take(stack, nodes, 1), result):
                self.local.multiply(stack, result, keep)
        return out

    @contextmanager
    def adding_remote(self, stack_at: Callable[[Index], Array], out: Array) -> Iterator[None]:
        """Wraps the product with `local`, and ends by adding that of the other rows to the stack `out`.

        `stack_at(nodes)` gives the operand at some of this rank's nodes.
        """
        if self._halo is None or not len(out):
            yield
            return
        with self._halo.fetching(stack_at(self._halo.shared).swapaxes(0, 1)) as ghosts:
            yield
        self._remote.multiply(np.ascontiguousarray(ghosts.swapaxes(0, 1)), out, keep=1)

    def rows(self, unknowns: int) -> sp.csr_array:
        """This rank's rows of the matrix that acts on flattened arrays (nodes, unknowns)."""
        m, (rows, columns) = unknowns, self.matrices[0].shape
        each = enumerate(self.matrices * (m // len(self.matrices)))
        apart = [sp.csr_array((a.data, a.indices * m + i, a.indptr), (rows, columns * m)) for i, a in each]
        return sp.vstack(apart, "csr")[np.arange(rows * m).reshape(m, rows).T.ravel()]


def merged(matrices: list[sp.csr_array]) -> tuple[Index, Index, Array]:
    """One pattern for all the matrices, and their values on it side by side."""
    for matrix in matrices:
        matrix.sum_duplicates()
    first = matrices[0]
    if all(np.array_equal(x.indptr, first.indptr) and np.array_equal(x.indices, first.indices) for x in matrices[1:]):
        return first.indptr, first.indices, np.stack([x.data for x in matrices], -1)
    pattern = sp.csr_array(sum(map(abs, matrices[1:]), abs(first)))
    rows = row_of_each_entry(pattern)
    values = [x[rows, pattern.indices] if len(rows) else np.zeros(0) for x in matrices]
    return pattern.indptr, pattern.indices, np.stack(values, -1)


def row_of_each_entry(matrix: sp.csr_array) -> Index:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def to_petsc(rows: sp.csr_array, comm: Comm = MPI.COMM_SELF, own_columns: int | None = None) -> Any:
    """A PETSc matrix from this rank's rows; square unless `own_columns` is given."""
    rows = rows if rows.has_sorted_indices else rows.sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    sizes = (rows.shape[0], None), (rows.shape[0] if own_columns is None else own_columns, rows.shape[1])
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm)


def from_petsc(mat: Any) -> sp.csr_array:
    """This rank's rows of a PETSc matrix."""
    starts, columns, values = mat.getValuesCSR()
    return sp.csr_array((values, columns, starts), (len(starts) - 1, mat.getSize()[1]))


def product(first: sp.csr_array, second: sp.csr_array, comm: Comm) -> sp.csr_array:
    """From this rank's rows of two matrices, its rows of their product. Collective."""
    if comm.size == 1:
        return first @ second
    factors = to_petsc(first, comm, second.shape[0]), to_petsc(second, comm, PETSc.DECIDE)
    rows = from_petsc(both := factors[0].matMult(factors[1]))
    for mat in (both, *factors):
        mat.destroy()
    return rows


def galerkin(
    prolong: sp.csr_array, weights: Array, matrices: Sequence[sp.csr_array], comm: Comm, own: int
) -> tuple[list[sp.csr_array], sp.csr_array]:
    """This rank's `own` rows of  P' W A P  for each matrix A, and of  P' W,  where W has the `weights`. Collective."""
    weighing, interpolation = sp.diags_array(weights), to_petsc(prolong, comm, own)
    weighted = [to_petsc(weighing @ matrix, comm) for matrix in matrices]
    products = [*(x.ptap(interpolation) for x in weighted), to_petsc(weighing @ prolong, comm, own).transpose()]
    *restricted, sums = map(from_petsc, products)
    for mat in (interpolation, *weighted, *products):
        mat.destroy()
    return restricted, sums


def apply_to_each(matrix: sp.csr_array, stack: Array, onto: Array | None = None) -> Array:
    """A matrix on this rank alone, applied to each slice of a stack; the result is added to `onto` if that is given."""
    out = np.empty((len(stack), matrix.shape[0], stack.shape[2])) if onto is None else onto
    assert matrix.format == "csr" and matrix.shape[1] == stack.shape[1]
    assert out.shape == (len(stack), matrix.shape[0], stack.shape[2])
    rows = _Rows(matrix.indptr, matrix.indices, matrix.data[:, None])
    rows.multiply(np.ascontiguousarray(stack, float), out, keep=int(onto is not None))
    return out


def compressed(matrix: sp.csr_array) -> tuple[sp.csr_array, Index]:
    """The matrix without its empty columns, and the numbers of the others."""
    first = int(matrix.indices.min()) if len(matrix.indices) else 0
    is_reached = np.bincount(matrix.indices - first) > 0  # far quicker than sorting
    reached, columns = first + np.flatnonzero(is_reached), (np.cumsum(is_reached) - 1)[matrix.indices - first]
    return sp.csr_array((matrix.data, columns, matrix.indptr), (matrix.shape[0], len(reached))), reached
