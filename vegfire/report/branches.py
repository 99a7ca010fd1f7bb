"""Figures of how steady states depend on a parameter: the bifurcation diagram and the dispersion relation."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from vegfire.errors import InputError
from vegfire.report.labels import KINDS, Record, by_stability, number, symbol
from vegfire.report.style import BLUE, COLOURS, GREY, ORANGE, Sheet, legend
from vegfire.store.vetting import printable

_MARKERS = {"fold": "^", "branch": "o", "hopf": "s"}


def diagram_fields(summary: Record) -> list[str]:
    return next((list(point["mean"]) for branch in summary.get("branches", []) for point in branch["points"]), [])


def quantity(plot: str, fields: list[str]) -> tuple[str, str]:
    """The key of a branch point that `plot` asks for, and the field if it needs one. Without `fields`, any will do."""
    key, _, field = (part.strip() for part in plot.partition(":"))
    key = "value" if key.lower() == "j" else key.lower()
    if (key in ("value", "profit") and not field) or (
        key in ("mean", "max") and field and field in (fields or [field])
    ):
        return key, field
    choices = ["value (or J)", "profit", *(f"{key}:{x}" for key in ("mean", "max") for x in fields or ["FIELD"])]
    raise InputError(f"cannot plot '{plot}'; the choices are {printable(', '.join(choices), 500)}")


def quantity_label(key: str, field: str) -> str:
    return {"value": "value J", "profit": "mean profit"}.get(key) or f"{key} of {symbol(field)}"


def diagram_figure(summary: Record, plot: str = "value") -> Figure:
    """`plot` is "value" or "J", "profit", "mean:FIELD" or "max:FIELD"."""
    if not (fields := diagram_fields(summary)):
        raise InputError("the result holds no bifurcation diagram")
    key, field = quantity(plot, fields)

    def curve(points: list[Record]) -> Any:
        rows = [(x["parameter"], x[key][field] if field else x[key]) for x in points]
        return np.array(rows, float).reshape(-1, 2).T

    sheet = Sheet(size=(5.4, 4.2), margins=(0.8, 1.55, 0.5, 0.2))
    axes = sheet.panel(x=symbol(summary["vary"]), y=quantity_label(key, field))
    colours, named = iter(COLOURS), []
    for branch in summary["branches"]:
        x, y = curve(branch["points"])
        good = np.array([point["defect"] == 0 for point in branch["points"]])
        lasts = bool((good[1:] & good[:-1]).any())
        colour = "black" if branch["flat"] else next(colours, GREY) if lasts else GREY
        axes.plot(x, y, color=colour, linewidth=0.6, zorder=2 + lasts)
        if lasts:
            axes.plot(
                x, np.where(good, y, np.nan), color=colour, linewidth=2.2, zorder=4, gid=f"lasting-{branch['id']}"
            )
        if colour != GREY:
            named.append(Line2D([], [], color=colour, label=f"branch {branch['id']}{' (flat)' * branch['flat']}"))
    for branch in summary.get("cycle_branches", []):
        x, y = curve(branch["points"])
        colour, good = next(colours, GREY), np.array([point["defect"] == 0 for point in branch["points"]])
        good |= np.array([point["kind"] in ("fold", "hopf") for point in branch["points"]]) & np.r_[good[1:], False]
        named += axes.plot(
            x, y, "--", color=colour, linewidth=0.8, label=f"cycles {branch['id']}{' (flat)' * branch['flat']}"
        )
        axes.plot(x, np.where(good, y, np.nan), color=colour, linewidth=2.2, dashes=(2, 0.7), zorder=4)
    words = ("stable", "unstable") if by_stability(summary) else ("defect 0", "defect > 0")
    if any(point["defect"] is None for branch in summary["branches"] for point in branch["points"]):
        words = words[0], f"{words[1]},\nor constrained"
    keys = [Line2D([], [], color="black", linewidth=w, label=x) for w, x in zip((2.2, 0.6), words, strict=True)]
    folds = [x for branch in summary.get("cycle_branches", []) for x in branch["points"] if x["kind"] == "fold"]
    for kind, marker in _MARKERS.items():
        if points := [point for point in (*summary.get("special_points", []), *folds) if point["kind"] == kind]:
            look: dict[str, Any] = {"markersize": 3.6, "mfc": "white", "mec": "black", "mew": 0.6, "zorder": 5}
            keys += axes.plot(*curve(points), marker, label=KINDS[kind], **look)
    if len(named) < len(summary["branches"]) + len(summary.get("cycle_branches", [])):
        named = [*named[:12], Line2D([], [], color=GREY, linewidth=0.6, label="other branches")]
    gap = Line2D([], [], linestyle="", label=" ")
    legend(axes, handles=[*keys, gap, *named[:13]], loc="upper left", bbox_to_anchor=(1.01, 1))
    if "range" in summary:
        axes.set_xlim(min(summary["range"]), max(summary["range"]))
    return sheet.figure


def dispersion_figure(summary: Record) -> Figure:
    if not (relation := summary.get("dispersion")):
        raise InputError("the result holds no dispersion relation")
    stability = by_stability(summary)
    sheet = Sheet(size=(4.6, 2.6), margins=(0.8, 0.25, 0.5, 0.4))
    axes = sheet.panel(x="wave number k", y="growth rate" if stability else "growth (a defect where positive)")
    axes.axhline(0, color="black", linewidth=0.6)
    axes.plot(relation["wave_numbers"], np.array(relation["growth"], float), color=BLUE)
    for k, (low, high) in enumerate(relation["bands"][:20]):
        axes.axvspan(low, high, color=ORANGE, alpha=0.25, linewidth=0, label=None if k else "unstable band")
    if (critical := relation["critical"]) is not None:
        axes.axvline(critical, color=GREY, linestyle="--", linewidth=1, label=f"critical k = {number(critical, 4)}")
        legend(axes, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2)
    axes.margins(x=0)
    return sheet.figure
