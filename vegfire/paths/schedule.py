"""The graded time grid of a path, and the scheme on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vegfire.discrete.nodes import Array
from vegfire.files.journal import storable
from vegfire.linear.grid import Combination, TimeGrid, hats
from vegfire.ranks import Comm

#: The first interval is fully implicit, to damp a rough start, and has only this share of a regular one's length.
FIRST = 0.25
#: Intervals start to grow after this many reaction times.
ONSET = 3.5


@storable
@dataclass(frozen=True)
class Schedule:
    """Intervals grow in proportion to t + `onset`, and faster once discounting has made errors cheap, unless the
    grid is to be `patient` and follow what happens late."""

    onset: float
    rho: float
    horizon: float
    patient: bool = False

    @classmethod
    def onset_for(cls, rate: float, rho: float) -> float:
        return min(ONSET / rate, 0.5 / rho)

    @property
    def pace(self) -> float:
        """The model's rate of reaction."""
        return ONSET / self.onset

    def grid(self, intervals: int, comm: Comm) -> TimeGrid:
        t = self.onset * np.expm1(np.linspace(0, np.log1p(self.horizon / self.onset), 2001))
        density = (3 if self.patient else 0.15) + np.exp(-self.rho * (t[1:] + t[:-1]) / 4)
        progress = np.r_[0, np.cumsum(density)] / density.sum()
        lengths = np.diff(np.interp(np.r_[0, np.arange(intervals) + FIRST] / regular(intervals), progress, t))
        return TimeGrid(1 / lengths, np.r_[1, self.damping(lengths[1:])], comm)

    def damping(self, lengths: Array) -> Array:
        """Theta is 1/2 + O(dt), which keeps the second order, and tends to 1 on intervals much longer than 1 / rho.

        The midpoint rule alone would let fast modes ring through the long intervals to the end.
        """
        z = np.maximum(self.rho * lengths, 1e-4)
        return -1 / np.expm1(-z) - 1 / z

    def weights(self, grid: TimeGrid) -> Array:
        """The integral of the discount factor over each interval."""
        return -np.diff(np.exp(-self.rho * grid.times)) / self.rho


def regular(intervals: int) -> float:
    """The number of regular intervals that a grid amounts to; errors go with its inverse square."""
    return intervals - 1 + FIRST


def regrid(old: TimeGrid, u: Array, start: Array, end: Array, new: TimeGrid) -> Array:
    """A path on another grid, given its states at the start and its costates at the end."""
    s, spread = start.shape[1], hats(old.times, new.times)
    later, earlier = Combination(old, spread[1:, 1:], spread[:-1, :-1])(u)
    states = later[..., :s] + np.multiply.outer(spread[1:, 0][new.own], start)
    costates = earlier[..., s:] + np.multiply.outer(spread[:-1, -1][new.own], end)
    return np.concatenate([states, costates], -1)
