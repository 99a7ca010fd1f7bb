"""Figures of fields: steady states, and paths in space and time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vegfire.arrays import Array
from vegfire.errors import InputError
from vegfire.report.dates import moment
from vegfire.report.labels import Stored, field_label, main_fields, number, path_title, standing
from vegfire.report.raster import Raster, dimension, raster
from vegfire.report.style import BLUE, GREY, Sheet, colour_map, limits
from vegfire.report.timeline import Timeline, time_axis, timeline
from vegfire.store.result import StoredPath, StoredState
from vegfire.store.vetting import printable

#: A figure shows no more fields than this unless they are named.
MAX_FIELDS = 12


def ordered(states: Iterable[StoredState]) -> list[StoredState]:
    """Those of defect 0 first, and then by value."""
    return sorted(states, key=lambda state: (state.record["defect"] != 0, -float(f"{state.value:.9g}")))


def _chosen(item: Stored, fields: Sequence[str] | None, default: list[str]) -> list[str]:
    for name in fields or ():
        if name not in item.names:
            raise InputError(f"{item.id} has no field {name}; it has {printable(', '.join(item.names), 200)}")
    return list(fields or default[:MAX_FIELDS])


def _heading(state: StoredState) -> list[str]:
    return [f"{printable(state.id, 14)}, {standing(state.record)}", f"J = {number(state.value)}"]


def map_size(grid: Raster, width: float = 1.35, tallest: float = 2.4) -> tuple[float, float]:
    """A panel of the domain's shape. A long strip gets a wider one, and very narrow panels get blank space."""
    width *= float(np.clip(grid.aspect**-0.5 * 0.8, 1, 1.7))
    height = min(width * grid.aspect, tallest)
    return max(height / grid.aspect, 1.2), max(height, 0.75)


def draw_map(axes: Axes, grid: Raster, values: Array, colours: str, span: tuple[float, float]) -> Any:
    extent: Any = grid.extent
    options: dict[str, Any] = {"origin": "lower", "aspect": "equal", "interpolation": "bilinear"}
    return axes.imshow(values, colours, vmin=span[0], vmax=span[1], extent=extent, **options)


def draw_curve(axes: Axes, x: Array, values: Array, span: tuple[float, float], colour: str = BLUE) -> None:
    pad = 0.06 * (span[1] - span[0])
    axes.set(xlim=(x[0], x[-1]), ylim=(span[0] - pad, span[1] + pad))
    axes.plot(x, values, color=colour, linewidth=1.4)


def _outer(axes: Axes, left: bool, bottom: bool) -> None:
    """Only the outer panels of a grid keep their axis labels."""
    axes.xaxis.set_visible(bottom)
    axes.yaxis.set_visible(left)


def states_figure(states: Iterable[StoredState], fields: Sequence[str] | None = None, limit: int = 12) -> Figure:
    """The first `limit` states, in the order given. By default up to four are shown with every state, control and the
    shadow price, and more than four by their first field alone."""
    given = list(states)
    shown = given[:limit]
    if not shown:
        raise InputError("there are no states to draw")
    if not all(dimension(state.result) for state in shown):
        raise InputError("a state without space has no landscape; use portrait_figure")
    if len({dimension(state.result) for state in shown}) > 1:
        raise InputError("states in one and in two dimensions cannot share a figure")
    names = _chosen(shown[0], fields, main_fields(shown[0])[: MAX_FIELDS if len(shown) <= 4 else 1])
    for state in shown:
        _chosen(state, names, [])
    title = f"{len(shown)} of {len(given)} steady states" if len(shown) < len(given) else ""
    if len(shown) == 1:
        return _instant(shown[0], shown[0].fields, names, "Steady state {}: {}".format(*_heading(shown[0])))
    columns = [(_heading(x), raster(x.result), x.fields, BLUE if x.record["defect"] == 0 else GREY) for x in shown]
    return _table(shown[0], names, columns, title)


def _table(
    item: Stored, names: list[str], columns: list[tuple[list[str], Raster, dict[str, Array], str]], title: str
) -> Figure:
    """A row for each field, on one scale, with a panel for each column; a single field wraps over several rows."""
    flat, wrap = dimension(item.result) == 1, len(names) == 1
    across = math.ceil(len(columns) / math.ceil(len(columns) / 4)) if wrap else len(columns)
    down = math.ceil(len(columns) / across) if wrap else len(names)
    size = (1.5, 1.05) if flat else map_size(columns[0][1])
    head = 0.12 + 0.16 * len(columns[0][0])
    margins = (0.8, 0.2, 0.45, head) if flat else (0.65, 0.9, 0.45, head)
    sheet = Sheet(down, across, size, (0.24, head + 0.02 if wrap else 0.2), margins, title)
    for row, name in enumerate(names):
        pictures = [grid(fields[name]) for _, grid, fields, _ in columns]
        span, label = limits(pictures), field_label(item, name)
        for k, ((heading, grid, _, colour), values) in enumerate(zip(columns, pictures, strict=True)):
            place = divmod(k, across) if wrap else (row, k)
            axes = sheet.panel(
                *place, grid.labels[0], label if flat else grid.labels[1], heading if wrap or row == 0 else ""
            )
            _outer(axes, place[1] == 0, k + across >= len(columns) if wrap else row == down - 1)
            if flat:
                draw_curve(axes, grid.axes[0], values, span, colour)
            else:
                image = draw_map(axes, grid, values, colour_map(item, name), span)
        if not flat:
            sheet.colour_bar(image, row, across - 1, label, down if wrap else 1)
    return sheet.figure


def _grid_shape(count: int) -> tuple[int, int]:
    across = 2 if count == 4 else min(count, 3)
    return math.ceil(count / across), across


def _instant(item: Stored, fields: dict[str, Array], names: list[str], title: str) -> Figure:
    """One landscape, with a panel for each field."""
    grid, flat = raster(item.result), dimension(item.result) == 1
    down, across = _grid_shape(len(names))
    size, gap = ((2.0, 1.4), 0.65) if flat else (map_size(grid, 1.9), 1.2)
    sheet = Sheet(down, across, size, (gap, 0.7), (0.65, 0.2 if flat else 0.75, 0.45, 0.3), title)
    for k, name in enumerate(names):
        row, column = divmod(k, across)
        axes, values = (
            sheet.panel(row, column, grid.labels[0], "" if flat else grid.labels[1], field_label(item, name)),
            grid(fields[name]),
        )
        if flat:
            draw_curve(axes, grid.axes[0], values, limits([values]))
        else:
            sheet.colour_bar(draw_map(axes, grid, values, colour_map(item, name), limits([values])), row, column)
    return sheet.figure


def path_figure(path: StoredPath, fields: Sequence[str] | None = None, times: Sequence[float] | None = None) -> Figure:
    """A path or a simulation: maps over space and time in 1D, snapshots in 2D. Given `times`, it is snapshots at those
    in either case. Without space it is time series. The default fields are every state, control and quantity, the
    shadow price and the profit."""
    if not dimension(path.result):
        if times:
            raise InputError("a path without space has no snapshots; leave out `times`")
        return means_figure(path, fields)
    names = _chosen(path, fields, main_fields(path) + ["profit"] * ("profit" in path.names))
    line, grid = timeline(path), raster(path.result)
    if line.still and not times:
        return _instant(path, path.at(0), names, path_title(path))
    if dimension(path.result) == 1 and not times:
        return _space_time(path, names, line)
    columns = [([moment(line.calendar, t, 4)], grid, path.at(t), BLUE) for t in times or line.snapshots(5)]
    return _table(path, names, columns, path_title(path))


def _space_time(path: StoredPath, names: list[str], line: Timeline) -> Figure:
    grid, times = raster(path.result), line.spread(480 if line.is_even else 160)
    instants = [path.at(t) for t in times]
    with_mean = "profit" in names
    down, across = _grid_shape(len(names) + with_mean)
    sheet = Sheet(down, across, (1.65, 1.75), (1.1, 0.72), (0.6, 0.7, 0.45, 0.3), path_title(path))
    for k, name in enumerate(names):
        row, column = divmod(k, across)
        values = np.array([grid(fields[name]) for fields in instants])
        axes = sheet.panel(row, column, grid.labels[0], line.label * (column == 0), field_label(path, name))
        low, high = limits([values])
        options: dict[str, Any] = {"vmin": low, "vmax": high, "shading": "nearest", "rasterized": True}
        image = axes.pcolormesh(grid.axes[0], times, values, cmap=colour_map(path, name), **options)
        axes.set_xlim(*grid.extent)
        time_axis(axes, "y", line)
        sheet.colour_bar(image, row, column)
    if with_mean:
        _draw_mean(sheet.panel(*divmod(len(names), across), line.label, "", "mean profit"), path, "profit", line)
    return sheet.figure


def _draw_mean(axes: Axes, path: StoredPath, name: str, line: Timeline) -> None:
    times = np.unique(np.r_[line.spread(200), path.times[path.times < line.end]])
    values = np.interp(times, path.times, path.means[name])
    draw_curve(axes, times, values, limits([values]))
    time_axis(axes, "x", line)


def means_figure(path: StoredPath, fields: Sequence[str] | None = None) -> Figure:
    """Each field's mean over the domain against time."""
    names = _chosen(path, fields, main_fields(path) + ["profit"] * ("profit" in path.names))
    (down, across), line = _grid_shape(len(names)), timeline(path)
    sheet = Sheet(down, across, (2.0, 1.4), (0.65, 0.75), (0.65, 0.25, 0.45, 0.3), path_title(path))
    for k, name in enumerate(names):
        axes = sheet.panel(
            *divmod(k, across), line.label, "", "mean " * bool(dimension(path.result)) + field_label(path, name)
        )
        _draw_mean(axes, path, name, line)
    return sheet.figure
