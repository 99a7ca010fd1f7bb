"""The figure of a diagram in two parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from vegfire.errors import InputError
from vegfire.geometry.partition import Partition
from vegfire.report.labels import KINDS, Record, by_stability, symbol
from vegfire.report.style import BLUE, COLOURS, GREY, RED, Sheet, legend

_COLOURS = {"fold": RED, "branch": BLUE, "hopf": COLOURS[2]}
#: For no flat state; and for some, of which none, one, two, and more last.
_TINTS = "#d9d9d9", "#fdeccd", "#d5ebf7", "#d9d0ec", "#d3ecdc"


def regions_figure(summary: Record) -> Figure:
    """The curves of folds, branch points and Hopf points in two parameters, and the regions between them."""
    if not (second := summary.get("second")):
        raise InputError("the result holds no diagram in two parameters")
    names, ranges = (summary["vary"], second["vary"]), (summary["range"], second["range"])
    lines = [np.array([[point[name] for name in names] for point in x["points"]]) for x in summary["curves"]]
    sheet = Sheet(size=(4.8, 4.2), margins=(0.8, 2.35, 0.5, 0.2))
    axes = sheet.panel(x=symbol(names[0]), y=symbol(names[1]))
    patches, keys = _draw_regions(axes, summary, Partition(lines, ranges), names), {}
    for curve, line in zip(summary["curves"], lines, strict=True):
        look: dict[str, Any] = {"color": _COLOURS.get(curve["kind"], GREY), "linestyle": "-" if curve["flat"] else "--"}
        axes.plot(*line.T, linewidth=0.5 if curve["defect"] else 1.7, zorder=2 + (not curve["defect"]), **look)
        label = f"{KINDS.get(curve['kind'], 'point')} of a {'flat state' if curve['flat'] else 'pattern'}"
        keys[label] = Line2D([], [], label=label, **look)
        for end in (x for x, why in zip(line[[0, -1]], curve["ends"], strict=True) if why == "stalls"):
            keys["~"] = axes.plot(*end, "x", color="black", ms=3.5, mew=0.7, label="the solver stalls")[0]
    mark = axes.axhline(second["value"], color="black", linestyle=":", linewidth=0.8, label="the diagram's branches")
    handles = [*(keys[label] for label in sorted(keys)), mark, *patches]
    legend(axes, handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1))
    axes.set(xlim=ranges[0], ylim=ranges[1])
    return sheet.figure


def _draw_regions(axes: Axes, summary: Record, partition: Partition, names: tuple[str, str]) -> list[Patch]:
    """Returns their keys for the legend."""
    lasting = "stable" if by_stability(summary) else "of defect 0"
    counts = "no flat state", "one flat state", "two flat states", "three or more"
    words = ["no flat state at all", *(f"{count} {lasting}" for count in counts)]
    tints, hatched = np.full(partition.labels.max() + 1, -1), np.zeros(partition.labels.max() + 1)
    for region in summary["regions"]:
        number = partition.labels[partition.pixels(np.array([region["at"][name] for name in names]))]
        if (defects := region["flat_defects"]) is not None and None not in defects:
            tints[number] = bool(defects) + min(defects.count(0), len(counts) - 1)
        hatched[number] = bool(region["lasting_patterns"])
    labels, palette = partition.filled().T, np.array([to_rgb(x) for x in (*_TINTS, "white")])
    extent = *summary["range"], *summary["second"]["range"]
    axes.imshow(palette[tints[labels]], origin="lower", extent=extent, aspect="auto", interpolation="nearest")
    keys = [Patch(facecolor=_TINTS[k], label=words[k]) for k in np.unique(tints[tints >= 0])]
    if hatched.any():
        centres = map(partition.centres, (0, 1))
        axes.contourf(*centres, hatched[labels], [0.5, 1.5], colors="none", hatches=[".."]).set(
            edgecolor=GREY, linewidth=0
        )
        label = f"a pattern {lasting}, where\nthe dotted line crosses"
        keys.append(Patch(facecolor="white", edgecolor=GREY, linewidth=0, hatch="..", label=label))
    return keys
