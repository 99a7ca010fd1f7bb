"""The graded time mesh of a path to a steady state, and the theta of each interval."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array, interpolation_matrix
from vegfire.checkpoints import storable
from vegfire.parallel import Comm
from vegfire.spacetime.time_mesh import Combination, TimeMesh

#: The first interval is fully implicit, to damp a rough start, and has only this share of a regular one's length.
FIRST = 0.25
#: Where later ones damp too, their theta's excess over 1/2 falls by this factor, which keeps the second order.
FADING = 0.7
#: Intervals start to grow after this many reaction times, but no later than after this many times 1 / rho.
ONSET, LATEST_ONSET = 3.5, 0.5
#: In log(t + onset) the density of intervals is this floor plus exp(-rho t `DECAY`).
USUAL_FLOOR = 0.15
#: The floor for paths that leave a weak saddle late.
LATE_FLOOR = 3
DECAY = 0.5
#: The density is integrated on this many points.
SAMPLES = 2001
#: Under this value of rho dt, theta's formula loses its digits; it is then 1/2 anyway.
SHORTEST_STEP = 1e-4


@storable
@dataclass(frozen=True, eq=False)
class Grading:
    """Intervals grow in proportion to t + `onset`, and faster once discounting has made errors cheap, unless the mesh
    is to resolve `late_events`. A start never fits `open_sides`, so with those the first few intervals damp."""

    onset: float
    rho: float
    horizon: float
    late_events: bool = False
    open_sides: bool = False
    #: On a mesh that has been adapted: times with equally many intervals between them, in place of all that.
    knots: Array | None = None
    #: Whether intervals damp once they are long beside the reaction's time. That is less accurate, but a path far from
    #: any solution then does not ring.
    is_damped: bool = False
    #: After this time the scheme turns into implicit Euler's, so that nothing rings back from an open end.
    implicit_from: float = math.inf

    @staticmethod
    def onset_for(rate: float, rho: float) -> float:
        return min(ONSET / rate, LATEST_ONSET / rho)

    @property
    def reaction_rate(self) -> float:
        return ONSET / self.onset

    def mesh(self, intervals: int, comm: Comm) -> TimeMesh:
        progress, t = self._plain() if self.knots is None else (np.linspace(0, 1, len(self.knots)), self.knots)
        lengths = np.diff(np.interp(np.r_[0, np.arange(intervals) + FIRST] / regular(intervals), progress, t))
        least = 0.5 + 0.5 * self.open_sides * FADING ** np.arange(intervals - 1)
        least = np.maximum(least, np.minimum(np.cumsum(lengths)[:-1] / self.implicit_from - 0.5, 1))
        return TimeMesh(1 / lengths, np.r_[1, np.maximum(self.theta(lengths[1:]), least)], comm)

    def _plain(self) -> tuple[Array, Array]:
        """The share of the intervals that lie before each of some times, and those times."""
        t = self.onset * np.expm1(np.linspace(0, np.log1p(self.horizon / self.onset), SAMPLES))
        density = (LATE_FLOOR if self.late_events else USUAL_FLOOR) + np.exp(-DECAY * self.rho * (t[1:] + t[:-1]) / 2)
        return np.r_[0, np.cumsum(density)] / density.sum(), t

    def theta(self, lengths: Array) -> Array:
        """It is 1/2 + O(dt), which keeps the second order, and tends to 1 on intervals much longer than 1 / rho.

        The midpoint rule alone would let fast modes ring through the long intervals to the end.
        """
        z = np.maximum(max(self.rho, 2 * self.reaction_rate * self.is_damped) * lengths, SHORTEST_STEP)
        return -1 / np.expm1(-z) - 1 / z


def regular(intervals: int) -> float:
    """The number of regular intervals that a time mesh amounts to; errors go with its inverse square."""
    return intervals - 1 + FIRST


def remesh(old: TimeMesh, u: Array, start: Array, end: Array, new: TimeMesh) -> Array:
    """A path on another time mesh, given its states at the start and its costates at the end."""
    s, weights = start.shape[1], interpolation_matrix(old.times, new.times)
    later, earlier = Combination(old, weights[1:, 1:], weights[:-1, :-1])(u)
    states = later[..., :s] + np.multiply.outer(weights[1:, [0]].toarray()[new.own, 0], start)
    costates = earlier[..., s:] + np.multiply.outer(weights[:-1, [-1]].toarray()[new.own, 0], end)
    return np.concatenate([states, costates], -1)
