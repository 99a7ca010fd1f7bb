"""Times as dates, where the study has given the date of t = 0."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from vegfire.arrays import Array
from vegfire.readers.calendar import Calendar
from vegfire.report.labels import number

if TYPE_CHECKING:  # commands that draw nothing need not import Matplotlib
    from matplotlib.axis import Axis

#: Ticks are at new years, months or days: at the first of these whose length in days fits between two ticks.
_KINDS = {"Y": 365, "M": 30, "D": 0}
#: Ticks are evenly spaced if the gaps asked for differ by under this share.
_EVEN = 0.15


def moment(calendar: Calendar | None, t: float, digits: int = 3) -> str:
    return calendar.label(t) if calendar and calendar.has_date(t) else f"t = {number(t, digits)}"


def span(calendar: Calendar | None, first: float, last: float) -> str:
    return f"from {moment(calendar, first)} to {moment(calendar, last) if calendar else number(last, 3)}"


def date_ticks(axis: Axis, calendar: Calendar, times: Array) -> None:
    """At round dates near these times, which span the axis."""
    gaps = np.diff(calendar.days(times))
    name = next(name for name, days in _KINDS.items() if gaps.min() >= days)
    one: Any = np.ones((), f"timedelta64[{name}]")
    dates = (calendar.dates(times) - np.timedelta64(1, "s")).astype(f"datetime64[{name}]") + one
    if np.ptp(gaps) < _EVEN * gaps.min():
        dates = np.arange(dates[0], dates[-1], one * max(round(np.diff(dates).astype(int).mean()), 1))
    else:
        dates = np.unique(dates[:-1])
    dates = dates[:: 2 if name == "D" else 1]  # whole dates are wide
    axis.set_ticks(calendar.times(dates.astype("datetime64[s]")), list(map(str, dates)))
