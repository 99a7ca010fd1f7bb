"""Distributed sparse matrices over the nodes, applied to all unknowns and all times at once.

PETSc's own product would repeat the pattern for each unknown, and read the matrix and wait for the neighbouring ranks
once for each time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from vegfire.discrete import compiled
from vegfire.discrete.nodes import Array, Index
from vegfire.ranks import Comm
from vegfire.stack import MPI, PETSc


class _Piece:
    """Rows in compressed form, with `values` (entries, 1 or unknowns). They belong to the nodes `targets`, if given."""

    def __init__(self, starts: Index, neighbours: Index, values: Array, targets: Index | None = None) -> None:
        pattern = np.asarray(starts, np.int32), np.asarray(neighbours, np.int32)
        self.arrays = compiled.bound(*pattern, np.ascontiguousarray(values, float))
        rest = compiled.bound(values.shape[1], None if targets is None else targets.astype(np.int32))
        self._arguments = len(starts) - 1, *self.arrays, *rest

    def multiply(self, x: Array, out: Array, add: bool) -> None:
        call = compiled.beside(__file__, M=x.shape[2])
        call("multiply", *self._arguments, *x.shape[:2], x, out.shape[1], int(add), out)


class NodeMatrix:
    """From this rank's rows of one matrix for each unknown, or of one for all. `own_columns` of the nodes that it acts
    on are this rank's. Collective."""

    def __init__(self, matrices: Sequence[sp.csr_array], comm: Comm, own_columns: int) -> None:
        self.matrices, self.comm = list(matrices), comm
        self._rows, self._columns = matrices[0].shape[0], own_columns
        self.starts = np.r_[0, np.cumsum(comm.allgather(own_columns))]
        starts, columns, values = _merged(self.matrices)
        first, last = self.starts[comm.rank : comm.rank + 2]
        foreign = np.flatnonzero((columns < first) | (columns >= last))
        outside = np.searchsorted(foreign, starts)
        #: The entries in this rank's own columns.
        self.local = _Piece(starts - outside, np.delete(columns, foreign) - first, np.delete(values, foreign, 0))
        ghosts, numbers = np.unique(columns[foreign], return_inverse=True)
        rim = np.flatnonzero(np.diff(outside))
        self._remote = _Piece(np.r_[0, outside[rim + 1]], numbers, values[foreign], rim)
        wanted = np.split(ghosts, np.searchsorted(ghosts, self.starts[1:-1]))
        self._sources = {rank: len(nodes) for rank, nodes in enumerate(wanted) if len(nodes)}
        self._sinks = {rank: nodes - first for rank, nodes in enumerate(comm.alltoall(wanted)) if len(nodes)}

    def apply(self, x: Array, out: Array, add: bool = False) -> Array:
        """`x` is an array (nodes, unknowns), or a stack of them."""
        stack, result = (np.ascontiguousarray(a if a.ndim == 3 else a[None]) for a in (x, out))
        assert out.flags.c_contiguous and len(self.matrices) in (1, x.shape[-1]) and x.dtype == out.dtype == float
        assert stack.shape[1] == self._columns and result.shape == (len(stack), self._rows, stack.shape[2])
        with self.adding_remote(lambda nodes: np.take(stack, nodes, 1), result):
            self.local.multiply(stack, result, add)
        return out

    @contextmanager
    def adding_remote(self, at: Callable[[Index], Array], out: Array) -> Iterator[None]:
        """Ends by adding the product with other ranks' nodes to the stack `out`; `at` gives the stack at some of this
        rank's. That takes one message for each neighbour, which travels while the block does the local part."""
        sent = {rank: at(nodes) for rank, nodes in self._sinks.items()}
        fetched = {rank: np.empty((len(out), count, out.shape[2])) for rank, count in self._sources.items()}
        requests = [self.comm.Irecv(values, rank, 7) for rank, values in fetched.items()]
        requests += [self.comm.Isend(values, rank, 7) for rank, values in sent.items()]
        yield
        if requests:
            MPI.Request.Waitall(requests)
        if fetched:
            self._remote.multiply(np.concatenate(list(fetched.values()), 1), out, add=True)

    def each(self, unknowns: int) -> list[sp.csr_array]:
        return self.matrices * (unknowns // len(self.matrices))

    def rows(self, unknowns: int) -> sp.csr_array:
        """This rank's rows of the matrix that acts on flattened arrays."""
        m, (rows, columns) = unknowns, self.matrices[0].shape
        apart = [
            sp.csr_array((a.data, a.indices * m + i, a.indptr), (rows, columns * m)) for i, a in enumerate(self.each(m))
        ]
        return sp.vstack(apart, "csr")[np.arange(rows * m).reshape(m, rows).T.ravel()]


def _merged(matrices: list[sp.csr_array]) -> tuple[Index, Index, Array]:
    """One pattern for all the matrices, and their values on it side by side."""
    for matrix in matrices:
        matrix.sum_duplicates()
    first = matrices[0]
    if all(np.array_equal(x.indptr, first.indptr) and np.array_equal(x.indices, first.indices) for x in matrices[1:]):
        return first.indptr, first.indices, np.stack([x.data for x in matrices], -1)
    pattern = sp.csr_array(sum(map(abs, matrices[1:]), abs(first)))
    rows = np.repeat(np.arange(first.shape[0]), np.diff(pattern.indptr))
    values = [x[rows, pattern.indices] if len(rows) else np.zeros(0) for x in matrices]
    return pattern.indptr, pattern.indices, np.stack(values, -1)


def summed_rows(comm: Comm, matrix: sp.sparray, own: slice) -> sp.csr_array:
    """This rank's rows, `own`, of the sum of all ranks' matrices."""
    rows = sp.csr_array(matrix)
    if comm.size == 1:
        return rows
    pieces = comm.alltoall([piece if (piece := rows[theirs]).nnz else None for theirs in comm.allgather(own)])
    nothing = sp.csr_array((own.stop - own.start, rows.shape[1]))
    return sp.csr_array(sum((piece for piece in pieces if piece is not None), nothing))


def to_petsc(rows: sp.csr_array, comm: Comm = MPI.COMM_SELF) -> Any:
    """A square PETSc matrix from this rank's rows."""
    rows.sort_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None),) * 2, csr=csr, comm=comm)


def across(matrix: sp.csr_array, stack: Array, onto: Array | None = None) -> Array:
    """A matrix on this rank alone, applied to each slice; the result is added to `onto` if that is given."""
    out = np.empty((len(stack), matrix.shape[0], stack.shape[2])) if onto is None else onto
    assert matrix.format == "csr" and matrix.shape[1] == stack.shape[1]
    assert out.shape == (len(stack), matrix.shape[0], stack.shape[2])
    piece = _Piece(matrix.indptr, matrix.indices, matrix.data[:, None])
    piece.multiply(np.ascontiguousarray(stack, float), out, onto is not None)
    return out
