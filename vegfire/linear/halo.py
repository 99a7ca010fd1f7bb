"""Fetching values at nodes that other ranks own, through PETSc's star forest."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

from vegfire.arrays import Array, Index
from vegfire.parallel import Comm
from vegfire.stack import MPI, PETSc


def ownership_starts(comm: Comm, own_count: int) -> Index:
    """In the distributed numbering, which lists each rank's nodes in turn: where each rank's begin, and the total."""
    return np.r_[0, np.cumsum(comm.allgather(own_count))]


class Halo:
    """The nodes `wanted` by this rank, given in the distributed numbering. Collective.

    Values have the node as their first axis. Whatever follows, such as all times and unknowns, travels in one message.
    """

    def __init__(self, comm: Comm, starts: Index, wanted: Index) -> None:
        self.count, self._own_count = len(wanted), int(np.diff(starts)[comm.rank])
        owners = np.searchsorted(starts, wanted, "right") - 1
        # Halos die with their matrices, whenever Python sees fit. PETSc frees them only when all ranks ask it to.
        PETSc.garbage_cleanup(comm)
        to_all_nodes = _star_forest(comm, self._own_count, owners, wanted - starts[owners])
        is_shared = to_all_nodes.computeDegree() > 0
        #: This rank's nodes that some rank wants. Only these are packed.
        self.shared = np.flatnonzero(is_shared)
        slots, remote_slots = np.cumsum(is_shared) - 1.0, np.empty(len(wanted))
        to_all_nodes.bcastBegin(MPI.DOUBLE, slots, remote_slots, MPI.REPLACE)
        to_all_nodes.bcastEnd(MPI.DOUBLE, slots, remote_slots, MPI.REPLACE)
        to_all_nodes.destroy()
        self._forest = _star_forest(comm, len(self.shared), owners, remote_slots)

    @contextmanager
    def fetching(self, shared_values: Array) -> Iterator[Array]:
        """Sends the values at `shared` while the block runs; the array that it is given is filled when it ends."""
        sent = np.ascontiguousarray(shared_values, float)
        fetched, unit = np.empty((self.count, *sent.shape[1:])), _unit(math.prod(sent.shape[1:]))
        self._forest.bcastBegin(unit, sent, fetched, MPI.REPLACE)
        yield fetched
        self._forest.bcastEnd(unit, sent, fetched, MPI.REPLACE)

    def fetch(self, values: Array) -> Array:
        """From values at this rank's nodes, those at the wanted ones."""
        with self.fetching(values[self.shared]) as fetched:
            return fetched

    def add_to_owners(self, values: Array) -> Array:
        """The transpose of `fetch`: at this rank's nodes, the sum of what all ranks give for them."""
        given, sums = np.ascontiguousarray(values, float), np.zeros((len(self.shared), *values.shape[1:]))
        unit = _unit(math.prod(values.shape[1:]))
        self._forest.reduceBegin(unit, given, sums, MPI.SUM)
        self._forest.reduceEnd(unit, given, sums, MPI.SUM)
        own = np.zeros((self._own_count, *values.shape[1:]))
        own[self.shared] = sums
        return own


def looked_up(comm: Comm, starts: Index, table: Index, numbers: Index) -> Index:
    """Entries of a table of integers, of which each rank has the part from its entry of `starts` on. Collective."""
    if comm.size == 1:
        return table[numbers]
    distinct, places = np.unique(numbers, return_inverse=True)
    return Halo(comm, starts, distinct).fetch(table.astype(float)).astype(np.intp)[places]


def _star_forest(comm: Comm, roots: int, owners: Index, places: np.ndarray) -> Any:
    forest = PETSc.SF().create(comm)
    forest.setGraph(roots, None, np.c_[owners, places].astype(PETSc.IntType))
    return forest


@cache
def _unit(width: int) -> Any:
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()
