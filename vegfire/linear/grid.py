"""Time grids, shared out among ranks as slabs of intervals.

On interval k the unknowns are the states at its end and the costates at its start: each is the value that its own
equation, which runs forward for states and backward for costates, arrives at. Arrays are (own intervals, nodes,
unknowns).
"""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np

from vegfire.discrete.nodes import Array
from vegfire.ranks import Comm, shares
from vegfire.stack import MPI


class TimeGrid:
    """Intervals with the inverse lengths `rates`. The reaction is taken at theta * arrival + (1 - theta) *
    departure."""

    def __init__(self, rates: Array, theta: Array, comm: Comm) -> None:
        self.rates, self.theta, self.comm = rates, theta, comm
        self.starts = shares(len(rates), comm.size)
        self.first, self.last = self.starts[comm.rank : comm.rank + 2].tolist()
        self.own = slice(self.first, self.last)
        #: The ranks that hold the neighbouring intervals, if there are any.
        self.earlier, self.later = self._owner(self.first - 1), self._owner(self.last)

    @classmethod
    def steady(cls, rate: float = 0.0) -> TimeGrid:
        """One implicit step, of infinite length by default."""
        return cls(np.array([rate]), np.ones(1), MPI.COMM_SELF)

    def __len__(self) -> int:
        return len(self.rates)

    @property
    def count(self) -> int:
        return self.last - self.first

    @cached_property
    def times(self) -> Array:
        return np.r_[0, np.cumsum(1 / self.rates)]

    def _owner(self, interval: int) -> int | None:
        inside = 0 <= interval < len(self) and self.count > 0
        return int(np.searchsorted(self.starts, interval, "right")) - 1 if inside else None

    def neighbours(self, z: Array, earlier: Array, later: Array) -> None:
        """Overwrites `earlier` and `later` with the slices next to this slab, where other ranks hold them."""
        requests = []
        for rank, mine, theirs in ((self.earlier, 0, earlier), (self.later, -1, later)):
            if rank is not None:
                requests += [self.comm.Irecv(theirs, rank, 1), self.comm.Isend(z[mine], rank, 1)]
        MPI.Request.Waitall(requests)

    def combine(self, matrix: Array, z: Array) -> Array:
        """This rank's even share of the rows of matrix @ z, fetching only the slices that it needs."""
        rank, size = self.comm.rank, self.comm.size
        if size == 1:
            return np.tensordot(matrix, z, 1)
        rows = shares(len(matrix), size)
        wanted = [np.flatnonzero(matrix[a:b].any(0)) for a, b in itertools.pairwise(rows)]
        sent = [z[k[(k >= self.first) & (k < self.last)] - self.first] for k in wanted]
        fetched = np.empty((len(wanted[rank]), *z.shape[1:]))
        edges = np.searchsorted(wanted[rank], self.starts)
        requests = [self.comm.Irecv(fetched[a:b], r, 2) for r, (a, b) in enumerate(itertools.pairwise(edges)) if b > a]
        MPI.Request.Waitall(requests + [self.comm.Isend(block, r, 2) for r, block in enumerate(sent) if len(block)])
        return np.tensordot(matrix[rows[rank] : rows[rank + 1], wanted[rank]], fetched, 1)

    def gather(self, z: Array) -> Array:
        """All intervals, on every rank."""
        return z if self.comm.size == 1 else np.concatenate(self.comm.allgather(z))


def hats(times: Array, at: Array) -> Array:
    """The matrix of linear interpolation from `times` to `at`, constant beyond the ends."""
    return np.array([np.interp(at, times, unit) for unit in np.eye(len(times))]).T
