"""The all-at-once form: the theta method for the canonical system, on all intervals together.

Interval k holds the unknowns z[k] (see time_mesh.py). Its departure is the states of z[k - 1] and the costates of
z[k + 1], and its stage is theta z[k] + (1 - theta) departure. Its equations are

    mass (z[k] - departure) / dt + F(stage) = 0.

The states before the first interval are the start, and the costates after the last come from the terminal condition.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.parallel import Layout, total
from vegfire.spacetime.jacobian import AllAtOnceJacobian, ThetaScheme
from vegfire.spacetime.terminal import TerminalCondition
from vegfire.spacetime.time_mesh import TimeMesh
from vegfire.stack import PETSc

#: F is evaluated on as many intervals at once as have this many nodes together: enough to hide Python's overhead.
BATCH_NODES = 100_000

_RESIDUAL = PETSc.Log.Event("PathResidual")


class AllAtOnceForm:
    """Arrays have the `shape` (own intervals, own nodes, unknowns). `start` has the scaled states at t = 0, and may be
    changed. All is collective over `layout.world`."""

    def __init__(
        self, level: SemiDiscreteSystem, time_mesh: TimeMesh, layout: Layout, start: Array, terminal: TerminalCondition
    ) -> None:
        self.level, self.time_mesh, self.layout, self.start, self.terminal = level, time_mesh, layout, start, terminal
        self.shape, self._scheme = (time_mesh.count, *level.shape), ThetaScheme(time_mesh, level.shape[1], level.states)
        #: At the point of the last `residual`.
        self.jacobian = AllAtOnceJacobian(level.jacobians(time_mesh.count), time_mesh, level.states, terminal)
        self._moments: tuple[SemiDiscreteSystem | None, list[SemiDiscreteSystem]] = None, []

    @property
    def moments(self) -> list[SemiDiscreteSystem]:
        """The level on each of this slab's intervals, with the mean of the forcing there."""
        if self._moments[0] is not self.level:
            self._moments = self.level, self.level.during(self.time_mesh.times)[self.time_mesh.own]
        return self._moments[1]

    def residual(self, u: Array, out: Array) -> None:
        with _RESIDUAL:
            ends, batch = self._ends(u), max(1, BATCH_NODES // self.level.node_count)
            for first in range(0, len(u), batch):
                stages = self._scheme.stages(u, *ends, first, first + batch)
                moments = self.moments[first : first + batch] if self.level.forcing else None
                self.level.residual(stages, out[first : first + batch], self.jacobian.slices, first, moments)
            self._scheme.add_differences(self.level.mass, u, *ends, out)

    def stages(self, u: Array) -> Iterator[Array]:
        """Those of this slab's intervals, one at a time. The call is collective."""
        ends = self._ends(u)
        return (self._scheme.stages(u, *ends, k, k + 1)[0] for k in range(len(u)))

    def all_stages(self, u: Array) -> Array:
        return self._scheme.stages(u, *self._ends(u))

    def instants(self, u: Array) -> Iterator[Array]:
        """The unknowns at the start of each of this slab's intervals, and on the last slab at the horizon too."""
        s, (earlier, later) = self.level.states, self._ends(u)
        slices = [earlier, *u, later]
        for k in range(len(u) + self.time_mesh.has_end):
            yield np.c_[slices[k][:, :s], slices[k + 1][:, s:]]

    def value(self, u: Array) -> tuple[float, float]:
        """J; and the same sum of the profit's absolute values, which errors are relative to."""
        level, time_mesh = self.level, self.time_mesh
        earnings = [moment.earnings(stage) for moment, stage in zip(self.moments, self.stages(u), strict=True)]
        terms = time_mesh.discounted(level.rho)[time_mesh.own] * earnings
        if time_mesh.has_end:
            terms = np.r_[terms, np.exp(-level.rho * time_mesh.times[-1]) * self.terminal.tail_value(u[-1])]
        value, size = total(self.layout.time, np.array([terms.sum(), abs(terms).sum()]))
        return float(value), float(size)

    def _ends(self, u: Array) -> tuple[Array, Array]:
        """The slices before and after this slab."""
        earlier, later = np.zeros((2, *self.level.shape))
        earlier[:, : self.level.states] = self.start
        self.time_mesh.neighbours(u, earlier, later)
        if self.time_mesh.has_end:
            later[:, self.level.states :] = self.terminal.costates(u[-1])
        return earlier, later
