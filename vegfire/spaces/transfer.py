"""Evaluating a field of one mesh at other points, whether or not that mesh is split over ranks."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array
from vegfire.linear.halo import Halo
from vegfire.linear.matrices import apply_to_each, compressed
from vegfire.spaces.distribution import Distribution


class Transfer:
    """`matrix` has a row for each of this rank's points, and its columns are the source's nodes in stored order.

    It acts on a field (nodes,) or (nodes, unknowns), or on a stack of the latter. All is collective over the source.
    """

    def __init__(self, matrix: sp.csr_array, source: Distribution) -> None:
        self._matrix, self._halo = matrix, None
        if source.comm.size > 1:
            self._matrix, reached = compressed(matrix)
            self._halo = Halo(source.comm, source.starts, source.distributed(reached))

    def __matmul__(self, values: Array) -> Array:
        if values.ndim == 3:
            return apply_to_each(self._matrix, self._reached(values))
        return self._matrix @ (values if self._halo is None else self._halo.fetch(values))

    def add(self, stack: Array, onto: Array) -> None:
        apply_to_each(self._matrix, self._reached(stack), onto)

    def transposed(self, values: Array) -> Array:
        """The transpose times values at the points. A whole source gets the part from this rank's points alone."""
        by_node = values.swapaxes(0, 1) if values.ndim == 3 else values
        sums = self._matrix.T @ by_node.reshape(len(by_node), np.prod(by_node.shape[1:], dtype=int))
        sums = sums.reshape(len(sums), *by_node.shape[1:])
        sums = sums if self._halo is None else self._halo.add_to_owners(sums)
        return np.ascontiguousarray(sums.swapaxes(0, 1)) if values.ndim == 3 else sums

    def _reached(self, stack: Array) -> Array:
        if self._halo is None or not len(stack):
            return stack if self._halo is None else np.empty((0, self._halo.count, stack.shape[2]))
        return self._halo.fetch(stack.swapaxes(0, 1)).swapaxes(0, 1)
