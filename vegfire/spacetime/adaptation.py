"""Time meshes that adapt to a signal: the forcing, and the path itself.

The corrected J is stationary at the true path, so its error is a discounted mean square of what the mesh misses. On an
interval that is taken as the signal's misfit from a straight line. The best division in halves for a given price of an
interval is found exactly, from the leaves up; so seasons are resolved as long as that pays, and after that averaged.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vegfire.arrays import TINY, Array, rounded
from vegfire.problem.forcing import SCAN_STEPS, scan_times
from vegfire.spacetime.grading import Grading
from vegfire.stack import MPI


@dataclass(frozen=True)
class AdaptationSettings:
    #: This share of the intervals is spread as on the plain grading, whatever the signal.
    plain_share: float = 0.25
    #: A final time ends a layer like that at the start, which gets this share of that one's intervals.
    end_layer: float = 0.5
    #: An interval is longer than its neighbour by no more than this share.
    growth: float = 0.35
    #: Over one interval the logarithm of an unknown that grows or fades without end changes by no more than this, or
    #: the scheme would ring. That may take up to the share `for_trends` of the intervals.
    largest_trend: float = 0.7
    for_trends: float = 0.5


ADAPTATION = AdaptationSettings()
#: The shortest interval has this many steps of the scan.
SHORTEST = 4
#: A trend puts at most so many intervals into one of those steps, or single precision could not tell their ends apart.
MOST_IN_STEP = 16
#: The price of an interval is sought over so many decades under the whole misfit, in so many bisections.
DECADES, BISECTIONS = 14, 18
#: The plain grading is sampled by this many intervals, and an adapted one keeps this many knots for each of its own.
PLAIN_INTERVALS, KNOTS = 400, 4
#: A signal is of the size 1, so a mean square under this is rounding.
ROUNDING = 1e-14
#: An interval averages the signal away if it loses more than this share of its variation.
MOSTLY = 0.5


class Monitor:
    """For the horizon of the `grading`, which may be `final`. `signal` gives a few columns at any times. No time
    weighs less than `least_weight`."""

    def __init__(
        self, grading: Grading, signal: Callable[[Array], Array], final: bool, least_weight: float = 0.0
    ) -> None:
        self._grading, self._edges = replace(grading, knots=None), scan_times(grading.horizon, grading.rho)
        self._times, self._steps = (self._edges[1:] + self._edges[:-1]) / 2, np.diff(self._edges)
        self._signal = signal(self._times)
        self._weights = self._steps * np.maximum(np.exp(-grading.rho * self._times), least_weight)
        self._mean = self._weights @ self._signal / self._weights.sum()
        self._variation = float(
            self._weights @ ((self._signal - self._mean) ** 2).sum(1) + ROUNDING * self._weights.sum()
        )
        self._misfits = [self._misfit(2**depth) for depth in range(round(math.log2(SCAN_STEPS / SHORTEST)) + 1)]
        plain = self._grading.mesh(PLAIN_INTERVALS, MPI.COMM_SELF).times
        density = np.diff(np.interp(self._edges, plain[1:], np.arange(PLAIN_INTERVALS))) / self._steps
        density[: np.searchsorted(self._times, plain[1]) + 1] = density.max()
        if final:
            layer = (grading.horizon - self._times + grading.onset) / grading.onset
            density += ADAPTATION.end_layer * density[0] * math.exp(-grading.rho * grading.horizon / 4) / layer
        self._plain = density / (density @ self._steps)

    def needed(self, missed: float) -> int:
        """The intervals with which no more than this share of the signal's variation is missed."""
        allowed = missed * self._variation
        price = self._price(lambda price: self._divided(price)[1] <= allowed)
        return math.ceil(self._smoothed(1 / self._divided(price)[0]) @ self._steps)

    def missed(self, times: Array) -> float:
        """The share of that variation which the intervals between these times average away."""
        return float(self._weights @ self._lost(times)) / self._variation

    def averaged_from(self, times: Array) -> float | None:
        """The beginning of the first interval from which on most of the variation is averaged away, if there is one."""
        lost, whole = self._lost(times), ((self._signal - self._mean) ** 2).sum(1)
        late_lost, late_whole = (np.cumsum((x * self._steps)[::-1])[::-1] for x in (lost, whole))
        starts = np.searchsorted(self._times, times[:-1]).clip(max=len(lost) - 1)
        shares = np.add.reduceat(lost * self._steps, starts) / (np.add.reduceat(whole * self._steps, starts) + TINY)
        is_averaged = (shares > MOSTLY) & (late_lost[starts] > MOSTLY * late_whole[starts])
        return float(times[is_averaged.argmax()]) if is_averaged.any() else None

    def grading(self, intervals: int, trend: Callable[[Array], Array] | None = None) -> Grading:
        """The `trend` says at any times by how many factors of e the path has grown or faded."""
        least = np.diff(trend(self._edges)) / self._steps / ADAPTATION.largest_trend if trend else 0 * self._steps
        least = np.minimum(least, MOST_IN_STEP / self._steps)
        least /= max(float(least @ self._steps) / (ADAPTATION.for_trends * intervals), 1)

        def density(price: float) -> Array:
            wanted = 1 / self._divided(price)[0] + ADAPTATION.plain_share * intervals * self._plain
            return self._smoothed(np.maximum(wanted, least))

        price = self._price(lambda price: float(density(price) @ self._steps) >= intervals)
        adapted = density(price)
        adapted += max(intervals - float(adapted @ self._steps), 0) * self._plain
        progress = np.r_[0, np.cumsum(adapted * self._steps)]
        knots = rounded(np.interp(np.linspace(0, progress[-1], KNOTS * intervals + 1), progress, self._edges))
        return replace(self._grading, knots=np.r_[knots[:-1], self._grading.horizon])

    def _lost(self, times: Array) -> Array:
        """At each time of the scan, the squared distance of the signal from its mean over the interval."""
        interval = np.searchsorted(times, self._times).clip(1, len(times) - 1) - 1
        lengths = np.bincount(interval, self._steps) + TINY
        means = [(np.bincount(interval, self._steps * x) / lengths)[interval] for x in self._signal.T]
        return ((self._signal - np.transpose(means)) ** 2).sum(1)

    def _misfit(self, count: int) -> Array:
        """On each of so many equal parts of the scan."""
        parts = self._signal.reshape(count, SCAN_STEPS // count, -1)
        line = np.linspace(-1, 1, parts.shape[1])
        slopes = line @ parts / (line @ line)
        left = parts - parts.mean(1, keepdims=True) - line[:, None] * slopes[:, None]
        return np.einsum("pk,pkc,pkc->p", self._weights.reshape(count, -1), left, left)

    def _divided(self, price: float) -> tuple[Array, float]:
        """At each time of the scan, the length of its interval in the best division; and the misfit of that."""
        costs, splits = self._misfits[-1] + price, [np.zeros(len(self._misfits[-1]), bool)]
        for misfits in self._misfits[-2::-1]:
            halves = costs[::2] + costs[1::2]
            costs = np.minimum(halves, misfits + price)
            splits.append(halves < misfits + price)
        lengths, is_open, left = np.zeros(1), np.ones(1, bool), 0.0
        for misfits, is_split in zip(self._misfits, splits[::-1], strict=True):
            is_leaf = is_open & ~is_split
            lengths[is_leaf] = np.diff(self._edges[:: SCAN_STEPS // len(misfits)])[is_leaf]
            lengths, is_open, left = lengths.repeat(2), (is_open & is_split).repeat(2), left + misfits[is_leaf].sum()
        return lengths.repeat(SCAN_STEPS // len(lengths)), left

    def _price(self, is_enough: Callable[[float], bool]) -> float:
        """The highest at which the division is fine enough, or the lowest that is tried."""
        low, high = self._variation * 10.0**-DECADES, self._variation
        for _ in range(BISECTIONS):
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (middle, high) if is_enough(middle) else (low, middle)
        return low

    def _smoothed(self, density: Array) -> Array:
        rise, lengths = ADAPTATION.growth * self._times, 1 / density
        ahead, behind = np.minimum.accumulate(lengths - rise), np.minimum.accumulate((lengths + rise)[::-1])[::-1]
        return 1 / np.minimum(ahead + rise, behind - rise)
