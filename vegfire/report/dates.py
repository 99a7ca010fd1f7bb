"""Times as dates, where the study has given the date of t = 0."""

from __future__ import annotations

import numpy as np
from matplotlib.axis import Axis

from vegfire.arrays import Array
from vegfire.readers.calendar import Calendar
from vegfire.report.labels import number

#: Ticks are at new years, months or days: at the first of these whose length in days fits between two ticks.
_KINDS = {"Y": 365, "M": 30, "D": 0}


def moment(calendar: Calendar | None, t: float, digits: int = 3) -> str:
    return calendar.label(t) if calendar and calendar.has_date(t) else f"t = {number(t, digits)}"


def span(calendar: Calendar | None, first: float, last: float) -> str:
    return f"from {moment(calendar, first)} to {moment(calendar, last) if calendar else number(last, 3)}"


def date_ticks(axis: Axis, calendar: Calendar, times: Array) -> None:
    """At round dates, from each of these times on. The last is the end of the axis."""
    gap = np.diff(calendar.days(times)).min()
    kind = f"datetime64[{next(name for name, days in _KINDS.items() if gap >= days)}]"
    dates = np.unique((calendar.dates(times[:-1]) - np.timedelta64(1, "s")).astype(kind) + 1)
    dates = dates[:: 2 if gap < _KINDS["M"] else 1]  # whole dates are wide
    axis.set_ticks(calendar.times(dates.astype("datetime64[s]")), list(map(str, dates)))
