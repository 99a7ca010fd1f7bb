"""Zones that are polygons."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import shapely

from vegfire.arrays import Array, Index
from vegfire.geometry.zones import Zones

#: The name of the land that is in no polygon.
REST = "the rest"


@dataclass(frozen=True)
class PolygonZones(Zones):
    """They do not overlap. Land that is in none is a last zone if there is one more of the `names`, and else belongs to
    the nearest."""

    names: tuple[str, ...]
    shapes: tuple[str, ...]

    @classmethod
    def of(cls, names: Sequence[str], shapes: np.ndarray, has_rest: bool) -> PolygonZones:
        """Of those that overlap, the later one counts. A name whose polygons are all hidden is left out."""
        tree, pieces = shapely.STRtree(shapes), dict[str, list[Any]]()
        for k, (name, shape) in enumerate(zip(names, shapes, strict=True)):
            later = [j for j in tree.query(shape) if j > k]
            parts = shapely.get_parts(shapely.get_parts(shape.difference(shapely.union_all(shapes[later]))))
            pieces.setdefault(name, []).extend(x for x in parts if x.area)
        merged = {name: shapely.union_all(x).wkb_hex for name, x in pieces.items() if x}
        return cls((*merged, *[REST] * has_rest), tuple(merged.values()))

    @property
    def polygons(self) -> tuple[str, ...]:
        return self.shapes

    def labels(self, points: Array) -> Index:
        labels = np.full(len(points), len(self.shapes))
        for k, shape in enumerate(self._tree.geometries):
            low, high = np.reshape(shape.bounds, (2, 2))
            near = np.flatnonzero(((points >= low) & (points <= high)).all(1))
            labels[near[shapely.intersects_xy(shape, points[near])]] = k
        if len(self.names) == len(self.shapes) and (is_lost := labels == len(self.shapes)).any():
            labels[is_lost] = self._tree.nearest(shapely.points(points[is_lost]))
        return labels

    @cached_property
    def _tree(self) -> Any:
        shapely.prepare(shapes := shapely.from_wkb(list(self.shapes)))
        return shapely.STRtree(shapes)
