"""The maximum of a costly function of a few bounded variables, which may be undefined in places.

SciPy's methods stop on the size of a step, and so take four times the evaluations. This one stops as soon as concavity
leaves no room for a gain that matters.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array

#: Without a fall on one side, each step goes this many times as far out.
GROWTH = 4
#: A function that has not fallen after this many first steps is taken as level from there on.
FARTHEST = 1000
#: A fall counts as one if it is above this share of the gain that matters. Less may be the function's own error.
NOISE = 0.05
#: A new place is at least this share of its interval from the best, or its chord would show only noise.
MARGIN = 0.1
#: A smooth top uses little of the room that concavity leaves, but a slope up to an edge all of it. So there the room
#: counts this many times.
AT_AN_EDGE = 4
#: The search gives up after this many evaluations for each variable, times the number of variables.
MOST_EVALUATIONS = 40

#: The function at several points: -inf where it is undefined, and NaN where it could not be computed.
Function = Callable[[Sequence[Array]], Sequence[float]]


@dataclass(frozen=True)
class Top:
    """It `is_sure` unless the evaluations ran out, or the function could not be computed right beside it."""

    place: Array
    value: float
    is_sure: bool = True


class LineSearch:
    """Powell's method between `lower` and `upper`. `matters` says, for a value, how much more would matter."""

    def __init__(self, function: Function, lower: Array, upper: Array, matters: Callable[[float], float]) -> None:
        self._function, self._lower, self._upper, self._matters = function, lower, upper, matters
        self._left = 0

    def climb(self, top: Top, steps: Array) -> Top:
        """From a known point, with these first steps. A variable whose step is 0 stays as it is."""
        directions = list(np.diag(steps)[steps > 0])
        self._left = MOST_EVALUATIONS * len(directions) ** 2
        while True:
            before, is_sure = top, True
            for direction in directions:
                top = self._along(top, direction)
                is_sure &= top.is_sure
            if len(directions) < 2 or not is_sure or not top.value > before.value + self._matters(top.value):
                return Top(top.place, top.value, is_sure)
            top = self._along(top, (top.place - before.place) / 2)

    def _along(self, start: Top, direction: Array) -> Top:
        moves = direction != 0
        ends = np.sort([(x - start.place)[moves] / direction[moves] for x in (self._lower, self._upper)], 0)
        limits, known = (max(ends[0].max(), -FARTHEST), min(ends[1].min(), FARTHEST)), {0.0: start.value}

        def place(t: float) -> Array:
            return np.clip(start.place + t * direction, self._lower, self._upper)

        while True:
            t, found = np.array(sorted(known.items())).T
            values = np.where(np.isnan(found), -np.inf, found)
            k = int(np.lexsort((abs(t), -values))[0])
            gain = self._matters(values[k]) if np.isfinite(values[k]) else 0.0
            wanted = _outward(t, values, k, limits, NOISE * gain) or _inward(t, values, k, gain)
            if not wanted or self._left <= 0:
                return Top(place(t[k]), values[k], not wanted and not np.isnan(found[max(k - 1, 0) : k + 2]).any())
            known |= zip(wanted, self._function([place(x) for x in wanted]), strict=True)
            self._left -= len(wanted)


def _outward(t: Array, values: Array, k: int, limits: tuple[float, float], noise: float) -> list[float]:
    """A place farther out on each side of the best, the k-th, where the values have not fallen yet."""
    sides = zip((-1, 1), (t[0], t[-1]), (values[:k], values[k + 1 :]), limits, strict=True)
    return [
        side * min(max(GROWTH * abs(last), 1), abs(limit))
        for side, last, beyond, limit in sides
        if last != limit and not (beyond < values[k] - noise).any()
    ]


def _inward(t: Array, values: Array, k: int, gain: float) -> list[float]:
    """A place beside the best, if a concave function could be higher there by more than the `gain`."""
    rooms = {side: _room(t, values, k, side) for side in (-1, 1) if 0 <= k + side < len(t)}
    if not rooms or not np.isfinite(values[k]) or rooms[side := max(rooms, key=rooms.__getitem__)] <= gain:
        return []
    share, width = 0.5, t[k + side] - t[k]
    if len(rooms) == 2 and np.isfinite(near := values[k - 1 : k + 2]).all():
        slopes = np.diff(near) / np.diff(t[k - 1 : k + 2])
        middles = (t[k - 1 : k + 1] + t[k : k + 2]) / 2
        top = np.interp(0, -slopes, middles)
        share = max((top - t[k]) / width, MARGIN)
    return [float(t[k] + share * width)]


def _room(t: Array, values: Array, k: int, side: int) -> float:
    """How far a concave function can rise above the best on this side of it: to the chords from left and right."""

    def chord(a: int, b: int, at: int) -> float:
        if not (min(a, b) >= 0 and max(a, b) < len(t) and np.isfinite(values[[a, b]]).all()):
            return math.inf
        return float(values[b] + (values[b] - values[a]) * (t[at] - t[b]) / (t[b] - t[a]) - values[k])

    inner, outer = chord(k - side, k, k + side), chord(k + 2 * side, k + side, k)
    if not np.isfinite(values[k + side]):
        return AT_AN_EDGE * inner
    return min(inner, outer) if outer >= 0 or inner == math.inf else inner
