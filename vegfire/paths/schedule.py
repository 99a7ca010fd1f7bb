"""A plan that is one decision for each zone and period."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from vegfire.arrays import Array, Index
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.zoned import ZonedLevel
from vegfire.geometry.zones import Zones
from vegfire.models.base import Model
from vegfire.paths.feedback import Plan
from vegfire.store.result import StoredPath


@dataclass(frozen=True, eq=False)
class Schedule:
    """The `values` (periods, zones, controls or costates) are imposed as the `regime`, each from its period's beginning
    until the next. The last hold for ever."""

    zones: Zones
    regime: str
    beginnings: Array
    values: Array

    @classmethod
    def stored(cls, path: StoredPath, model: Model) -> Schedule | None:
        """None unless it is a managed plan. A tax that it does not list is 0."""
        if path.zones is None:
            return None
        rows, regime = path.record["decisions"], "tax" if path.record["sets"] == "tax" else "effort"
        values = np.array([[row.get(name, 0.0) for name in decided(model, regime)] for row in rows], float)
        count = len(path.zones.names)
        beginnings = np.array([row["from"] for row in rows[::count]], float)
        return cls(path.zones, regime, beginnings, values.reshape(len(beginnings), count, -1))

    def periods(self, times: Any) -> Index:
        return np.searchsorted(self.beginnings[1:], times, "right")

    def at(self, t: float) -> Array:
        return self.values[self.periods(t)]

    def on(self, beginnings: Array) -> Schedule:
        """With other periods, each of which takes the decisions at its middle."""
        middles = (beginnings + np.r_[beginnings[1:], beginnings[-1]]) / 2
        return replace(self, beginnings=beginnings, values=self.values[self.periods(middles)])

    def plan(self, level: SemiDiscreteSystem, may_overdraw: bool = False) -> Plan:
        zoned = ZonedLevel(level, self.zones, self.regime)

        @lru_cache(1)
        def imposing(view: SemiDiscreteSystem, period: int) -> SemiDiscreteSystem:
            return zoned.imposing(view, self.values[period])

        return Plan(
            lambda t: zoned.patches.means(self.at(t)[zoned.zones]),
            may_overdraw=may_overdraw,
            jumps=self.beginnings[1:],
            imposing=lambda view, t: imposing(view, int(self.periods(t))),
        )

    def ends(self, final: float | None) -> Array:
        return np.r_[self.beginnings[1:], final or math.inf]


def decided(model: Model, regime: str) -> tuple[str, ...]:
    """The names of the columns of a schedule."""
    return model.costate_names() if regime == "tax" else tuple(model.controls)
