"""The space of any domain, meshed and assembled by Firedrake."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array, Index
from vegfire.errors import InputError
from vegfire.geometry.domain import Box, Domain, UnstructuredMesh
from vegfire.geometry.nodes import Nodes, ScatteredNodes, sorting_keys
from vegfire.linear.halo import looked_up
from vegfire.linear.matrices import from_petsc, row_of_each_entry
from vegfire.linear.stiffness import Mass
from vegfire.parallel import Comm, largest, total
from vegfire.problem.hamiltonian import Measures
from vegfire.spaces.distribution import Distribution
from vegfire.spaces.plex import function_space, node_points
from vegfire.spaces.space import Coefficient, Space
from vegfire.stack import firedrake as fd

#: Lumping cancels most couplings within a rectangular cell. An entry under this share of its row's largest is one.
CANCELLED = 1e-13


class ElementSpace(Space):
    """`scalars` is the Firedrake space. This rank's i-th own node is its `in_firedrake[i]`-th there.

    Linear elements on an interval keep their full mass matrix unless it must be `lumped`, to reproduce pde2path's
    numbers mesh for mesh.
    """

    def __init__(self, domain: Domain, comm: Comm, lumped: bool = False) -> None:
        self.has_consistent_mass = domain.dimension == domain.degree == 1 and not lumped
        self.scalars = function_space(domain, comm)
        self._firedrake_points = node_points(self.scalars)
        nodes, numbers = _numbered(domain, self._firedrake_points, comm)
        self.in_firedrake = np.argsort(numbers)
        owners = Distribution(comm, numbers[self.in_firedrake])
        #: The rule whose points are the nodes.
        self.lumped_measure = fd.dx(domain=self.scalars.mesh(), scheme="lump", degree=domain.degree)
        #: Each own node's share of the area, in the model's units.
        self.lumps = fd.assemble(fd.TestFunction(self.scalars) * self.lumped_measure).dat.data_ro[self.in_firedrake]
        super().__init__(domain, nodes, owners, self.lumps / total(comm, self.lumps.sum()))

    @property
    def cell_measure(self) -> Any:
        """For terms with derivatives: the lumped rule where that is accurate enough, and else Gauss's."""
        is_triangular = isinstance(self.domain, UnstructuredMesh) and self.domain.triangular
        if is_triangular or self.has_consistent_mass:
            return fd.dx(domain=self.scalars.mesh(), degree=2 * self.scalars.ufl_element().embedded_superdegree - 2)
        return self.lumped_measure

    @property
    def measures(self) -> Measures:
        assert self.domain.degree
        return Measures(self.lumped_measure, self.cell_measure, self.boundary_measure, self.domain.degree)

    def boundary_measure(self, name: str) -> Any:
        tags = self.domain.tags
        if name not in tags:
            raise InputError(f"the domain has no boundary '{name}'; it has {', '.join(tags) or 'none with a name'}")
        return fd.ds(tags[name], domain=self.scalars.mesh(), degree=2 * self.scalars.ufl_element().embedded_superdegree)

    def side_weights(self, name: str) -> Array:
        land = self.domain
        if isinstance(land, Box):
            return super().side_weights(name)
        if not land.side_length(name):  # a short curve may vanish from a coarse mesh
            return np.zeros(len(self.own))
        measure = self.boundary_measure(name) if name in land.tags else fd.ds(domain=self.scalars.mesh())
        weights = self.lumped(fd.TestFunction(self.scalars) * measure)
        return np.where(abs(weights) > CANCELLED**0.5 * largest(self.comm, weights), weights, 0)

    def slopes(self, field: Coefficient) -> Array:
        if isinstance(self.domain, Box):
            return super().slopes(field)
        gradient, test = fd.grad(self.function(np.ravel(field(self.points)))), fd.TestFunction(self.scalars)
        return np.stack([self.lumped(x * test * self.lumped_measure) for x in gradient], -1)

    def function(self, values: Array | float) -> Any:
        """Values at the own nodes, as a Firedrake function."""
        function = fd.Function(self.scalars)
        function.dat.data_wo[self.in_firedrake] = values
        return function

    def lumped(self, form: Any) -> Array:
        """A linear form at the own nodes, divided by their lumps."""
        return fd.assemble(form).dat.data_ro[self.in_firedrake] / self.lumps

    @cached_property
    def mass(self) -> Mass:
        product = fd.TrialFunction(self.scalars) * fd.TestFunction(self.scalars)
        return Mass(self.comm, len(self.own), self.rows(product * fd.dx) if self.has_consistent_mass else None)

    def from_firedrake(self, numbers: Index) -> Index:
        """The distributed numbers of the nodes with these global numbers in Firedrake. Collective."""
        starts, own = self.distribution.starts, np.argsort(self.in_firedrake)
        return looked_up(self.comm, starts, starts[self.comm.rank] + own, numbers)

    def stiffness(self, coefficient: Coefficient | None) -> sp.csr_array:
        density = fd.inner(fd.grad(fd.TrialFunction(self.scalars)), fd.grad(fd.TestFunction(self.scalars)))
        if coefficient is not None:
            field = fd.Function(self.scalars)
            field.dat.data_wo[:] = coefficient(self._firedrake_points)
            density *= field
        return self.rows(density * self.cell_measure)

    def rows(self, form: Any) -> sp.csr_array:
        """This rank's rows of a bilinear form, divided by the lumps."""
        matrix = from_petsc(fd.assemble(form).petscmat)[self.in_firedrake]
        rows, sizes = row_of_each_entry(matrix), abs(matrix.data)
        matrix.data *= (sizes > CANCELLED * np.maximum.reduceat(sizes, matrix.indptr[:-1])[rows]) / self.lumps[rows]
        matrix.eliminate_zeros()
        columns = self.from_firedrake(matrix.indices).astype(matrix.indices.dtype)
        return sp.csr_array((matrix.data, columns, matrix.indptr), matrix.shape).sorted_indices()


def _numbered(domain: Domain, own_points: Array, comm: Comm) -> tuple[Nodes, Index]:
    """All nodes, and the stored numbers of this rank's."""
    if isinstance(domain, Box):
        return domain.nodes, domain.nodes.nearest(own_points)
    parts = comm.allgather(own_points)
    points, first = np.concatenate(parts), sum(map(len, parts[: comm.rank]))
    order = np.argsort(sorting_keys(points, domain.vertices), kind="stable")
    nodes = ScatteredNodes(points[order])
    nodes.rim[nodes.nearest(domain.vertices[np.unique(domain.rim())])] = True
    return nodes, np.argsort(order)[first : first + len(own_points)]
