"""The figure of the decision: how much effort each place gets, and from when on."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from vegfire.report.decision import Decision
from vegfire.report.fields import draw_curve, draw_map, map_size
from vegfire.report.labels import field_label, field_name
from vegfire.report.raster import dimension, raster
from vegfire.report.style import Sheet, limits
from vegfire.store.dates import calendar_of

#: The scale of effort ends at this quantile, so that a few hot spots do not hide the rest.
TOP = 0.995


def plan_figure(decision: Decision) -> Figure:
    path, grid, is_alone = decision.path, raster(decision.path.result), np.isinf(decision.begins)
    titles = f"mean {field_label(path, decision.control)}", f"when the {field_name(path, decision.control)} begins"
    effort, begins = (
        grid(decision.mean),
        grid(np.where(is_alone, decision.begins[~is_alone].max(initial=0), decision.begins)),
    )
    alone = grid(is_alone * 1.0) > 0.5
    begins[alone] = np.nan
    time = f"{x.unit}s from {x.start}" if (x := calendar_of(path.result.summary)) else "time t"
    panels = 2 if decision.begins.any() else 1
    if dimension(path.result) == 1:
        sheet = Sheet(1, panels, (2.8, 1.6), (0.8, 0))
        for k, values in enumerate((effort, begins)[:panels]):
            draw_curve(
                sheet.panel(0, k, grid.labels[0], ("", time)[k], titles[k]), grid.axes[0], values, limits([values])
            )
        return sheet.figure
    sheet = Sheet(1, panels, map_size(grid, 3.0, 3.2), (1.3, 0), (0.7, 0.8, 0.5, 0.35))
    span = limits([np.minimum(effort, np.nanquantile(effort, TOP))])
    sheet.colour_bar(draw_map(sheet.panel(0, 0, *grid.labels, titles[0]), grid, effort, "magma", span), 0, 0)
    if panels == 1:
        return sheet.figure
    right = sheet.panel(0, 1, *grid.labels, titles[1] + " (grey: never)" * bool(alone.any()))
    draw_map(right, grid, np.where(np.isnan(effort), np.nan, 0.3), "Greys", (0, 1))
    sheet.colour_bar(draw_map(right, grid, begins, "viridis", (0, max(limits([begins])[1], 1e-9))), 0, 1, time)
    return sheet.figure
