"""The map of a managed plan's zones."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import distance_transform_edt

from vegfire.report.fields import draw_curve, draw_map, map_size
from vegfire.report.labels import field_label
from vegfire.report.managed import decided_in
from vegfire.report.raster import dimension, over_land
from vegfire.report.style import SMALL, Sheet, limits, literal
from vegfire.store.result import StoredPath

#: No more zones than this are named on the map.
MOST_NAMED = 40


def zones_figure(path: StoredPath) -> Figure:
    """The zones by name, with their first decisions."""
    assert path.zones is not None
    (grid, points), name, count = over_land(path.result.domain), decided_in(path.record)[0], len(path.zones.names)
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
