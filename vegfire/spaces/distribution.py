"""Which rank owns which node.

There are two numberings. The stored one is that of results, and does not depend on the ranks. The distributed one,
which the columns of matrices use, lists each rank's nodes in turn. On one rank they are the same.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array, Index
from vegfire.linear.halo import Halo, ownership_starts
from vegfire.parallel import Comm, shares
from vegfire.stack import MPI, PETSc


class Distribution:
    """This rank owns the nodes with the rising stored numbers `own`. Collective."""

    def __init__(self, comm: Comm, own: Index) -> None:
        self.comm, self.own, self.starts = comm, own, ownership_starts(comm, len(own))
        self.count = int(self.starts[-1])

    @classmethod
    def whole(cls, count: int) -> Distribution:
        return cls(MPI.COMM_SELF, np.arange(count))

    def distributed(self, stored: Index) -> Index:
        """The distributed numbers of some nodes. Collective."""
        return stored if self.comm.size == 1 else _translated(self._ordering.app2petsc, stored)

    def stored(self, distributed: Index) -> Index:
        """The inverse of `distributed`."""
        return distributed if self.comm.size == 1 else _translated(self._ordering.petsc2app, distributed)

    def renumbered(self, matrix: sp.csr_array) -> sp.csr_array:
        """A matrix with its columns changed from the stored numbering to the distributed one. Collective."""
        if self.comm.size == 1:
            return matrix
        columns = self.distributed(matrix.indices).astype(matrix.indices.dtype)
        return sp.csr_array((matrix.data, columns, matrix.indptr), matrix.shape).sorted_indices()

    def gather(self, values: Array, root: int | None = None) -> Array:
        """Values at all nodes in stored order, on every rank. If a `root` is named, the others get none."""
        if self.comm.size == 1:
            return values
        share = self.to_stored_share(values)
        return np.concatenate(self.comm.allgather(share) if root is None else self.comm.gather(share, root) or [[]])

    @cached_property
    def stored_share(self) -> range:
        """The stored numbers of the nodes that this rank writes to a file."""
        return range(*shares(self.count, self.comm.size)[self.comm.rank : self.comm.rank + 2])

    def to_stored_share(self, values: Array) -> Array:
        """From values at this rank's own nodes, those at its `stored_share`. Collective."""
        return values if self.comm.size == 1 else self._to_share.fetch(values)

    @cached_property
    def _to_share(self) -> Halo:
        share = self.stored_share
        return Halo(self.comm, self.starts, self.distributed(np.arange(share.start, share.stop)))

    @cached_property
    def _ordering(self) -> Any:
        """PETSc's table of both numberings, of which each rank has a part."""
        return PETSc.AO().createMemoryScalable(self.own.astype(PETSc.IntType), comm=self.comm)


def _translated(translate: Callable[[Index], Index], numbers: Index) -> Index:
    distinct, places = np.unique(numbers, return_inverse=True)
    return translate(distinct.astype(PETSc.IntType)).astype(np.intp)[places]
