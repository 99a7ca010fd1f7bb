"""Which rank owns which node.

There are two numberings. The stored one is that of results, and does not depend on the ranks. The distributed one,
which the columns of matrices use, lists each rank's nodes in turn. On one rank they are the same.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array, Index
from vegfire.linear.halo import Halo, looked_up, ownership_starts
from vegfire.parallel import Comm, joined, shares
from vegfire.stack import MPI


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
        if self.comm.size == 1:
            return stored
        return looked_up(self.comm, shares(self.count, self.comm.size), self._share_numbers, stored)

    def stored(self, distributed: Index) -> Index:
        """The inverse of `distributed`."""
        return distributed if self.comm.size == 1 else looked_up(self.comm, self.starts, self.own, distributed)

    def fetched(self, values: Array, stored: Index) -> Array:
        """From values at this rank's own nodes, those at any others. Collective."""
        if self.comm.size == 1:
            return values[stored]
        distinct, places = np.unique(stored, return_inverse=True)
        return Halo(self.comm, self.starts, self.distributed(distinct)).fetch(values)[places]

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
        return joined(self.comm, share) if root is None else np.concatenate(self.comm.gather(share, root) or [[]])

    @cached_property
    def stored_share(self) -> range:
        """The stored numbers of the nodes that this rank writes to a file."""
        return range(*shares(self.count, self.comm.size)[self.comm.rank : self.comm.rank + 2])

    def to_stored_share(self, values: Array) -> Array:
        """From values at this rank's own nodes, those at its `stored_share`. Collective."""
        return values if self.comm.size == 1 else self._to_share.fetch(values)

    @cached_property
    def _to_share(self) -> Halo:
        return Halo(self.comm, self.starts, self._share_numbers)

    @cached_property
    def _share_numbers(self) -> Index:
        """The distributed numbers of this rank's `stored_share`."""
        to_writers = Halo(self.comm, shares(self.count, self.comm.size), self.own)
        return to_writers.add_to_owners(self.starts[self.comm.rank] + np.arange(len(self.own))).astype(np.intp)
