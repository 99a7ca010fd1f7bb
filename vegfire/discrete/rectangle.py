"""The finite-element space of a rectangle, without meshing it.

All its cells are alike, and each is a product of two intervals. So Firedrake assembles one interval, and the rest is
repetition. Only a diffusion coefficient that varies in space needs the mesh itself.
"""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp

from vegfire.discrete.domain import Box, Domain
from vegfire.discrete.nodes import Array
from vegfire.discrete.space import Coefficient, ElementSpace, Space
from vegfire.ranks import Comm
from vegfire.stack import MPI


def element_space(domain: Domain, comm: Comm) -> Space:
    """The space of any domain, by the quickest way."""
    if isinstance(domain, Box) and domain.dimension == 2:
        return RectangleSpace(domain, comm)
    return ElementSpace(domain, comm)


class RectangleSpace(Space):
    def __init__(self, domain: Box, comm: Comm) -> None:
        super().__init__(domain, comm)
        assert domain.cells and domain.degree
        self.nodes = domain.nodes
        sides = zip(domain.size, domain.cells, domain.periodic, strict=True)
        (across, self._east), (up, self._north) = (_side(*side, domain.degree) for side in sides)
        self._row, self._column = np.divmod(np.arange(self.own.start, self.own.stop), len(across))
        self.weights = up[self._row] * across[self._column]

    @cached_property
    def _meshed(self) -> ElementSpace:
        return ElementSpace(self.domain, self.comm)

    def stiffness(self, coefficient: Coefficient | None) -> sp.csr_array:
        if coefficient is not None:
            return self._meshed.stiffness(coefficient)
        east, north, width = self._east[self._column], self._north[self._row], self._east.shape[0]
        in_row = east.indices + np.repeat(width * self._row, np.diff(east.indptr))
        in_column = width * north.indices.astype(np.intp) + np.repeat(self._column, np.diff(north.indptr))
        shape = len(self.weights), self.nodes.count
        return sp.csr_array((east.data, in_row, east.indptr), shape) + sp.csr_array(
            (north.data, in_column, north.indptr), shape
        )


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
