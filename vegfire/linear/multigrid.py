"""The preconditioner on meshes finer than the search mesh: multigrid in space, on all times at once.

The search mesh resolves the patterns, so whatever it misses is dominated by diffusion, and yields to a smoother that
solves each node's problem over the whole horizon. No matrix is stored or factorised for any interval.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from vegfire.discrete.diffusion import Diffusion
from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.matrices import NodeMatrix, across
from vegfire.discrete.nodes import Array, Index
from vegfire.linear.operator import Operator
from vegfire.linear.smoother import smooth
from vegfire.ranks import total
from vegfire.stack import PETSc

_TRANSFER = PETSc.Log.Event("GridTransfer")


@dataclass
class Coarsening:
    """A level below the mesh: `sources` are the nodes above whose reaction blocks it borrows."""

    diffusion: Diffusion
    prolong: NodeMatrix
    restrict: NodeMatrix
    sources: Index


class Hierarchy:
    """The levels between a mesh and the search mesh. They depend on the diffusion alone, and so are shared."""

    _known: WeakKeyDictionary[Diffusion, Hierarchy] = WeakKeyDictionary()

    @classmethod
    def between(cls, fine: Discretisation, base: Discretisation) -> Hierarchy:
        if fine.diffusion not in cls._known:
            cls._known[fine.diffusion] = cls(fine, base)
        return cls._known[fine.diffusion]

    def __init__(self, fine: Discretisation, base: Discretisation) -> None:
        comm = fine.comm
        nodes, own, weights, diffusion = fine.space.nodes, fine.space.own, fine.space.weights, fine.diffusion
        self.levels: list[Coarsening] = []
        goal, dimension = base.space.nodes.spacing, nodes.points.shape[1]
        while nodes.count > 2.4**dimension * base.space.nodes.count:
            coarse = nodes.thinned(min(2 * nodes.spacing, 0.75 * goal))
            if coarse.count > 0.8 * nodes.count:
                break
            # A coarse node lives where its nearest fine node does; both are numbered from south to north.
            nearest = nodes.nearest(coarse.points)
            mine = slice(*np.searchsorted(nearest, [own.start, own.stop]).tolist())
            spread = coarse.interpolation(nodes.points[own])
            lumps = total(comm, weights @ spread)
            prolong = NodeMatrix([spread], comm, mine.stop - mine.start)
            collect = sp.csr_array(sp.diags_array(weights) @ spread @ sp.diags_array(1 / lumps))
            restrict = NodeMatrix([collect], comm, mine.stop - mine.start).transposed()
            diffusion = Diffusion(diffusion.matrix.between(restrict, prolong))
            self.levels.append(Coarsening(diffusion, prolong, restrict, nearest[mine] - own.start))
            nodes, own, weights = coarse, mine, lumps[mine]
        self.from_base = base.space.nodes.interpolation(nodes.points[own])
        self.to_base = sp.csr_array((sp.diags_array(weights) @ self.from_base / base.space.weights).T)


class SpaceMultigrid:
    """A V-cycle for `operator`. `bottom` takes this rank's part of a residual on the search mesh, for the intervals
    of its slab, and returns the correction there."""

    def __init__(self, operator: Operator, hierarchy: Hierarchy, bottom: Callable[[Array], Array]) -> None:
        self.hierarchy, self.bottom, self.operators = hierarchy, bottom, [operator]
        for level in hierarchy.levels:
            blocks = np.take(self.operators[-1].blocks, level.sources, axis=1)
            self.operators.append(Operator(level.diffusion, operator.grid, blocks, operator.states))
        self._used = [np.empty(each.shape) for each in self.operators]

    def solve(self, r: Array, z: Array | None = None, depth: int = 0) -> Array:
        operator, used = self.operators[depth], self._used[depth]
        z = np.empty(r.shape) if z is None else z
        smooth(operator, r, None, z)
        np.subtract(r, operator.apply(z, used), out=used)
        if depth < len(self.hierarchy.levels):
            level = self.hierarchy.levels[depth]
            with _TRANSFER:
                coarse = level.restrict.apply(used, np.empty(self.operators[depth + 1].shape))
            correction = self.solve(coarse, None, depth + 1)
            with _TRANSFER:
                level.prolong.apply(correction, z, add=True)
        else:
            across(self.hierarchy.from_base, self.bottom(across(self.hierarchy.to_base, used)), onto=z)
        smooth(operator, r, operator.apply(z, used), z)
        return z
