"""The figure of a study's inputs, as they were understood."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from vegfire.arrays import Array
from vegfire.geometry.domain import Box, Domain
from vegfire.readers.calendar import Calendar
from vegfire.report.dates import date_ticks
from vegfire.report.fields import draw_curve, draw_map, map_size
from vegfire.report.raster import Raster
from vegfire.report.style import COLOURS, GREY, Sheet, legend, limits, literal

#: A mesh's edges are drawn up to this many.
MOST_EDGES = 20_000


def inputs_figure(
    land: Domain, grid: Raster, fields: Mapping[str, Array], series: Mapping[str, Array], calendar: Calendar | None
) -> Figure:
    """The `fields` are given at the grid's points. Each of the `series` has times and values as its two rows."""
    is_map = land.dimension == 2
    across = min(count := is_map + len(fields) + len(series), 3)
    size = map_size(grid, 2.4) if is_map else (2.4, 1.5)
    sheet = Sheet(math.ceil(count / across), across, size, (1.3, 0.85), (0.75, 0.8, 0.5, 0.35))
    if is_map:
        _draw_land(sheet, land, grid)
    for k, (title, field) in enumerate(fields.items(), is_map):
        x, y = grid.labels[0], grid.labels[1] if is_map else ""
        axes, values = sheet.panel(*divmod(k, across), x, y, title), grid(field)
        if is_map:
            sheet.colour_bar(draw_map(axes, grid, values, "viridis", limits([values])), *divmod(k, across))
        else:
            draw_curve(axes, grid.axes[0], values, limits([values]))
    for k, (title, (times, values)) in enumerate(series.items(), is_map + len(fields)):
        draw_curve(axes := sheet.panel(*divmod(k, across), "time t", title=title), times, values, limits([values]))
        if calendar and calendar.has_date(times[-1]):
            date_ticks(axes.xaxis, calendar, np.linspace(0, times[-1], 5))
            axes.set_xlabel("date")
    return sheet.figure


def _draw_land(sheet: Sheet, land: Domain, grid: Raster) -> None:
    axes = sheet.panel(0, 0, *grid.labels, "the land")
    axes.set(xlim=grid.extent[:2], ylim=grid.extent[2:], aspect="equal")
    if isinstance(land, Box):
        axes.set_facecolor("#eeeeee")
        return
    if len(edges := land.edges()[0]) <= MOST_EDGES:
        axes.add_collection(LineCollection(list(grid.placed(land.vertices)[edges]), colors=GREY, linewidths=0.2))
    axes.add_collection(
        LineCollection(list(grid.placed(land.vertices)[land.rim()]), colors="black", linewidths=0.8, clip_on=False)
    )
    for (name, edges), colour in zip(land.boundaries.items(), np.resize(COLOURS, len(land.boundaries)), strict=True):
        lines = list(grid.placed(land.vertices)[edges])
        axes.add_collection(
            LineCollection(lines, colors=str(colour), linewidths=2.5, label=literal(name, 20), clip_on=False)
        )
    if land.boundaries:
        legend(axes, frameon=True)
