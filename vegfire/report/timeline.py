"""When a path moves. Horizons run to thousands while most happens early, so pictures show that part, stretched."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from vegfire.arrays import Array
from vegfire.readers.calendar import Calendar
from vegfire.report.dates import date_ticks
from vegfire.report.labels import number
from vegfire.store.dates import calendar_of
from vegfire.store.result import StoredPath

#: A path has arrived once it stays within this share of its greatest distance from where it ends.
ARRIVED = 0.01
#: Seasons and final times are shown on an even scale, which is one whose knee is this many times its end.
EVEN = 100


@dataclass(frozen=True, eq=False)
class Timeline:
    """`progress` is the share of its way that the path has covered at `times`. Up to `end`, time is best shown on a
    scale that is linear below `knee` and logarithmic above. A path that is `still` does not move at all."""

    times: Array
    progress: Array
    end: float
    knee: float
    still: bool
    calendar: Calendar | None = None

    @property
    def is_even(self) -> bool:
        return self.knee > self.end

    @property
    def label(self) -> str:
        return ("date" if self.calendar else "time t") + " (stretched)" * (not self.is_even)

    def stretched(self, t: Array) -> Array:
        return np.arcsinh(t / self.knee)

    def unstretched(self, position: Array) -> Array:
        return self.knee * np.sinh(position)

    def spread(self, count: int) -> Array:
        """Times from 0 to `end`, evenly spaced on the stretched scale."""
        return self.unstretched(np.linspace(0, math.asinh(self.end / self.knee), count))

    def snapshots(self, count: int) -> list[float]:
        """The start, round times at equal steps of progress, and the horizon."""
        if self.still:
            return [0.0]
        if self.is_even:
            return [float(f"{t:.3g}") for t in np.linspace(0, self.end, count)[:-1]] + [self.end]
        between = np.interp(np.linspace(0, 1, count)[1:-1], self.progress, self.times)
        return sorted({0.0, *(min(_rounded(t), self.times[-1]) for t in between), float(self.times[-1])})

    def ticks(self) -> list[float]:
        """Zero, `end`, and round times between that lie well apart on the stretched scale."""
        top, ticks = math.floor(math.log10(self.end)), [0.0]
        whole, last = math.asinh(self.end / self.knee), 0.0
        for t in (factor * 10.0**power for power in range(top - 4, top + 1) for factor in (1, 2, 5)):
            if last + 0.14 <= (share := math.asinh(t / self.knee) / whole) <= 0.84:
                ticks.append(t)
                last = share
        return [*ticks, self.end]


def time_axis(axes: Axes, which: str, line: Timeline) -> None:
    axis = axes.xaxis if which == "x" else axes.yaxis
    if not line.is_even:
        scale: Any = axes.set_xscale if which == "x" else axes.set_yscale
        scale("function", functions=(line.stretched, line.unstretched))
        axis.set_ticks(line.ticks(), [number(t, 4) for t in line.ticks()])
    if line.calendar:
        date_ticks(axis, line.calendar, line.spread(5))
    axes.set(**{f"{which}lim": (0, line.end)})


def _rounded(t: float) -> float:
    return float(f"{t:.2g}")


def timeline(path: StoredPath) -> Timeline:
    line, calendar = _undated(path), calendar_of(path.result.summary)
    return replace(line, calendar=calendar) if calendar and calendar.has_date(line.end) else line


def _undated(path: StoredPath) -> Timeline:
    times, count = path.times, path.values.shape[1]
    sample = np.random.default_rng(0).choice(count, min(count, 4000), replace=False)
    columns = [path.names.index(name) for name in path.roles["states"]]
    states = np.nan_to_num(path.values[:, np.sort(sample)][:, :, columns])
    scale = np.maximum(np.ptp(states, axis=(0, 1)), 1e-3 * abs(states).max((0, 1)) + 1e-300)
    states = (states / scale).reshape(len(times), -1)
    distance = np.sqrt(np.mean((states - states[-1]) ** 2, 1))
    if distance.max() < 1e-5:
        return Timeline(times, times / times[-1], float(times[-1]), float(times[-1]), True)
    progress = np.r_[0, np.cumsum(np.linalg.norm(np.diff(states, axis=0), axis=1))]
    progress /= progress[-1]
    end = min(_rounded(times[np.flatnonzero(distance > ARRIVED * distance.max())[-1] + 1]), float(times[-1]))
    knee = float(np.clip(np.interp(0.25, progress, times), end / 1000, end))
    if path.record.get("period") or path.record.get("ends") or "forcing" in path.result.summary:
        end = float(times[-1]) if path.record.get("period") or path.record.get("ends") else end
        end = min(end, _rounded(path.record.get("averaged_from") or end))
        return Timeline(times, progress, end, EVEN * end, False)
    return Timeline(times, progress, end, knee, False)
