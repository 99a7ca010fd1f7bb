"""The figure of the parameters that vary in time."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from vegfire.errors import InputError
from vegfire.report.labels import Record, symbol
from vegfire.report.style import BLUE, Sheet

MAX_PARAMETERS = 6


def forcing_figure(summary: Record) -> Figure:
    """Each one's mean over the land, for one period if they repeat."""
    forcing = summary.get("forcing", {})
    if not (names := list(forcing.get("means", {}))[:MAX_PARAMETERS]):
        raise InputError("the result holds no parameter that varies in time")
    sheet = Sheet(len(names), 1, (4.6, 1.3), (0, 0.55))
    for row, name in enumerate(names):
        axes = sheet.panel(row, 0, "time t" + ", over one period" * bool(forcing["period"]), f"mean {symbol(name)}")
        axes.plot(forcing["times"], np.array(forcing["means"][name], float), color=BLUE, linewidth=1.4)
        axes.margins(x=0)
    return sheet.figure
