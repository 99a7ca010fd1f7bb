"""The linearised canonical system on a space-time grid, applied without assembling it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from vegfire.discrete import compiled
from vegfire.discrete.diffusion import Diffusion, NodeMatrix
from vegfire.discrete.nodes import Array
from vegfire.linear.grid import TimeGrid
from vegfire.stack import PETSc

_APPLY = PETSc.Log.Event("SpaceTimeApply")


@cache
def kernels(unknowns: int, states: int) -> Callable[..., None]:
    return compiled.load(Path(__file__).with_name("kernels.c").read_text(), M=unknowns, S=states)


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
        self.call = kernels(self.shape[2], self.states)
        self._stage = np.empty(self.shape)

    def apply(self, z: Array, out: Array) -> Array:
        with _APPLY:
            return self.evaluate(z, out, np.zeros(self.shape[1:]), np.zeros(self.shape[1:]))

    def evaluate(
        self, z: Array, out: Array, earlier: Array, later: Array, react: Callable[[Array, Array], None] | None = None
    ) -> Array:
        """The scheme with the given end slices, which it overwrites. `react(stages, out)` may replace the blocks."""
        if not self.grid.count:
            return out
        grid, stages, mass = self.grid, self.stages(z, earlier, later), self.diffusion.mass
        local = out if mass is None else np.empty(out.shape)
        if react is not None:
            react(stages, local)
        blocks = self.blocks if react is None else None
        self.call("react", *self.shape[:2], grid.rates[grid.own], z, earlier, later, stages, blocks, local)
        if isinstance(mass, NodeMatrix):
            mass.apply(local, out)
        return self.diffusion.matrix.apply(stages, out, add=True)

    def stages(self, z: Array, earlier: Array, later: Array) -> Array:
        """The stage values, in storage that the next call reuses."""
        grid = self.grid
        grid.neighbours(z, earlier, later)
        if self.end is not None and grid.count and grid.later is None:
            later[:, self.states :] += self.end(z[-1])
        self.call("stages", *self.shape[:2], grid.theta[grid.own], z, earlier, later, self._stage)
        return self._stage
