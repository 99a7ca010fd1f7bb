"""The figure of a sweep of `optimise`."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from vegfire.report.labels import Record, has_space, symbol
from vegfire.report.style import BLUE, GREY, ORANGE, RED, Sheet, legend
from vegfire.report.sweep import jumps, key_name, optimised_rows

#: Beside J, so many fields are drawn, in rows of so many panels.
MOST_FIELDS, COLUMNS = 5, 3


def sweep_figure(summary: Record) -> Figure:
    """J, with the lesser optima that its neighbours lead to, and the discounted means of the first few fields."""
    rows, name = optimised_rows(summary), key_name(summary)
    fields = next((list(row["mean"]) for row in rows if row["mean"]), [])[:MOST_FIELDS]
    columns = min(COLUMNS, 1 + len(fields)) - (len(fields) == COLUMNS)
    sheet = Sheet(1 + len(fields) // columns, columns, (2.3, 1.9), (0.85, 0.6), (0.8, 0.25, 0.5, 0.45))
    x, breaks = np.array([row["parameter"] for row in rows]), np.flatnonzero([row["jumps"] for row in rows])
    mean = "mean" if has_space(summary) else "mean over time"
    series = [("value J", [row["value"] for row in rows])]
    series += [(f"{mean} of {symbol(field)}", [row["mean"] and row["mean"][field] for row in rows]) for field in fields]
    panels = [sheet.panel(*divmod(k, columns), name, label) for k, (label, _) in enumerate(series)]
    for axes, (_, values) in zip(panels, series, strict=True):
        line = (np.insert(np.array(y, float), breaks, np.nan) for y in (x, values))
        axes.plot(*line, "o-", color=BLUE, ms=3.5, label="best plan", zorder=3)
        for k, (low, high) in enumerate(jumps(rows)):
            axes.axvspan(low, high, color=GREY, alpha=0.18, linewidth=0, label=None if k else "it jumps")
    for origin, marker, colour in (("below", ">", RED), ("above", "<", ORANGE)):
        continued = np.array([row[f"from_{origin}"] for row in rows], float)
        panels[0].plot(x, continued, marker, color=colour, mfc="none", ms=7, label=f"continued from {origin}")
    legend(panels[0], loc="lower left", bbox_to_anchor=(0, 1.03), ncols=4, columnspacing=1, handletextpad=0.4)
    return sheet.figure
