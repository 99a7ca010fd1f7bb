"""The phase portrait of a result without space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vegfire.errors import InputError
from vegfire.report.labels import Stored, best_paths, by_stability, field_label
from vegfire.report.style import BLUE, GREY, ORANGE, RED, SMALL, Sheet, legend, literal
from vegfire.store.result import Result
from vegfire.store.vetting import printable

#: So many of the best paths are drawn, and so many steady states are named.
MOST_PATHS, MOST_NAMED = 5, 12


def portrait_figure(result: Result, fields: Sequence[str] | None = None) -> Figure:
    """The steady states, paths and cycles in the plane of two `fields`, with any stable paths and Skiba points. By
    default those are the first two states, or the only state and the first control."""
    items: list[Stored] = [*result.states.values(), *result.paths.values(), *result.cycles.values()]
    if not items or result.domain.has_space:
        raise InputError("a phase portrait needs a result without space, with a steady state or a path")
    names = list(fields or [*items[0].roles["states"], *items[0].roles["controls"]][:2])
    if len(names) != 2 or not all(name in x.names for name in names for x in items):
        raise InputError(f"a phase portrait needs two of the fields {printable(', '.join(items[0].names), 200)}")
    sheet = Sheet(size=(4.6, 3.6), margins=(0.8, 1.6, 0.5, 0.2))
    axes = sheet.panel(x=field_label(items[0], names[0]), y=field_label(items[0], names[1]))
    for k, arm in enumerate(result.summary.get("portrait", {}).get("stable_paths", [])):
        x, y = (np.array(arm["fields"][name], float) for name in names)
        axes.plot(x, y, color=GREY, linewidth=0.8, label=None if k else "stable paths")
    _draw_paths(axes, result, names)
    _draw_states(axes, result, names)
    _draw_skiba_points(axes, result, names, items[0].roles["states"])
    legend(axes, loc="upper left", bbox_to_anchor=(1.01, 1))
    return sheet.figure


def _draw_paths(axes: Axes, result: Result, names: list[str]) -> None:
    paths = [x for x in best_paths(result) if not x.record.get("stays")][:MOST_PATHS]
    for k, path in enumerate(paths):
        is_best = path is result.best or "skiba" in result.summary
        label = "simulation" if "policy" in path.record else "best path" if is_best else "other paths"
        look: dict[str, Any] = {"color": BLUE, "linewidth": 2} if is_best else {"color": ORANGE, "linewidth": 1.2}
        x, y = (path.means[name] for name in names)
        axes.plot(x, y, label=None if label in axes.get_legend_handles_labels()[1] else label, **look)
        axes.plot(x[0], y[0], "s", color=look["color"], ms=4, label=None if k else "start")
    for k, cycle in enumerate(result.cycles.values()):
        axes.plot(*(cycle.means[name] for name in names), "--", color=RED, linewidth=1.2, label=None if k else "cycle")


def _draw_states(axes: Axes, result: Result, names: list[str]) -> None:
    words = ("stable", "unstable") if by_stability(result.summary) else ("defect 0", "other steady states")
    for lasts, word in zip((True, False), words, strict=True):
        states = [x for x in result.states.values() if x.record.get("is_target", x.record["defect"] == 0) == lasts]
        places = [tuple(x.fields[name][0] for name in names) for x in states]
        if states:
            axes.plot(*np.transpose(places), "o", color="black", mfc="black" if lasts else "white", ms=5, label=word)
        for state, place in zip(states[:MOST_NAMED], places, strict=False):
            axes.annotate(literal(state.id, 14), place, (4, 5), textcoords="offset points", fontsize=SMALL)


def _draw_skiba_points(axes: Axes, result: Result, names: list[str], states: list[str]) -> None:
    """With one state such a point is a line, since the two paths begin with different controls."""
    places = [[x["state"]] for x in result.summary.get("portrait", {}).get("skiba_points", [])]
    if result.summary.get("skiba", {}).get("alpha") is not None and result.best:
        places = [[result.best.means[name][0] for name in names if name in states]]
    for k, place in enumerate(places):
        label = None if k else "Skiba point"
        if len(place) == 2:
            axes.plot(*place, "*", color=RED, ms=11, label=label)
        elif place and (names[0] in states or names[1] in states):
            (axes.axvline if names[0] in states else axes.axhline)(place[0], color=RED, linestyle=":", label=label)
