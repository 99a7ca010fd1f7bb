"""The best paths as frames for the page's player, within a size that does not depend on the mesh."""

from __future__ import annotations

from base64 import b64encode
from typing import Any

import numpy as np
from matplotlib import colormaps

from vegfire.report.labels import best_paths, field_label, main_fields, path_title
from vegfire.report.raster import dimension, raster
from vegfire.report.style import colour_map, limits
from vegfire.report.timeline import timeline
from vegfire.store.result import Result, StoredPath

#: By dimension: how many paths are shown, and with how many frames.
PATHS, FRAMES = {1: 5, 2: 3}, {1: 80, 2: 30}
#: The samples of all frames and fields of the paths, shared out in 2D; the first path gets a double share.
SAMPLES = 4_000_000
MAX_FIELDS = 8


def player_data(result: Result) -> dict[str, Any] | None:
    paths = best_paths(result)
    if not paths or not dimension(result):
        return None
    paths = paths[: PATHS[dimension(result)]]
    shares = [(2 if k == 0 else 1) / (len(paths) + 1) for k in range(len(paths))]
    entries = [_frames(path, share) for path, share in zip(paths, shares, strict=True)]
    used = sorted({field["colours"] for entry in entries for field in entry["fields"]})
    palettes = {name: _packed(colormaps[name](np.linspace(0, 1, 255), bytes=True)) for name in used}
    return {"paths": entries, "palettes": palettes}


def _packed(values: Any) -> str:
    return b64encode(values.tobytes()).decode()


def _frames(path: StoredPath, share: float) -> dict[str, Any]:
    """Each frame is whole numbers from 0 to `levels`, which span its own range; `levels` + 1 is off the land."""
    line, flat = timeline(path), dimension(path.result) == 1
    names = main_fields(path)
    names = names[: MAX_FIELDS - 1] + names[MAX_FIELDS - 1 :][-1:]  # the last, the shadow price, is always kept
    times = [0.0] if line.still else line.spread(FRAMES[dimension(path.result)] - 1).tolist()
    times += [float(path.times[-1])] * bool(not line.still and path.times[-1] > 1.001 * line.end)
    if flat:
        pixels = min(max(2 * len(path.result.points), 161), 401)
    else:
        pixels = min(int(share * SAMPLES / (len(times) * len(names))), 30_000)
    grid, (levels, kind) = raster(path.result, pixels), (65534, "<u2") if flat else (254, "u1")
    pictures: dict[str, list[Any]] = {name: [] for name in names}
    for t in times:
        values = path.at(t)
        for name in pictures:
            pictures[name].append(grid(values[name]))
    fields = []
    for name, frames in pictures.items():
        ranges = [limits([frame]) for frame in frames]
        scaled = np.array([(x - low) / (high - low) for x, (low, high) in zip(frames, ranges, strict=True)])
        fields.append(
            {
                "label": field_label(path, name) + " (the tax)" * (path.roles["costates"][:1] == [name]),
                "colours": colour_map(path, name),
                "range": limits(frames),
                "ranges": ranges,
                "means": np.nan_to_num(np.interp(times, path.times, path.means[name])).tolist(),
                "data": _packed(np.nan_to_num(np.rint(scaled * levels), nan=levels + 1).astype(kind)),
            }
        )
    dates = line.calendar and list(map(line.calendar.label, times))
    layout = {"shape": [len(x) for x in grid.axes], "extent": grid.extent, "levels": levels, "labels": grid.labels}
    return {"title": path_title(path), "times": times, "dates": dates, "fields": fields, **layout}
