"""The linearised canonical system on a space-time grid, applied without assembling it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vegfire.discrete import compiled
from vegfire.discrete.diffusion import Diffusion
from vegfire.discrete.nodes import Array, Index
from vegfire.linear.grid import TimeGrid
from vegfire.stack import PETSc

_APPLY = PETSc.Log.Event("SpaceTimeApply")


@dataclass
class Operator:
    """z -> mass ((z - departure) / dt - blocks stage) + diffusion stage, with zero states at the start.

    The costates at the end are `end` of the last slice, or zero.
    """

    diffusion: Diffusion
    grid: TimeGrid
    blocks: Array
    states: int
    end: Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        self.shape = self.blocks.shape[:3]
        self._call = compiled.beside(__file__, M=self.shape[2], S=self.states)
        self.times = compiled.bound(self.grid.rates[self.grid.own], self.grid.theta[self.grid.own])
        self._ends = np.zeros((2, *self.shape[1:]))

    def apply(self, z: Array, out: Array) -> Array:
        with _APPLY:
            if self.end is not None:
                self._ends[1] = 0
            return self.evaluate(z, out, *self._ends)

    def evaluate(
        self, z: Array, out: Array, earlier: Array, later: Array, react: Callable[[int, Array], Array] | None = None
    ) -> Array:
        """The scheme with the given end slices, which it completes. `react(k, stage)` may replace the product with the
        blocks of this slab's interval k."""
        if not self.grid.count:
            return out
        matrix, mass = self.diffusion.matrix, self.diffusion.mass
        self.complete(z, earlier, later)
        if react is not None:
            for k, stage in enumerate(self._stages(z, earlier, later, out)):
                out[k] = react(k, stage)
        arguments = *self.shape[:2], *self.times, z, earlier, later, self.blocks if react is None else None
        if mass is not None:
            self._call("scheme", *arguments, None, None, None, out)
            return matrix.apply(self._stages(z, earlier, later), mass.apply(out.copy(), out), add=True)

        def stages_at(nodes: Index) -> Array:
            return self._stages(np.take(z, nodes, 1), earlier[nodes], later[nodes])

        with matrix.adding_remote(stages_at, out):
            self._call("scheme", *arguments, *matrix.local.arrays, out)
        return out

    def complete(self, z: Array, earlier: Array, later: Array) -> None:
        """Puts the neighbouring slabs' slices, or the end condition's part, into the end slices."""
        grid = self.grid
        grid.neighbours(z, earlier, later)
        if self.end is not None and grid.count and grid.later is None:
            later[:, self.states :] += self.end(z[-1])

    def stages(self, z: Array, earlier: Array, later: Array) -> Array:
        """The values at which each interval takes its reaction and diffusion."""
        self.complete(z, earlier, later)
        return self._stages(z, earlier, later)

    def _stages(self, z: Array, earlier: Array, later: Array, out: Array | None = None) -> Array:
        out = np.empty(z.shape) if out is None else out
        self._call("stages", *z.shape[:2], self.times[1], z, earlier, later, out)
        return out
