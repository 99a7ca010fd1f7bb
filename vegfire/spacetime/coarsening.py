"""The intermediate meshes of multigrid in space, with Galerkin's restriction of the stiffness on each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array, Index
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.geometry.nodes import Nodes, ScatteredNodes
from vegfire.linear.matrices import NodeMatrix, galerkin
from vegfire.linear.stiffness import Mass, Stiffness
from vegfire.parallel import joined
from vegfire.spaces.distribution import Distribution
from vegfire.spaces.space import Space

#: Coarsening stops once the spacing is within this factor of the search level's, which the smoother can bridge.
LAST_RATIO = 2.4
#: No intermediate mesh is wider than this share of the search level's spacing, since its elements are only linear.
WIDEST = 0.75
#: Nor is one worth having if it keeps more than this share of the nodes.
LEAST_THINNING = 0.8


@dataclass(frozen=True)
class Grid:
    """This rank's part of one mesh."""

    nodes: Nodes
    distribution: Distribution
    weights: Array
    stiffness: Stiffness

    @classmethod
    def of(cls, level: SemiDiscreteSystem) -> Grid:
        return cls(level.space.nodes, level.space.distribution, level.space.weights, level.stiffness)


@dataclass(frozen=True)
class Coarsening:
    """The `grid` below another. Each of its nodes borrows the reaction's block from the node `sources` above."""

    grid: Grid
    prolong: NodeMatrix
    restrict: NodeMatrix
    sources: Index


class GridSequence:
    """The `coarsenings` from a level down towards the search level, and the transfers from the last to that one."""

    def __init__(self, level: SemiDiscreteSystem, search: Space) -> None:
        grid = Grid.of(level)
        #: Whether nodes on the boundary have terms whose weight depends on the mesh, so that no grid can borrow them.
        self.has_sides = level.structure.is_open
        self.coarsenings: list[Coarsening] = []
        while grid.nodes.count > LAST_RATIO**level.dimension * search.nodes.count:
            nodes = grid.nodes.thinned(min(2 * grid.nodes.spacing, WIDEST * search.nodes.spacing))
            if nodes.count > LEAST_THINNING * grid.nodes.count:
                break
            self.coarsenings.append(coarsened(grid, nodes))
            grid = self.coarsenings[-1].grid
        self.from_search = search.at(grid.nodes.points_of(grid.distribution.own))
        self._weights = grid.weights[:, None], search.weights[:, None]

    @classmethod
    def between(cls, level: SemiDiscreteSystem, search: SemiDiscreteSystem) -> GridSequence:
        """It depends on the stiffness alone, and so is built once for all that share that."""
        return level.stiffness.cache.built((cls, search.space), lambda: cls(level, search.space))

    def to_search(self, residual: Array) -> Array:
        """If the search level is whole, this is only the part from this rank's nodes."""
        return self.from_search.transposed(self._weights[0] * residual) / self._weights[1]


def averaged(fine: Grid) -> Coarsening:
    """The step from a grid of few nodes to a single one, which carries the mean and lives on the first rank."""
    comm, count = fine.distribution.comm, len(fine.weights)
    own, weights = int(comm.rank == 0), joined(comm, fine.weights)
    stiffness = Stiffness([sp.csr_array((own, 1))] * len(fine.stiffness.matrices), Mass(comm, own))
    return Coarsening(
        Grid(ScatteredNodes(fine.nodes.points[:1]), Distribution(comm, np.arange(own)), np.ones(own), stiffness),
        NodeMatrix([sp.csr_array(np.ones((count, 1)))], comm, own),
        NodeMatrix([sp.csr_array(np.tile(weights, (own, 1)))], comm, count),
        np.zeros(own, np.intp),
    )


def coarsened(fine: Grid, nodes: Nodes) -> Coarsening:
    """The step to these nodes, each of which lives where its nearest fine node does."""
    comm, own = fine.distribution.comm, fine.distribution.own
    prolong = nodes.interpolation(fine.nodes.points_of(own))
    near = np.unique(prolong.indices)
    nearest = fine.nodes.nearest(nodes.points_of(near))
    is_own = np.isin(nearest, own)
    owners = Distribution(comm, near[is_own])
    prolong, distinct = owners.renumbered(prolong), {id(matrix): matrix for matrix in fine.stiffness.matrices}
    products, sums = galerkin(prolong, fine.weights, list(distinct.values()), comm, len(owners.own))
    averaging = sp.diags_array(1 / (weights := sums.sum(1)))
    below = {key: averaging @ matrix for key, matrix in zip(distinct, products, strict=True)}
    stiffness = Stiffness([below[id(matrix)] for matrix in fine.stiffness.matrices], Mass(comm, len(weights)))
    return Coarsening(
        Grid(nodes, owners, weights, stiffness),
        NodeMatrix([prolong], comm, len(weights)),
        NodeMatrix([averaging @ sums], comm, len(fine.weights)),
        np.searchsorted(own, nearest[is_own]),
    )
