"""The constant matrices of a semi-discrete system. Each row is divided by its node's lumped mass."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array, Cache
from vegfire.linear.halo import ownership_starts
from vegfire.linear.matrices import NodeMatrix, Numbering
from vegfire.parallel import Comm

#: The smoother's diagonal is this share of each row's absolute sum. For the five-point stencil that is Jacobi's method
#: with its best damping, 4/5.
SMOOTHING_WEIGHT = 0.625


class Mass:
    """The mass matrix of `count` own nodes: the identity if it is lumped, else given by its rows. Collective."""

    def __init__(self, comm: Comm, count: int, consistent: sp.csr_array | None = None) -> None:
        self.comm, self.count, self.starts = comm, count, ownership_starts(comm, count)
        self._matrix = None if consistent is None else NodeMatrix([consistent], comm, count)

    @property
    def lumped(self) -> bool:
        return self._matrix is None

    def __matmul__(self, x: Array) -> Array:
        """The product with an array (nodes, unknowns) or a stack of them; x itself if the mass is lumped."""
        return x if self._matrix is None else self._matrix.apply(x, np.empty(x.shape))

    def rows(self, unknowns: int = 1) -> sp.csr_array:
        """This rank's rows of the matrix that acts on flattened arrays."""
        if self._matrix is not None:
            return self._matrix.rows(unknowns)
        first, width = (unknowns * self.starts[[self.comm.rank, -1]]).tolist()
        return sp.eye_array(unknowns * self.count, width, k=first, format="csr")


class Stiffness(NodeMatrix):
    """A constant transport operator, such as -div(D grad), with one matrix for each unknown. Collective."""

    def __init__(self, matrices: list[sp.csr_array], mass: Mass, stored: Numbering = np.asarray) -> None:
        super().__init__(matrices, mass.comm, mass.count, stored)
        self.mass, self.cache = mass, Cache()

    @cached_property
    def row_sums(self) -> Array:
        """Its product with a constant field, which only a drift leaves other than zero."""
        return np.stack([matrix.sum(1) for matrix in self.matrices], -1)

    @cached_property
    def smoothing_diagonal(self) -> Array:
        """What stands in for the matrix in a smoother, as an array (nodes, unknowns)."""
        return SMOOTHING_WEIGHT * np.stack([abs(matrix).sum(1) for matrix in self.matrices], -1)
