"""The figure of the parameters that vary in time."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from vegfire.errors import InputError
from vegfire.report.dates import date_ticks
from vegfire.report.labels import Record, symbol
from vegfire.report.style import BLUE, Sheet
from vegfire.store.dates import calendar_of

MAX_PARAMETERS = 6


def forcing_figure(summary: Record) -> Figure:
    """Each one's mean over the land, for one period if they repeat."""
    forcing = summary.get("forcing", {})
    if not (names := list(forcing.get("means", {}))[:MAX_PARAMETERS]):
        raise InputError("the result holds no parameter that varies in time")
    calendar, end = calendar_of(summary), forcing["times"][-1]
    calendar = calendar if calendar and calendar.has_date(end) else None
    label = ("date" if calendar else "time t") + ", over one period" * bool(forcing["period"])
    sheet = Sheet(len(names), 1, (4.6, 1.3), (0, 0.55))
    for row, name in enumerate(names):
        axes = sheet.panel(row, 0, label, f"mean {symbol(name)}")
        axes.plot(forcing["times"], np.array(forcing["means"][name], float), color=BLUE, linewidth=1.4)
        axes.margins(x=0)
        if calendar:
            date_ticks(axes.xaxis, calendar, np.linspace(0, end, 7))
    return sheet.figure
