"""The finite-element space: the weak form of diffusion, assembled by Firedrake.

Elements are mass-lumped (Lobatto points on intervals and quadrilaterals, Kong-Mulder-Veldhuizen points on triangles),
so the reaction terms are needed at the nodes alone. Each rank meshes and assembles only its own strip of cells; no rank
ever builds the whole of a distributed mesh.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from vegfire.discrete.domain import Box, Domain, Land
from vegfire.discrete.matrices import NodeMatrix, summed_rows
from vegfire.discrete.nodes import Array, Index, Nodes, ScatteredNodes, TensorNodes
from vegfire.ranks import Comm, shares, total
from vegfire.stack import MPI
from vegfire.stack import firedrake as fd

Coefficient = Callable[[Array], Array]


class Space:
    """Nodes with weights that sum to 1. This rank owns the nodes `own`, and those rows of every matrix."""

    nodes: Nodes
    weights: Array
    #: The mass matrix over the weights, where it is not the identity.
    mass: sp.csr_array | None = None

    def __init__(self, domain: Domain, comm: Comm) -> None:
        self.domain, self.comm = domain, comm

    @cached_property
    def starts(self) -> Index:
        return shares(self.nodes.count, self.comm.size)

    @property
    def own(self) -> slice:
        return slice(*self.starts[self.comm.rank : self.comm.rank + 2].tolist())

    @property
    def points(self) -> Array:
        return self.nodes.points[self.own]

    @cached_property
    def laplacian(self) -> sp.csr_array:
        return self.stiffness(None)

    def stiffness(self, coefficient: Coefficient | None) -> sp.csr_array:
        """-div(coefficient grad), as the stiffness matrix over the weights."""
        raise NotImplementedError

    @cached_property
    def periodic_derivatives(self) -> list[NodeMatrix]:
        """For each periodic direction, the slope times a cell's width; between cells, the mean of both. Collective."""
        nodes, matrices, step = self.nodes, [], 1e-4  # of a cell, for a central difference
        if isinstance(nodes, TensorNodes):
            for offset in np.diag(step * np.divide(nodes.size, nodes.cells))[list(nodes.periodic)]:
                ahead, behind = (nodes.interpolation(nodes.wrapped(self.points + x)) for x in (offset, -offset))
                matrices.append(NodeMatrix([(ahead - behind) / (2 * step)], self.comm, len(self.weights)))
        return matrices

    def mean(self, values: Array) -> Any:
        return total(self.comm, self.weights @ values)

    def gather(self, values: Array) -> Array:
        """Values at all nodes, on every rank."""
        return values if self.comm.size == 1 else np.concatenate(self.comm.allgather(values))

    def sample(self, values: Array, points: Array) -> Array:
        """A distributed field at a few points, which are the same on every rank."""
        return total(self.comm, self.nodes.interpolation(points)[:, self.own] @ values)


class ElementSpace(Space):
    def __init__(self, domain: Domain, comm: Comm) -> None:
        super().__init__(domain, comm)
        self._patch = _patch(domain, comm.rank, comm.size)
        self._points = np.empty((0, domain.dimension)) if self._patch is None else node_points(self._patch)
        self.nodes = domain.nodes if isinstance(domain, Box) else _merged(domain, comm.allgather(self._points))
        self._numbers = self.nodes.nearest(self._points)
        lumps = np.zeros(0)
        if self._patch is not None:
            lumps = fd.assemble(fd.TestFunction(self._patch) * lumped_measure(self._patch)).dat.data_ro
        self._lumps = total(comm, np.bincount(self._numbers, lumps, self.nodes.count))[self.own]
        self.weights = self._lumps / total(comm, self._lumps.sum())
        # Linear elements on an interval keep their full mass matrix, to reproduce pde2path's numbers mesh for mesh.
        if domain.dimension == 1 and domain.degree == 1:
            self.mass = self._assemble(lambda u, z: u * z * fd.dx)

    def stiffness(self, coefficient: Coefficient | None) -> sp.csr_array:
        def form(u: Any, z: Any) -> Any:
            space = z.function_space()
            density = fd.inner(fd.grad(u), fd.grad(z))
            if coefficient is not None:
                density *= fd.Function(space, val=np.ascontiguousarray(coefficient(self._points)))
            return density * stiffness_measure(space)

        return self._assemble(form)

    def _assemble(self, form: Callable[[Any, Any], Any]) -> sp.csr_array:
        count = self.nodes.count
        matrix = sp.csr_array((count, count))
        if self._patch is not None:
            local = fd.assemble(form(fd.TrialFunction(self._patch), fd.TestFunction(self._patch))).petscmat
            starts, columns, values = local.getValuesCSR()
            rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
            # Lumping cancels most couplings within a rectangular cell.
            kept = abs(values) > 1e-13 * np.maximum.reduceat(abs(values), starts[:-1])[rows]
            numbers = self._numbers.astype(np.int32)
            matrix = sp.csr_array((values[kept], (numbers[rows[kept]], numbers[columns[kept]])), (count, count))
        return sp.csr_array(sp.diags_array(1 / self._lumps) @ summed_rows(self.comm, matrix, self.own))


class PointSpace(Space):
    """A single node, which carries flat states at no cost."""

    def __init__(self, domain: Domain) -> None:
        super().__init__(domain, MPI.COMM_SELF)
        self.nodes, self.weights = ScatteredNodes(np.zeros((1, domain.dimension))), np.ones(1)

    def stiffness(self, coefficient: Coefficient | None) -> sp.csr_array:
        return sp.csr_array((1, 1))


class CoarsenedSpace(Space):
    """The Galerkin restriction of an unstructured space to a subset of its nodes, whole on every rank."""

    def __init__(self, fine: Space, spacing: float) -> None:
        super().__init__(fine.domain, MPI.COMM_SELF)
        self.nodes = fine.nodes.thinned(spacing)
        spread = self.nodes.interpolation(fine.nodes.points)
        collect = (sp.diags_array(fine.weights) @ spread[fine.own]).T
        self.weights = total(fine.comm, collect.sum(1))
        summed = fine.comm.allreduce(sp.csr_array(collect @ (fine.laplacian @ spread)))
        self._couplings = sp.coo_array(summed - sp.diags_array(summed.diagonal()))

    def stiffness(self, coefficient: Coefficient | None) -> sp.csr_array:
        couplings = self._couplings.copy()
        if coefficient is not None:
            values = coefficient(self.points)
            couplings.data *= (values[couplings.row] + values[couplings.col]) / 2
        return sp.csr_array(sp.diags_array(1 / self.weights) @ (couplings - sp.diags_array(couplings.sum(1))))


def lumped_measure(space: Any) -> Any:
    """The quadrature rule whose points are the space's nodes."""
    return fd.dx(scheme="lump", degree=_degree(space))


def stiffness_measure(space: Any) -> Any:
    triangles = space.mesh().ufl_cell() == fd.triangle
    return fd.dx(degree=2 * space.ufl_element().embedded_superdegree - 2) if triangles else lumped_measure(space)


def node_points(space: Any) -> Array:
    mesh = space.mesh()
    vectors = fd.VectorFunctionSpace(mesh, space.ufl_element())
    points = fd.Function(vectors).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    return np.array(points).reshape(-1, mesh.geometric_dimension)


def function_space(domain: Domain, comm: Comm) -> Any:
    """The whole domain's space as Firedrake distributes it. A periodic box is cut open."""
    return _space(domain, *_cells(domain, 0, 1), comm)


def _degree(space: Any) -> int:
    degree = space.ufl_element().degree()
    return int(space.ufl_element().embedded_subdegree if space.mesh().ufl_cell() == fd.triangle else degree)


def _patch(domain: Domain, rank: int, size: int) -> Any:
    vertices, cells = _cells(domain, rank, size)
    return _space(domain, vertices, cells, MPI.COMM_SELF) if len(cells) else None


def _space(domain: Domain, vertices: Array, cells: Index, comm: Comm) -> Any:
    plex = fd.mesh.plex_from_cell_list(domain.dimension, cells.astype(np.int32), vertices, comm)
    mesh = fd.Mesh(plex, reorder=False, comm=comm)
    return fd.FunctionSpace(mesh, "KMV" if cells.shape[1] == 3 else "CG", domain.degree)


def _cells(domain: Domain, rank: int, size: int) -> tuple[Array, Index]:
    """The vertices and cells of one of `size` strips."""
    if isinstance(domain, Land):
        order = np.argsort(domain.vertices[domain.cells, 1].mean(1), kind="stable")
        used, cells = np.unique(domain.cells[np.array_split(order, size)[rank]], return_inverse=True)
        return domain.vertices[used], cells.reshape(-1, domain.cells.shape[1])
    assert domain.cells
    first, last = shares(domain.cells[-1], size)[rank : rank + 2]
    axes = [np.linspace(-x / 2, x / 2, n + 1) for x, n in zip(domain.size, domain.cells, strict=True)]
    axes[-1] = axes[-1][first : last + 1]
    vertices = np.stack([x.ravel() for x in np.meshgrid(*axes)], -1)
    if domain.dimension == 1:
        return vertices, np.arange(last - first)[:, None] + [0, 1]
    row = len(axes[0])
    corners = (np.arange(last - first)[:, None] * row + np.arange(row - 1)).reshape(-1, 1)
    return vertices, corners + np.array([0, row, row + 1, 1])


def _merged(land: Land, patches: list[Array]) -> ScatteredNodes:
    """The patches' nodes without repeats, from south to north."""
    points, extent = np.concatenate(patches), np.ptp(land.vertices, axis=0).max()
    x, y = np.floor((points - land.vertices.min(0)) / extent * 2**27 + 0.318).astype(np.int64).T
    nodes = ScatteredNodes(points[np.unique(y * 2**28 + x, return_index=True)[1]])
    edges, _, counts = land.edges()
    nodes.rim[nodes.nearest(land.vertices[np.unique(edges[counts == 1])])] = True
    return nodes
