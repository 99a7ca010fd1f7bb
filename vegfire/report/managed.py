"""What a managed plan asks for: its table by zone and period, and the map of the zones."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import distance_transform_edt

from vegfire.report.fields import draw_curve, draw_map, map_size
from vegfire.report.labels import Record, field_label, field_name, number, symbol
from vegfire.report.raster import dimension, over_land
from vegfire.report.style import SMALL, Sheet, limits, literal
from vegfire.store.decisions import decision_rows
from vegfire.store.result import Result, StoredPath
from vegfire.store.vetting import printable

#: The keys of a row that are no fields.
_PLACE = "zone", "from", "to", "from_date", "to_date", "area_share"
#: No more zones than this are named on the map.
MOST_NAMED = 40


def managed_plan(result: Result) -> StoredPath | None:
    return path if (path := result.best) and path.zones and "policy" not in path.record else None


def _decided(record: Record) -> list[str]:
    return [name for name in record["decisions"][0] if name not in _PLACE]


def _when(row: Record, key: str) -> str:
    return "for ever" if row[key] is None else printable(row.get(f"{key}_date") or number(row[key], 4))


def decision_table(record: Record, path: StoredPath | None) -> tuple[list[str], list[list[Any]]]:
    """The header and the rows. With the path, the fields have their labels and only the main ones are shown."""
    rows = decision_rows(record)
    names = [name for name in rows[0] if name not in _PLACE]
    if path:
        main = *_decided(record), *path.roles["controls"], *path.quantities, *path.roles["states"][:1]
        names = [name for name in dict.fromkeys(main) if name in names]
    cells = [[_when(x, "from"), _when(x, "to"), printable(x["zone"]), *(number(x[y], 3) for y in names)] for x in rows]
    return ["From", "Until", "Zone", *(field_label(path, x) if path else symbol(x) for x in names)], cells


def what_to_do(path: StoredPath) -> Iterator[str]:
    name, rows = _decided(path.record)[0], path.record["decisions"]
    first, what = [x for x in rows if not x["from"]], "tax" if path.record["sets"] == "tax" else field_name(path, name)
    low, high = (pick(first, key=lambda x: x[name]) for pick in (min, max))
    until = "For all time" if low["to"] is None else f"Until {'t = ' * ('to_date' not in low)}{_when(low, 'to')}"
    if number(low[name], 3) == number(high[name], 3):
        yield f"{until}, set the {what} to {number(low[name], 3)}."
    else:
        least, most = (f"{number(x[name], 3)} in zone \u201c{printable(x['zone'], 40)}\u201d" for x in (low, high))
        yield f"{until}, set the {what} as in the table: from {least} to {most}."


def zones_figure(path: StoredPath) -> Figure:
    """The zones by name, with their first decisions."""
    assert path.zones is not None
    (grid, points), name, count = over_land(path.result.domain), _decided(path.record)[0], len(path.zones.names)
    labels = grid(path.zones.labels(points).astype(float))
    decisions = np.array([row[name] for row in path.record["decisions"][:count]] + [np.nan], float)
    values = decisions[np.nan_to_num(labels, nan=count).round().astype(int)]
    title = f"{field_label(path, name)} in the first period"
    if dimension(path.result) == 1:
        axes = (sheet := Sheet(size=(3.2, 1.8))).panel(x=grid.labels[0], title=title)
        draw_curve(axes, grid.axes[0], values, limits([values, values * 0, 1.15 * values]))
    else:
        sheet = Sheet(1, 1, map_size(grid, 3.2, 3.6), (0, 0), (0.7, 0.8, 0.5, 0.35))
        axes = sheet.panel(0, 0, *grid.labels, title)
        sheet.colour_bar(draw_map(axes, grid, values, "YlGn", limits([values])), 0, 0)
    box = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1.5}
    for k in (k for k in range(count) if (labels == k).any()):
        depth = distance_transform_edt(np.pad(labels == k, 1))[(slice(1, -1),) * labels.ndim]
        place = [x[j] for x, j in zip(grid.axes, np.unravel_index(depth.argmax(), depth.shape)[::-1], strict=True)]
        if labels.ndim == 2 and count > 1:
            axes.contour(*grid.axes, (labels == k) * 1.0, [0.5], colors="#333333", linewidths=0.6)
        if count <= MOST_NAMED:
            text, height = literal(path.zones.names[k], 16), place[1] if labels.ndim == 2 else decisions[k]
            axes.text(place[0], height, text, ha="center", va="center", fontsize=SMALL, bbox=box)
    return sheet.figure
