"""Figures that compare values: the ranking, elasticities, Skiba curves, the policy map, the regimes and refinement."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from vegfire.errors import InputError
from vegfire.report.labels import (
    REGIMES,
    Record,
    denoised,
    destination,
    estimate,
    has_space,
    is_skipped,
    number,
    ranked,
    symbol,
)
from vegfire.report.sensitivities import by_elasticity
from vegfire.report.style import BLUE, COLOURS, GREY, RED, SMALL, Sheet, legend, limits, literal
from vegfire.report.sweep import optimised_rows
from vegfire.report.sweep_figure import sweep_figure
from vegfire.store.vetting import printable

MAX_RANKED = 20


def _needed(entries: Any, what: str) -> Any:
    if not entries:
        raise InputError(f"the result holds no {what}")
    return entries


def _column(rows: list[Record], key: str) -> Any:
    return np.array([row[key] for row in rows], float)


def ranking_figure(summary: Record) -> Figure:
    """The value of each path, with its estimated error, beside the value of its target."""
    everything = _needed(ranked(summary), "paths")
    paths = everything[:MAX_RANKED]
    names = [printable(destination(path), 20) + " (stay)" * path.get("stays", False) for path in paths]
    margins = (0.5 + 0.075 * max(map(len, names)), 1.75, 0.5, 0.35)
    title = f"The first {len(paths)} of {len(everything)} paths" * (len(paths) < len(everything))
    sheet = Sheet(size=(4.0, 0.26 * len(paths) + 0.15), margins=margins, title=title)
    axes, rows = sheet.panel(x="value J", y="target"), np.arange(len(paths))
    values, errors = _column(paths, "value"), np.nan_to_num(abs(_column(paths, "value_error")))
    axes.plot(_column(paths, "target_value"), rows, "D", color=GREY, mfc="white", ms=5.5, label="the target itself")
    label = literal(f"path from {printable(paths[0]['start'], 30)}")
    axes.errorbar(values, rows, xerr=errors, fmt="o", color=BLUE, ms=4.5, label=label)
    for row, path in enumerate(paths):
        text = "no path found" if path["value"] is None else estimate(path["value"], path["value_error"])
        colour = RED if path["value"] is None else "black"
        if is_skipped(path):
            text, colour = "skipped", GREY
        axes.text(1.03, row, text, transform=axes.get_yaxis_transform(), va="center", fontsize=SMALL, color=colour)
    axes.set_yticks(rows, list(map(literal, names)))
    axes.set_ylim(len(paths) - 0.4, -0.6)
    axes.grid(axis="y", color="#e6e6e6")
    legend(axes, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, borderaxespad=0.2)
    return sheet.figure


def elasticities_figure(summary: Record) -> Figure:
    """Those of the best path's J, or of a lone state's, to each parameter."""
    rows = _needed([(name, x) for name, _, x in by_elasticity(summary) if x], "sensitivities")[:MAX_RANKED]
    names, shares = [literal(symbol(name)) for name, _ in rows], [x for _, x in rows]
    sheet = Sheet(size=(4.0, 0.2 * len(rows) + 0.15), margins=(0.4 + 0.075 * max(map(len, names)), 0.25, 0.5, 0.15))
    axes = sheet.panel(x="change in J (%) for 1% more of the parameter")
    bars = axes.barh(range(len(rows)), shares, 0.7, color=[BLUE if x > 0 else RED for x in shares])
    axes.bar_label(bars, [number(x, 3) for x in shares], fontsize=SMALL, padding=2)
    axes.axvline(0, color="black", linewidth=0.6)
    axes.set_yticks(range(len(rows)), names)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.use_sticky_edges = False
    axes.margins(x=0.2)
    return sheet.figure


def skiba_figure(summary: Record) -> Figure:
    """The value of going to each target from the starts along the segment."""
    point = summary.get("skiba") or {}
    curves = _needed(point.get("curves"), "value curves")
    sheet, alpha = Sheet(), symbol("alpha")
    axes = sheet.panel(x=f"{alpha}, where the start is (1 \u2212 {alpha}) first + {alpha} second", y="value J")
    for curve, colour, style in zip(curves, COLOURS, ("o-", "s--"), strict=False):
        order = np.argsort(curve["alpha"])
        x, y = np.array(curve["alpha"])[order], np.array(curve["value"], float)[order]
        axes.plot(x, y, style, color=colour, ms=3, linewidth=1.2, label=literal(f"path to {curve['target']}", 40))
    if point["alpha"] is not None:
        axes.axvline(point["alpha"], color=GREY, linewidth=0.6)
        label = f"Skiba point, {alpha} = {point['alpha']:.4f}"
        axes.plot(point["alpha"], point["value"], "*", color="black", ms=10, label=label)
    axes.set_xlim(-0.02, 1.02)
    legend(axes, frameon=True, edgecolor="none")
    return sheet.figure


def policy_map_figure(summary: Record) -> Figure:
    """Against the parameter: the value of the best path found from the flat state, and its gain over staying there.
    For a sweep of `optimise`: J, the means of the fields, and where the best policy jumps."""
    if optimised_rows(summary):
        return sweep_figure(summary)
    rows = sorted(_needed(summary.get("policy_map"), "policy map"), key=lambda row: row["parameter"])
    sheet, name, x = (
        Sheet(1, 2, (3.0, 2.5), margins=(0.8, 0.25, 0.5, 0.55)),
        symbol(summary["vary"]),
        _column(rows, "parameter"),
    )
    left, right = sheet.panel(0, 0, name, "value J"), sheet.panel(0, 1, name, "gain in J over staying flat")
    left.plot(x, _column(rows, "value"), "o-", color=BLUE, ms=4, label="best path found")
    left.plot(x, _column(rows, "flat_value"), "x--", color=GREY, ms=4, label="staying flat")
    gain, kinds = (
        _column(rows, "gain"),
        [None if x["value"] is None else bool(x["best"] and x["best"]["flat"]) for x in rows],
    )
    right.axhline(0, color="black", linewidth=0.6)
    right.plot(x, gain, ":", color=GREY, linewidth=0.8)
    for kind, marker, colour, label in (
        (False, "o", BLUE, "no flat state is best"),
        (True, "s", RED, "a flat state is best"),
        (None, "x", "black", "no answer"),
    ):
        if chosen := [k for k, found in enumerate(kinds) if found is kind]:
            right.plot(x[chosen], np.nan_to_num(gain[chosen]), marker, color=colour, ms=5, label=label)
    for axes in (left, right):
        legend(axes, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, columnspacing=1, handletextpad=0.4)
    return sheet.figure


def comparison_figure(summary: Record) -> Figure:
    """The planner, private harvesters and open access side by side."""
    rows = _needed(summary.get("comparison"), "comparison of regimes")[:6]
    series = {
        "flat state": [row["flat"] and row["flat"]["value"] for row in rows],
        "best lasting state found": [row["lasting"] and row["lasting"]["value"] for row in rows],
        "from the start": [row["value"] for row in rows],
    }
    sheet = Sheet(size=(5.2, 2.8), margins=(0.8, 0.25, 0.5, 0.4))
    axes = sheet.panel(x="who sets the control", y="value J")
    scale = max((abs(value or 0) for values in series.values() for value in values), default=0)
    for k, (label, values) in enumerate(series.items()):
        heights = [denoised(x, scale) or 0 for x in values]
        look: dict[str, Any] = {"color": COLOURS[k], "hatch": ("//", "..", "")[k], "edgecolor": "white"}
        bars = axes.bar(np.arange(len(rows)) + 0.28 * (k - 1), heights, 0.28, label=label, **look)
        texts = ["none" if x is None else number(height, 5) for x, height in zip(values, heights, strict=True)]
        axes.bar_label(bars, texts, fontsize=SMALL - 0.5, padding=2)
    axes.axhline(0, color="black", linewidth=0.6)
    axes.set_xticks(range(len(rows)), [literal(REGIMES.get(row["regime"], row["regime"]), 20) for row in rows])
    axes.margins(y=0.1)
    legend(axes, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return sheet.figure


def convergence_figure(summary: Record) -> Figure:
    """J at each level in time and in space, and how much each refinement changed it."""
    levels = _needed([row for row in summary.get("levels", []) if row["value"] is not None], "refinement levels")
    value = summary.get("value")
    title = "" if value is None else f"Extrapolated J = {estimate(value, summary.get('value_error'))}"
    kinds = [x for x in (("space", "nodes", "nodes"), ("time", "intervals", "time intervals")) if x[1] in levels[0]]
    kinds = kinds if has_space(summary) else kinds[-1:]
    sheet = Sheet(2, len(kinds), (2.6, 1.6), (1.1, 0.55), (1.05, 0.25, 0.5, 0.35), title)
    for column, (kind, key, name) in enumerate(kinds):
        rows = [row for row in levels if row["refined"] in ("none", kind)]
        x, y, order = _column(rows, key), _column(rows, "value"), summary.get("order", {}).get(kind)
        heading = f"in {kind}: " + ("no steady order" if order is None else f"order {order:.2f}")
        top, bottom = sheet.panel(0, column, name, "value J", heading), sheet.panel(1, column, name, "change in J")
        top.plot(x, y, "o-", color=BLUE, ms=4)
        top.yaxis.set_major_locator(MaxNLocator(4))
        if np.ptp(y) < 1e-8 * abs(y[0]):  # ticks through rounding errors would need a dozen digits
            top.set_ylim(*(y[0] + np.array([-1e-5, 1e-5]) * abs(y[0])))
        change = abs(np.diff(y))
        if (change > 0).any():
            bottom.semilogy(x[1:][change > 0], change[change > 0], "o-", color=RED, ms=4)
            bottom.set_ylim(10 ** np.floor(np.log10(change[change > 0].min())), 10 ** np.ceil(np.log10(change.max())))
            bottom.yaxis.set_major_locator(LogLocator(numticks=6))
            bottom.yaxis.set_major_formatter(FuncFormatter(lambda tick, _: number(tick, 1)))
            bottom.yaxis.set_minor_locator(NullLocator())
        for axes in (top, bottom):
            axes.set_xscale("log")
            axes.set_xticks(x, [f"{n:,.0f}" for n in x])
            axes.xaxis.set_minor_locator(NullLocator())
            axes.set_xlim(*(np.array(limits([x])) * [0.85, 1.18]))
    return sheet.figure
