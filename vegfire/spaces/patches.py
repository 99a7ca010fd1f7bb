"""Which zones the land around each node lies in."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array, Index, Mask, rounded
from vegfire.geometry.nodes import TensorNodes, lobatto
from vegfire.geometry.zones import Zones
from vegfire.parallel import collectively
from vegfire.problem.edges import Edges
from vegfire.spaces.elements import ElementSpace
from vegfire.spaces.space import Space
from vegfire.stack import firedrake as fd

#: A node's land is tried at so many points each way, by dimension: first to find the edges, and then on those.
GLANCE, CLOSE_LOOK = {1: 64, 2: 4}, {1: 4096, 2: 24}
#: A cell lies in one zone if its corners do, once they are drawn this share of the way towards its middle. That allows
#: for a fence that the mesh has straightened.
DRAWN_IN = 0.15
#: A patch with less of its node's land than this is left out.
NEGLIGIBLE = 2e-4
#: So many points are labelled at once.
BATCH = 2**20

#: Gives each point one number for its zones.
Coder = Callable[[Array], Index]


@dataclass(frozen=True, eq=False)
class Patches:
    """The parts of this rank's nodes' land that lie in one zone of each of some divisions. Each has its node, its share
    of that, and its `labels`. They are in the order of the nodes, and then the largest first."""

    nodes: Index
    shares: Array
    labels: Index

    @staticmethod
    def on(space: Space, zonings: Sequence[Zones]) -> Patches:
        """The same on any number of ranks. Collective."""
        return space.cache.built((Patches, *map(id, zonings)), lambda: (_found(space, zonings), zonings))[0]

    @cached_property
    def is_on_edge(self) -> Mask:
        return np.bincount(self.nodes)[self.nodes] > 1

    @cached_property
    def edges(self) -> Edges:
        return Edges(self.nodes[self.is_on_edge], self.shares[self.is_on_edge])

    def means(self, values: Array) -> Array:
        """At the nodes, of values in the patches."""
        return np.asarray(self._averaging @ values)

    @cached_property
    def _averaging(self) -> sp.csr_array:
        return sp.csr_array((self.shares, (self.nodes, np.arange(len(self.nodes)))))


def _found(space: Space, zonings: Sequence[Zones]) -> Patches:
    counts, count = [len(x.names) for x in zonings], len(space.own)
    if max(counts) == 1:
        return Patches(np.arange(count), np.ones(count), np.zeros((count, len(counts)), np.intp))

    def coder(points: Array) -> Index:
        parts = np.array_split(points, 1 + len(points) // BATCH)
        return np.concatenate([np.ravel_multi_index([x.labels(part) for x in zonings], counts) for part in parts])

    exact, left = np.zeros((0, 3)), np.arange(count)
    if isinstance(space, ElementSpace) and not isinstance(space.nodes, TensorNodes):
        exact, left = _by_cells(space, coder)
    boxes, dimension = _surroundings(space), space.domain.dimension

    def sampled() -> Array:
        rough = _sampled(space, boxes, left, GLANCE[dimension], coder)
        is_mixed = rough[:, 2] < 1
        mixed = np.unique(rough[is_mixed, 0]).astype(np.intp)
        return np.r_[exact, rough[~is_mixed], _sampled(space, boxes, mixed, CLOSE_LOOK[dimension], coder)]

    found = collectively(space.comm, sampled)
    found = found[found[:, 2] > NEGLIGIBLE]
    nodes, codes, shares = found[np.lexsort((found[:, 1], -found[:, 2], found[:, 0]))].T
    nodes = nodes.astype(np.intp)
    labels = np.stack(np.unravel_index(codes.astype(np.intp), counts), -1)
    return Patches(nodes, shares / np.bincount(nodes, shares)[nodes], labels)


def _surroundings(space: Space) -> tuple[Array, Array]:
    """The lowest corner and the sides of a box for each own node, with its share of the area. Those of tensor nodes
    tile the land, and end where the cells do or are halved there."""
    nodes = space.nodes
    if not isinstance(nodes, TensorNodes):
        sides = np.tile(rounded(np.sqrt(space.weights * space.domain.area))[:, None], 2)
        return rounded(space.points) - sides / 2, sides
    legendre = np.polynomial.Legendre.basis(nodes.degree)(2 * lobatto(nodes.degree) - 1)
    ends = np.cumsum(legendre**-2.0)[:-1] / (nodes.degree * (nodes.degree + 1))
    places, corners = np.unravel_index(space.own, [len(x) for x in nodes.axes], order="F"), []
    for place, length, cells, wraps in zip(places, nodes.size, nodes.cells, nodes.periodic, strict=True):
        bounds = np.r_[-ends[0] * wraps, np.add.outer(np.arange(cells), ends).ravel(), cells] / cells
        corners.append(length * (bounds[[place, place + 1]] - 0.5))
    low, high = np.stack(corners, -1)
    return low, high - low


def _sampled(space: Space, boxes: tuple[Array, Array], which: Index, each_way: int, coder: Coder) -> Array:
    """Rows of a node, a code and its share. Points beyond the land do not count."""
    steps = [(np.arange(each_way) + 0.5) / each_way] * space.domain.dimension
    offsets = np.stack([x.ravel() for x in np.meshgrid(*steps)], -1)
    points = (boxes[0][which, None] + boxes[1][which, None] * offsets).reshape(-1, len(steps))
    owners = which.repeat(len(offsets))
    if isinstance(space.nodes, TensorNodes):
        points = space.nodes.wrapped(points)
    else:
        is_inside = space.domain.contains(points)
        lost = np.setdiff1d(which, owners[is_inside])
        points, owners = np.r_[points[is_inside], space.points[lost]], np.r_[owners[is_inside], lost]
    codes = coder(points)
    keys, counts = np.unique(owners * (width := codes.max(initial=0) + 1) + codes, return_counts=True)
    return np.c_[keys // width, keys % width, counts / np.bincount(owners)[keys // width]]


def _by_cells(space: ElementSpace, coder: Coder) -> tuple[Array, Index]:
    """Such rows for the nodes whose cells each lie in one zone, which are exact; and the other nodes."""
    mesh = space.scalars.mesh()
    constants = fd.FunctionSpace(mesh, "DG", 0)
    owned = mesh.cell_set.size
    corners = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values[:owned]]
    middles = corners.mean(1, keepdims=True)
    tried = np.concatenate([corners, (corners + np.roll(corners, 1, 1)) / 2, middles], 1)
    points = rounded(tried + DRAWN_IN * (middles - tried))
    codes = collectively(space.comm, lambda: coder(points.reshape(-1, 2))).reshape(points.shape[:2])
    codes, indicator, rows = np.where(np.ptp(codes, axis=1), -1, codes[:, 0]), fd.Function(constants), []
    for code in np.unique(np.concatenate(space.comm.allgather(np.unique(codes)))):
        indicator.dat.data[constants.cell_node_map().values[:owned, 0]] = codes == code
        shares = rounded(space.lumped(indicator * fd.TestFunction(space.scalars) * space.lumped_measure))
        nodes = np.flatnonzero(shares > NEGLIGIBLE)
        rows.append(np.c_[nodes, np.full(len(nodes), code), shares[nodes]])
    found = np.concatenate(rows)
    left = found[found[:, 1] < 0, 0].astype(np.intp)
    return found[~np.isin(found[:, 0], left)], left
