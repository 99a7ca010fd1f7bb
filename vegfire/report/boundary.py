"""Figures of the controls that act on the boundary."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from vegfire.errors import InputError
from vegfire.geometry.map_axes import MapAxes
from vegfire.report.dates import moment
from vegfire.report.labels import Stored, field_label, number, path_title
from vegfire.report.raster import dimension, raster
from vegfire.report.style import COLOURS, Sheet, colour_map, legend, limits
from vegfire.report.timeline import time_axis, timeline
from vegfire.store.result import StoredPath
from vegfire.store.vetting import printable

#: A figure shows no more controls than this.
MAX_CONTROLS = 6
#: Positive values get a logarithmic scale if they span this factor, as a burst of effort at the start does.
WIDE_RANGE = 10


def boundary_figure(item: Stored) -> Figure:
    """In 1D a path's controls against time; in 2D the controls along their sides, for a path at five times."""
    if not item.boundary or (dimension(item.result) == 1 and not isinstance(item, StoredPath)):
        raise InputError(f"{item.id} has no boundary control that varies in space or time")
    names = list(item.boundary)[:MAX_CONTROLS]
    return (
        _in_time(item, names) if isinstance(item, StoredPath) and dimension(item.result) == 1 else _along(item, names)
    )


def _label(item: Stored, name: str) -> str:
    return f"{field_label(item, name)}, {printable(item.boundary[name][0], 20)}"


def _in_time(path: StoredPath, names: list[str]) -> Figure:
    line, across, on_map = timeline(path), min(len(names), 3), MapAxes.of(path.result.domain)
    sheet = Sheet(-(-len(names) // across), across, (2.4, 1.6), (0.65, 0.75), (0.65, 0.25, 0.45, 0.3), path_title(path))
    for k, name in enumerate(names):
        axes, nodes = (
            sheet.panel(*divmod(k, across), line.label, "", _label(path, name)),
            path.boundary[name][1],
        )
        for node, colour in zip(nodes, COLOURS, strict=False):
            point = path.result.points[node]
            where = (
                f"x = {number(on_map.placed(point)[0], 4)} {on_map.unit}" if on_map else f"x = {number(point[0], 4)}"
            )
            axes.plot(
                path.times, path.values[:, node, path.names.index(name)], color=colour, linewidth=1.4, label=where
            )
        time_axis(axes, "x", line)
        if len(nodes) > 1:
            legend(axes)
    return sheet.figure


def _along(item: Stored, names: list[str]) -> Figure:
    """Each node of the side is a coloured dot, on the land in grey."""
    if isinstance(item, StoredPath):
        line = timeline(item)
        columns, title = {moment(line.calendar, t, 4): item.at(t) for t in line.snapshots(5)}, path_title(item)
    else:
        columns, title = {"": item.fields}, f"Steady state {printable(item.id, 30)}"
    grid, points = raster(item.result), item.result.points
    size = 1.5, float(np.clip(1.5 * grid.aspect, 0.75, 2.4))
    sheet = Sheet(len(names), len(columns), size, (0.24, 0.4), (0.65, 0.9, 0.45, 0.3), title)
    for row, name in enumerate(names):
        nodes = item.boundary[name][1]
        low, high = limits([fields[name][nodes] for fields in columns.values()])
        norm = (LogNorm if 0 < WIDE_RANGE * low < high else Normalize)(low, high)
        for k, (heading, fields) in enumerate(columns.items()):
            axes = sheet.panel(row, k, *grid.labels, heading * (row == 0))
            axes.yaxis.set_visible(k == 0)
            land: dict[str, Any] = {"vmin": -1, "vmax": 7, "extent": grid.extent, "origin": "lower"}
            axes.imshow(grid(np.zeros(len(points))), "Greys", **land)
            look: dict[str, Any] = {"s": 22, "linewidths": 0, "clip_on": False, "norm": norm}
            dots = axes.scatter(
                *grid.placed(points[nodes]).T, c=fields[name][nodes], cmap=colour_map(item, name), **look
            )  # type: ignore[misc]
        sheet.colour_bar(dots, row, len(columns) - 1, _label(item, name))
    return sheet.figure
