"""Time meshes, shared out among ranks as slabs of intervals.

On interval k the unknowns are the states at its end and the costates at its start: each is the value that its own
equation, which runs forward for states and backward for costates, arrives at. Arrays are (own intervals, nodes,
unknowns).
"""

from __future__ import annotations

import itertools
import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from vegfire.arrays import Array, interpolation_matrix
from vegfire.parallel import Comm, joined, shares
from vegfire.stack import MPI

#: Under this value of rho t, discounting is lost in rounding.
FAINT = 1e-8


class TimeMesh:
    """Intervals given by their `inverse_lengths`, each with its `theta`. This rank has those from `first` to `last`."""

    def __init__(self, inverse_lengths: Array, theta: Array, comm: Comm) -> None:
        self.inverse_lengths, self.theta, self.comm = inverse_lengths, theta, comm
        self.starts = shares(len(inverse_lengths), comm.size)
        self.first, self.last = self.starts[comm.rank : comm.rank + 2].tolist()
        self.own = slice(self.first, self.last)
        #: The ranks that hold the neighbouring intervals, if there are any.
        self.earlier, self.later = self._owner(self.first - 1), self._owner(self.last)
        #: Whether this slab has the last interval.
        self.has_end = self.count > 0 and self.later is None

    @classmethod
    def steady(cls, rate: float = 0.0) -> TimeMesh:
        """One implicit step, of infinite length by default."""
        return cls(np.array([rate]), np.ones(1), MPI.COMM_SELF)

    def __len__(self) -> int:
        return len(self.inverse_lengths)

    @property
    def count(self) -> int:
        """Of this slab's intervals."""
        return self.last - self.first

    @cached_property
    def times(self) -> Array:
        return np.r_[0, np.cumsum(1 / self.inverse_lengths)]

    @cached_property
    def spans(self) -> Array:
        """The time that the end of each interval stands for. With its discount factor it sums as `discounted` does."""
        return self.theta / self.inverse_lengths + np.r_[((1 - self.theta) / self.inverse_lengths)[1:], 0]

    def discounted(self, rho: float) -> Array:
        """The integral of exp(-rho t) over each interval."""
        return -np.diff(np.exp(-rho * self.times)) / rho if rho * self.times[-1] > FAINT else np.diff(self.times)

    def delays(self, rho: float) -> Array:
        """The integral of t exp(-rho t) over each interval."""
        z = rho / self.inverse_lengths
        with np.errstate(all="ignore"):
            centres = np.where(z > FAINT**0.5, 1 / z - 1 / np.expm1(z), 0.5)
        return self.discounted(rho) * (self.times[:-1] + centres / self.inverse_lengths)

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

    def gather(self, z: NDArray[Any]) -> NDArray[Any]:
        """All intervals, on every rank."""
        return joined(self.comm, z)


class Combination:
    """Linear combinations of a time mesh's slices. Each rank gets an even share of the rows of every matrix, and
    fetches only the slices that those need. Rows of two terms round alike on any number of ranks."""

    def __init__(self, time_mesh: TimeMesh, *matrices: Array | sp.csr_array) -> None:
        self._comm, rank, given = time_mesh.comm, time_mesh.comm.rank, list(map(sp.csr_array, matrices))
        parts = itertools.pairwise(shares(given[0].shape[0], time_mesh.comm.size))
        rows = [sp.vstack([x[a:b] for x in given], "csr") for a, b in parts]
        wanted = [np.unique(share.nonzero()[1]) for share in rows]
        own = [k[(k >= time_mesh.first) & (k < time_mesh.last)] - time_mesh.first for k in wanted]
        edges = itertools.pairwise(np.searchsorted(wanted[rank], time_mesh.starts).tolist())
        self._sources = {r: slice(a, b) for r, (a, b) in enumerate(edges) if b > a and r != rank}
        self._sinks = {r: k for r, k in enumerate(own) if len(k) and r != rank}
        self._shape, mine = (len(given), rows[rank].shape[0] // len(given)), rows[rank]
        kind: Any = sp.csr_array if max(np.diff(x.indptr).max() for x in given) <= 2 else sp.csr_array.toarray
        self._local = kind(mine[:, time_mesh.own])
        self._remote = {r: kind(mine[:, wanted[rank][k]]) for r, k in self._sources.items()}

    def __call__(self, z: Array) -> Array:
        """matrix @ z for each matrix."""
        fetched = {r: np.empty((k.stop - k.start, *z.shape[1:])) for r, k in self._sources.items()}
        sent = {r: np.take(z, k, 0) for r, k in self._sinks.items()}
        requests = [self._comm.Irecv(slices, r, 2) for r, slices in fetched.items()]
        requests += [self._comm.Isend(slices, r, 2) for r, slices in sent.items()]
        width = math.prod(z.shape[1:])
        result = self._local @ z.reshape(len(z), width)
        MPI.Request.Waitall(requests)
        for r, slices in fetched.items():
            result += self._remote[r] @ slices.reshape(len(slices), width)
        return np.reshape(result, (*self._shape, *z.shape[1:]))


def time_interpolation(times: Array, at: Array) -> Array:
    """The matrix of linear interpolation from `times` to `at`, constant beyond the ends."""
    return interpolation_matrix(times, at).toarray()
