"""The preconditioner on meshes finer than the search mesh: multigrid in space, on all times at once.

The search mesh resolves the patterns, so whatever it misses is dominated by diffusion, and yields to a smoother that
solves each node's problem over the whole horizon. No matrix is stored or factorised for any interval.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from vegfire.discrete.matrices import across
from vegfire.discrete.nodes import Array
from vegfire.linear.hierarchy import Hierarchy
from vegfire.linear.operator import Operator
from vegfire.linear.smoother import smooth
from vegfire.stack import PETSc

_TRANSFER = PETSc.Log.Event("GridTransfer")


class SpaceMultigrid:
    """A V-cycle for `operator`. `bottom` takes this rank's part of a residual on the search mesh, for the intervals
    of its slab, and returns the correction there."""

    def __init__(self, operator: Operator, hierarchy: Hierarchy, bottom: Callable[[Array], Array]) -> None:
        self.hierarchy, self.bottom, self.operators = hierarchy, bottom, [operator]
        for level in hierarchy.levels:
            blocks = np.empty((operator.shape[0], len(level.sources), *operator.blocks.shape[2:]))
            self.operators.append(Operator(level.diffusion, operator.grid, blocks, operator.states))
        self._used = [np.empty(each.shape) for each in self.operators]
        self._corrections = [np.empty((2, *each.shape)) for each in self.operators[1:]]
        self.update()

    def update(self) -> None:
        """Hands the operator's present blocks down to the coarser levels."""
        for level, (above, below) in zip(self.hierarchy.levels, itertools.pairwise(self.operators), strict=True):
            np.take(above.blocks, level.sources, 1, below.blocks, "clip")  # the default mode makes a copy first

    def solve(self, r: Array, z: Array | None = None, depth: int = 0) -> Array:
        operator, used = self.operators[depth], self._used[depth]
        z = np.empty(r.shape) if z is None else z
        smooth(operator, r, None, z)
        np.subtract(r, operator.apply(z, used), out=used)
        if depth < len(self.hierarchy.levels):
            level, (coarse, correction) = self.hierarchy.levels[depth], self._corrections[depth]
            with _TRANSFER:
                level.restrict.apply(used, coarse)
            self.solve(coarse, correction, depth + 1)
            with _TRANSFER:
                level.prolong.apply(correction, z, add=True)
        else:
            across(self.hierarchy.from_base, self.bottom(across(self.hierarchy.to_base, used)), onto=z)
        smooth(operator, r, operator.apply(z, used), z)
        return z
