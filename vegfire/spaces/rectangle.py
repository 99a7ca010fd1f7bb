"""A shortcut to the space of a rectangle with constant diffusion, which spares the time to mesh it.

All its cells are alike, and each is a product of two intervals. So Firedrake assembles one interval, and the rest is
repetition. PETSc's DMDA divides the grid of nodes among the ranks.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array, Index
from vegfire.geometry.domain import Box
from vegfire.parallel import Comm
from vegfire.spaces.distribution import Distribution
from vegfire.spaces.elements import ElementSpace
from vegfire.spaces.space import Coefficient, Space
from vegfire.stack import MPI, PETSc


class RectangleSpace(Space):
    def __init__(self, domain: Box, comm: Comm) -> None:
        assert domain.cells and domain.degree
        sides = zip(domain.size, domain.cells, domain.periodic, strict=True)
        (across, self._east), (up, self._north) = (_side(*side, domain.degree) for side in sides)
        own = _own_block(len(across), len(up), comm)
        self._row, self._column = np.divmod(own, len(across))
        super().__init__(domain, domain.nodes, Distribution(comm, own), up[self._row] * across[self._column])

    def stiffness(self, coefficient: Coefficient | None) -> sp.csr_array:
        assert coefficient is None, "a coefficient that varies needs an ElementSpace"
        east, north, width = self._east[self._column], self._north[self._row], self._east.shape[0]
        in_row = east.indices + np.repeat(width * self._row, np.diff(east.indptr))
        in_column = width * north.indices.astype(np.intp) + np.repeat(self._column, np.diff(north.indptr))
        shape = len(self.own), self.nodes.count
        along_rows = sp.csr_array((east.data, in_row, east.indptr), shape)
        return self.distribution.renumbered(along_rows + sp.csr_array((north.data, in_column, north.indptr), shape))


def _own_block(width: int, height: int, comm: Comm) -> Index:
    """The stored numbers of this rank's nodes."""
    if comm.size == 1:
        return np.arange(width * height)
    # Left to itself DMDA may cut a narrow grid too often across. And two ranks do best with halves of whole rows, which
    # are nearly what they write to files.
    in_rows, in_columns = (1, comm.size), (comm.size, 1)
    cuts = (
        None if 2 < comm.size <= min(width, height) else in_rows if height >= max(comm.size, width / 2) else in_columns
    )
    grid = PETSc.DMDA().create(sizes=(width, height), proc_sizes=cuts, stencil_width=0, comm=comm)
    columns, rows = (np.arange(*ends) for ends in grid.getRanges())
    grid.destroy()
    return np.add.outer(width * rows, columns).ravel()


def _side(length: float, cells: int, periodic: bool, degree: int) -> tuple[Array, sp.csr_array]:
    """The weights and the Laplacian along one side."""
    lumps, stiffness = _unit_cell(degree)
    count = cells * degree + (not periodic)
    nodes = (degree * np.arange(cells)[:, None] + np.arange(degree + 1)) % count
    weights = np.bincount(nodes.ravel(), np.tile(lumps, cells))
    rows, columns = np.repeat(nodes, degree + 1, 1).ravel(), np.tile(nodes, degree + 1).ravel()
    entries = np.tile(stiffness.ravel(), cells) / weights[rows] * (cells / length) ** 2
    return weights / cells, sp.csr_array((entries, (rows, columns)), (count, count))


@cache
def _unit_cell(degree: int) -> tuple[Array, Array]:
    """The lumped mass and the stiffness of an interval of length 1."""
    space = ElementSpace(Box((1.0,), (1,), degree, (False,)), MPI.COMM_SELF)
    return space.weights, space.weights[:, None] * space.laplacian.toarray()
