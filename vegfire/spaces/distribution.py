"""Which rank owns which node.

There are two numberings. The stored one is that of results, and does not depend on the ranks. The distributed one,
which the columns of matrices use, lists each rank's nodes in turn. On one rank they are the same.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array, Index
from vegfire.linear.halo import Halo, ownership_starts
from vegfire.parallel import Comm, shares
from vegfire.stack import MPI


class Distribution:
    """This rank owns the nodes with the rising stored numbers `own`. Collective."""

    def __init__(self, comm: Comm, own: Index) -> None:
        self.comm, self.own, self.starts = comm, own, ownership_starts(comm, len(own))
        self.count = int(self.starts[-1])
        #: The distributed number of each node, in stored order.
        self.position = own
        if comm.size > 1:
            self.position = np.empty(self.count, np.intp)
            self.position[np.concatenate(comm.allgather(own))] = np.arange(self.count)

    @classmethod
    def whole(cls, count: int) -> Distribution:
        return cls(MPI.COMM_SELF, np.arange(count))

    def followed_by(self, nearest: Index) -> Distribution:
        """That of other nodes, each of which lives where its `nearest` one of these does."""
        first, last = self.starts[self.comm.rank : self.comm.rank + 2]
        return Distribution(
            self.comm, np.flatnonzero((self.position[nearest] >= first) & (self.position[nearest] < last))
        )

    def renumbered(self, matrix: sp.csr_array) -> sp.csr_array:
        """A matrix with its columns changed from the stored numbering to the distributed one."""
        if self.comm.size == 1:
            return matrix
        columns = self.position[matrix.indices].astype(matrix.indices.dtype)
        return sp.csr_array((matrix.data, columns, matrix.indptr), matrix.shape).sorted_indices()

    def gather(self, values: Array) -> Array:
        """Values at all nodes in stored order, on every rank."""
        return values if self.comm.size == 1 else np.concatenate(self.comm.allgather(values))[self.position]

    @cached_property
    def stored_share(self) -> range:
        """The stored numbers of the nodes that this rank writes to a file."""
        return range(*shares(self.count, self.comm.size)[self.comm.rank : self.comm.rank + 2])

    def to_stored_share(self, values: Array) -> Array:
        """From values at this rank's own nodes, those at its `stored_share`. Collective."""
        return values if self.comm.size == 1 else self._to_share.fetch(values)

    @cached_property
    def _to_share(self) -> Halo:
        return Halo(self.comm, self.starts, self.position[self.stored_share.start : self.stored_share.stop])
