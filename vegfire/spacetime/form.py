"""The all-at-once form: the theta method for the canonical system, on all intervals together.

Interval k holds the unknowns z[k] (see time_mesh.py). Its departure is the states of z[k - 1] and the costates of
z[k + 1], and its stage is theta z[k] + (1 - theta) departure. Its equations are

    mass (z[k] - departure) / dt + F(stage) = 0.

The states before the first interval are the start, and the costates after the last come from the terminal condition.
Constraints add the terms of multipliers.py.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.parallel import Layout, total
from vegfire.spacetime.jacobian import AllAtOnceJacobian, ThetaScheme
from vegfire.spacetime.multipliers import Augmentation, Multipliers, Slopes
from vegfire.spacetime.terminal import TerminalCondition
from vegfire.spacetime.time_mesh import TimeMesh
from vegfire.stack import PETSc

#: F is evaluated on as many intervals at once as have this many nodes together: enough to hide Python's overhead.
BATCH_NODES = 100_000

_RESIDUAL = PETSc.Log.Event("PathResidual")


class AllAtOnceForm:
    """Arrays have the `shape` (own intervals, own nodes, unknowns). `start` has the scaled states at t = 0, and may be
    changed. Without `multipliers` no constraint is felt. All is collective over `layout.world`."""

    def __init__(
        self,
        level: SemiDiscreteSystem,
        time_mesh: TimeMesh,
        layout: Layout,
        start: Array,
        terminal: TerminalCondition,
        multipliers: Multipliers | None = None,
    ) -> None:
        self.level, self.time_mesh, self.layout = level.unpenalised(), time_mesh, layout
        self.start, self.terminal = start, terminal
        self.augmentation = None if multipliers is None else Augmentation(level, time_mesh, start, multipliers)
        self.shape, self._scheme = (time_mesh.count, *level.shape), ThetaScheme(time_mesh, level.shape[1], level.states)

    @cached_property
    def jacobian(self) -> AllAtOnceJacobian:
        """At the point of the last `residual`."""
        level, time_mesh = self.level, self.time_mesh
        return AllAtOnceJacobian(level.jacobians(time_mesh.count), time_mesh, level.states, self.terminal)

    @cached_property
    def interval_levels(self) -> list[SemiDiscreteSystem]:
        """The level on each of this slab's intervals, with the mean of the forcing there."""
        return self.level.during(self.time_mesh.times)[self.time_mesh.own]

    def residual(self, u: Array, out: Array, stages: Array | None = None) -> None:
        """If `stages` are given, F is linearised at those and not at u's own."""
        with _RESIDUAL:
            ends, batch, slices = self._ends(u), max(1, BATCH_NODES // self.level.node_count), self.jacobian.slices
            offsets = self._offsets(u)
            for first in range(0, len(u), batch):
                part = slice(first, first + batch)
                points = self._stages(u, ends, offsets, part) if stages is None else stages[part]
                self.level.residual(points, out[part], slices, first, self.interval_levels[part])
            if stages is not None:
                out += slices.apply(self._stages(u, ends, offsets, slice(0, None)) - stages, np.empty(u.shape))
            self._scheme.add_differences(self.level.mass, u, *ends, out)
            if self.augmentation:
                multipliers = self.augmentation.values(u)
                self.augmentation.add_sources(self.augmentation.pushes(u, multipliers), out)
                binds = total(self.layout.space, np.count_nonzero(multipliers > self.augmentation.constraints.least))
                self.jacobian.slopes = Slopes(self.augmentation, u, multipliers) if binds else None

    def differences(self, u: Array) -> Array:
        """The equations without F."""
        self._scheme.add_differences(self.level.mass, u, *self._ends(u), out := np.zeros(u.shape))
        if self.augmentation:
            self.augmentation.add_sources(self.augmentation.pushes(u), out)
        return out

    def stages(self, u: Array) -> Iterator[Array]:
        """Those of this slab's intervals, one at a time. The call is collective."""
        ends, offsets = self._ends(u), self._offsets(u)
        return (self._stages(u, ends, offsets, slice(k, k + 1))[0] for k in range(len(u)))

    def all_stages(self, u: Array) -> Array:
        offsets = self._offsets(u)
        return self._stages(u, self._ends(u), offsets, slice(0, None))

    def instants(self, u: Array) -> Iterator[Array]:
        """The unknowns at the start of each of this slab's intervals, and on the last slab at the horizon too.
        There the costates are those before any last jump."""
        s, (earlier, later), augmentation = self.level.states, self._ends(u), self.augmentation
        if augmentation:
            later[:, s:] += augmentation.last_jump(u)
        slices = [earlier, *u, later]
        for k in range(len(u) + self.time_mesh.has_end):
            yield np.c_[slices[k][:, :s], slices[k + 1][:, s:]]

    def value(self, u: Array, stages: Array | None = None) -> tuple[float, float]:
        """J, under the controls of other `stages` if those are given; and the same sum of the profit's absolute values,
        which errors are relative to."""
        time_mesh, points = self.time_mesh, self.stages(u) if stages is None else stages
        profits = [level.profit(stage) for level, stage in zip(self.interval_levels, points, strict=True)]
        terms = time_mesh.discounted(self.level.rho)[time_mesh.own] * profits
        if time_mesh.has_end:
            terms = np.r_[terms, np.exp(-self.level.rho * time_mesh.times[-1]) * self.terminal.tail_value(u[-1])]
        value, size = total(self.layout.time, np.array([terms.sum(), abs(terms).sum()]))
        return float(value) + self.slack_worth(u), float(size)

    def continued_profits(self, stages: Array) -> Array:
        """On each interval, the mean `continued_profit` of states that are kept to their lower bounds."""
        if not self.level.problem.crossable:
            return np.zeros(len(stages))
        densities = [x.reaction.continued_profit(u) for x, u in zip(self.interval_levels, stages, strict=True)]
        return self.level.space.mean(np.transpose(densities))

    def slack_worth(self, u: Array) -> float:
        """The multipliers times the slacks. Added to J, it takes back what violations have earned."""
        if (augmentation := self.augmentation) is None:
            return 0.0
        worth = augmentation.worth(augmentation.values(u) * augmentation.slack(u))
        if self.level.problem.crossable:
            worth += float(self.time_mesh.discounted(self.level.rho) @ self.continued_profits(self.all_stages(u)))
        return worth

    def _offsets(self, u: Array) -> Array | None:
        return self.augmentation.stage_offsets(self.augmentation.pushes(u)) if self.augmentation else None

    def _stages(self, u: Array, ends: tuple[Array, Array], offsets: Array | None, part: slice) -> Array:
        stages = self._scheme.stages(u, *ends, part.start, part.stop)
        if offsets is not None:
            stages[..., self.level.states :] += offsets[part]
        return stages

    def _ends(self, u: Array) -> tuple[Array, Array]:
        """The slices before and after this slab."""
        earlier, later = np.zeros((2, *self.level.shape))
        earlier[:, : self.level.states] = self.start
        self.time_mesh.neighbours(u, earlier, later)
        if self.time_mesh.has_end:
            later[:, self.level.states :] = self.terminal.costates(u[-1])
        return earlier, later
