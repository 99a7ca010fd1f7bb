"""The coarser meshes of multigrid in space, with Galerkin's restriction of the diffusion on each."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from vegfire.discrete.diffusion import Diffusion
from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.matrices import NodeMatrix, summed_rows
from vegfire.discrete.nodes import Array, Index, Nodes
from vegfire.ranks import total


@dataclass
class Coarsening:
    """A level below the mesh: `sources` are the nodes above whose reaction blocks it borrows."""

    diffusion: Diffusion
    prolong: NodeMatrix
    restrict: NodeMatrix
    sources: Index
    own: slice


class Hierarchy:
    """The levels between a mesh and the search mesh. They depend on the diffusion alone, and so are shared."""

    _known: WeakKeyDictionary[Diffusion, Hierarchy] = WeakKeyDictionary()

    @classmethod
    def between(cls, fine: Discretisation, base: Discretisation) -> Hierarchy:
        if fine.diffusion not in cls._known:
            cls._known[fine.diffusion] = cls(fine, base)
        return cls._known[fine.diffusion]

    def __init__(self, fine: Discretisation, base: Discretisation) -> None:
        nodes, own, weights, diffusion = fine.space.nodes, fine.space.own, fine.space.weights, fine.diffusion
        self.levels: list[Coarsening] = []
        goal, dimension = base.space.nodes.spacing, nodes.points.shape[1]
        while nodes.count > 2.4**dimension * base.space.nodes.count:
            coarse = nodes.thinned(min(2 * nodes.spacing, 0.75 * goal))
            if coarse.count > 0.8 * nodes.count:
                break
            level, weights = _coarsen(diffusion, nodes, own, weights, coarse)
            self.levels.append(level)
            nodes, own, diffusion = coarse, level.own, level.diffusion
        self.from_base = base.space.nodes.interpolation(nodes.points[own])
        self.to_base = sp.csr_array((sp.diags_array(weights) @ self.from_base / base.space.weights).T)


def _coarsen(diffusion: Diffusion, nodes: Nodes, own: slice, weights: Array, coarse: Nodes) -> tuple[Coarsening, Array]:
    """The level on the nodes `coarse`, and this rank's weights there."""
    comm, matrices = diffusion.matrix.comm, diffusion.matrix.matrices
    # A coarse node lives where its nearest fine node does; both are numbered from south to north.
    nearest = nodes.nearest(coarse.points)
    mine = slice(*np.searchsorted(nearest, [own.start, own.stop]).tolist())
    reached = np.zeros(nodes.count, bool)
    for indices in (own, *(matrix.indices for matrix in matrices)):
        reached[indices] = True
    numbers, spread_all = np.cumsum(reached) - 1, coarse.interpolation(nodes.points[reached])
    spread = spread_all[numbers[own]]
    lumps = total(comm, weights @ spread)
    collect = sp.csr_array(sp.diags_array(1 / lumps) @ (sp.diags_array(weights) @ spread).T.tocsr())

    def restricted(matrix: sp.csr_array) -> sp.csr_array:
        near = sp.csr_array((matrix.data, numbers[matrix.indices], matrix.indptr), (len(weights), spread_all.shape[0]))
        return summed_rows(comm, collect @ (near @ spread_all), mine)

    distinct = {id(matrix): matrix for matrix in matrices}
    below = {key: restricted(matrix) for key, matrix in distinct.items()}
    placed = sp.csr_array((collect.data, collect.indices + own.start, collect.indptr), (coarse.count, nodes.count))
    level = Coarsening(
        Diffusion.of([below[id(matrix)] for matrix in matrices], None, comm),
        NodeMatrix([spread], comm, mine.stop - mine.start),
        NodeMatrix([summed_rows(comm, placed, mine)], comm, len(weights)),
        nearest[mine] - own.start,
        mine,
    )
    return level, lumps[mine]
