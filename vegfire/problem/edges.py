"""The nodes that lie on an edge between zones.

Such a node stands for land on both sides. The model is evaluated for each *patch* of that land with the patch's own
inputs, and the results are averaged. Averaging the inputs instead would leave an error of the first order in the mesh.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from vegfire.arrays import Array, Index


@dataclass(frozen=True, eq=False)
class Edges:
    """For each patch: the point that it belongs to, in rising order; its share of that; and its own `inputs`."""

    points: Index
    shares: Array
    inputs: dict[str, Array] = field(default_factory=dict)

    @staticmethod
    def joined(parts: Sequence[Edges], count: int) -> Edges:
        """For the same edges of several fields of `count` points, one after another."""
        first = parts[0]
        points = np.add.outer(count * np.arange(len(parts)), first.points).ravel()
        inputs = {name: np.concatenate([x.inputs[name] for x in parts]) for name in first.inputs}
        return Edges(points, np.tile(first.shares, len(parts)), inputs)

    def giving(self, inputs: dict[str, Array]) -> Edges:
        other = replace(self, inputs=self.inputs | inputs)
        vars(other)["_firsts"] = self._firsts
        return other

    def average(self, values: Array, out: Array) -> None:
        """Writes the means of the patches' values into the rows of their points."""
        if len(values):
            weighted = values * self.shares.reshape(-1, *[1] * (values.ndim - 1))
            out[self.points[self._firsts]] = np.add.reduceat(weighted, self._firsts)

    def largest(self, values: Array, out: Array) -> None:
        """The same with the values of each point's largest patch, which is its first."""
        out[self.points[self._firsts]] = values[self._firsts]

    @cached_property
    def _firsts(self) -> Index:
        return np.flatnonzero(np.diff(self.points, prepend=-1))
