"""Zones: a division of the land into named parts, with sharp edges."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

import numpy as np

from vegfire.arrays import Array, Index
from vegfire.errors import InputError
from vegfire.readers.formula import Formula

#: A formula is tried at so many points along each side of the land, by dimension.
TRIED = {1: 20_000, 2: 200}
#: With more values than this it is taken to vary smoothly.
MOST_VALUES = 400
#: Edges across a box are sought along so many lines of so many points. One lies at a fraction of the side if it is
#: within two of those points of it, and the denominator is at most `MOST_PARTS`.
LINES, POINTS_ON_LINE, MOST_PARTS = 7, 10_000, 40


class Zones(ABC):
    names: tuple[str, ...]

    @abstractmethod
    def labels(self, points: Array) -> Index:
        """The number of each point's zone."""

    @property
    def identifiers(self) -> Sequence[str | float]:
        """What a table calls them."""
        return self.names

    @property
    def polygons(self) -> tuple[str, ...]:
        """Those of the first zones as hexadecimal WKB, in the model's coordinates, if they have any."""
        return ()


@dataclass(frozen=True)
class FormulaZones(Zones):
    """One for each of the rising `values` that the formula takes."""

    text: str
    values: tuple[float, ...]

    @classmethod
    def of(cls, text: str, points: Array) -> FormulaZones | None:
        """From points all over the land; None if it takes too many values there."""
        values = np.unique(Formula(text).at(points))
        return (
            cls(text, tuple((values + 0.0).tolist()))
            if len(values) <= min(MOST_VALUES, len(points) ** 0.5 / 2)
            else None
        )

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"{x:.10g}" for x in self.values)

    @property
    def identifiers(self) -> list[float]:
        return [int(x) if x.is_integer() else x for x in self.values]

    def labels(self, points: Array) -> Index:
        return np.searchsorted(np.add(self.values[1:], self.values[:-1]) / 2, self._formula.at(points).ravel())

    @cached_property
    def _formula(self) -> Formula:
        return Formula(self.text)


class WholeLand(Zones):
    names = ("all",)

    def labels(self, points: Array) -> Index:
        return np.zeros(len(points), np.intp)


@dataclass(frozen=True, eq=False)
class ZonedMap:
    """A number for each zone."""

    zones: Zones
    values: Array


def grid_within(low: Array, high: Array) -> Array:
    """The points at which a formula is tried. None is on a side, or at a round share of one."""
    shares = (np.arange(count := TRIED[len(low)]) + 1 / math.e) / count
    return np.stack([x.ravel() for x in np.meshgrid(*(low[:, None] + np.outer(high - low, shares)))], -1)


def equal_parts(zonings: Sequence[Zones], size: Sequence[float]) -> tuple[int, ...]:
    """For each direction of a box, the fewest equal parts whose ends are at all the edges across it; 0 if none do."""
    along, across = (np.arange(POINTS_ON_LINE) + 0.5) / POINTS_ON_LINE, (np.arange(LINES) + 1 / math.e) / LINES
    counts = []
    for axis in range(len(size)):
        shares = np.stack(np.meshgrid(along, across), -1) if len(size) == 2 else along[None, :, None]
        points = (np.roll(shares, axis, -1) - 0.5) * size
        try:
            labels = [x.labels(points.reshape(-1, len(size))).reshape(points.shape[:2]) for x in zonings]
        except InputError:
            labels = [np.zeros((1, 2), int)]
        edges = (np.flatnonzero(np.diff(labels).any((0, 1))) + 1) / POINTS_ON_LINE
        fractions = [Fraction(x).limit_denominator(MOST_PARTS) for x in edges.tolist()]
        count = math.lcm(*(x.denominator for x in fractions))
        is_rational = all(abs(x - y) <= 2 / POINTS_ON_LINE for x, y in zip(edges, fractions, strict=True))
        counts.append(count if is_rational and count <= MOST_PARTS else 0)
    return tuple(counts)
