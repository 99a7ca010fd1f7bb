"""The axes in which the maps of a result are drawn, and in which its sentences give places."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array
from vegfire.geometry.domain import Box, Domain

#: Land this many metres wide is measured in kilometres.
KILOMETRES_FROM = 10_000


@dataclass(frozen=True)
class MapAxes:
    """They begin at the model's point `corner`, and one length of the model is `scale` of their `unit`."""

    corner: Array
    scale: float
    unit: str

    @classmethod
    def of(cls, land: Domain) -> MapAxes | None:
        """From the south-western corner of the land's bounds; None if it has no `domain.unit`."""
        if land.frame is None:
            return None
        corner = -np.array(land.size) / 2 if isinstance(land, Box) else land.vertices.min(0)
        metres = land.frame.unit
        return cls(corner, metres / 1000, "km") if land.width * metres >= KILOMETRES_FROM else cls(corner, metres, "m")

    def placed(self, points: Array) -> Array:
        return (points - self.corner) * self.scale
