"""Which figures a result gets. The functions named `*_figure` each return a matplotlib Figure, for use in scripts."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from vegfire.report.boundary import boundary_figure
from vegfire.report.branches import diagram_fields, diagram_figure, dispersion_figure, quantity, quantity_label
from vegfire.report.decision import decision_of
from vegfire.report.fields import means_figure, ordered, path_figure, states_figure
from vegfire.report.forcing import forcing_figure
from vegfire.report.labels import best_paths, path_title, ranked, symbol
from vegfire.report.managed import managed_plan
from vegfire.report.plan import plan_figure
from vegfire.report.portrait import portrait_figure
from vegfire.report.raster import dimension
from vegfire.report.regions import regions_figure
from vegfire.report.risk_figure import risk_figure
from vegfire.report.sensitivities import by_elasticity
from vegfire.report.style import rendered
from vegfire.report.sweep import optimised_rows
from vegfire.report.values import (
    comparison_figure,
    convergence_figure,
    elasticities_figure,
    policy_map_figure,
    ranking_figure,
    skiba_figure,
)
from vegfire.report.zones_figure import zones_figure
from vegfire.store.outputs import write_outputs
from vegfire.store.result import Result
from vegfire.store.vetting import open_result, presenting, summary_file

__all__ = [
    "boundary_figure",
    "comparison_figure",
    "convergence_figure",
    "diagram_figure",
    "dispersion_figure",
    "draw_figures",
    "elasticities_figure",
    "forcing_figure",
    "means_figure",
    "path_figure",
    "policy_map_figure",
    "portrait_figure",
    "ranking_figure",
    "regions_figure",
    "skiba_figure",
    "states_figure",
]

#: A report draws no more cycles than this.
MAX_CYCLES = 4
_REGIONS = "The special points in both parameters. A thick curve borders on defect 0 where it was found."


@dataclass(frozen=True)
class Plan:
    """A figure to be drawn. `name` is its file's stem, and `section` its place on the page."""

    name: str
    section: str
    caption: str
    draw: Callable[[], Figure]


def plans(result: Result, plots: Sequence[str] = (), brief: bool = False) -> Iterator[Plan]:
    """The figures of a result; `brief` leaves out those that a run need not wait for."""
    summary = result.summary
    if decision := decision_of(result):
        yield Plan(
            "plan", "plan", "The plan at each place. Means weigh the times as J does.", partial(plan_figure, decision)
        )
    if (managed := managed_plan(result)) and dimension(result):
        yield Plan("zones", "decisions", "The zones.", partial(zones_figure, managed))
    yield from _diagrams(result, [plots] if isinstance(plots, str) else plots)
    is_point = bool(result.states or result.paths or result.cycles) and not dimension(result)
    if is_point and "vary" not in summary:
        section = "paths" if result.paths else "states"
        yield Plan("portrait", section, "The phase portrait.", partial(portrait_figure, result))
    if not is_point and (states := ordered(result.states.values())):
        caption = "Steady states: those of defect 0, or stable, come first."
        yield Plan("states", "states", caption, partial(states_figure, states, limit=8 if brief else 16))
        if len(states) > 4 and not brief:
            yield Plan("states-fields", "states", "The first four in full.", partial(states_figure, states[:4]))
        if states[0].boundary and dimension(result) == 2:
            caption = "The controls on the boundary, in the first."
            yield Plan("states-boundary", "states", caption, partial(boundary_figure, states[0]))
    for k, path in enumerate(best_paths(result)[: 2 if "skiba" in summary else 1]):
        name = "simulation" if "policy" in path.record else "path-2" if k else "path"
        yield Plan(name, "paths", f"{path_title(path)}.", partial(path_figure, path))
        if path.boundary:
            yield Plan(f"{name}-boundary", "paths", "The controls on the boundary.", partial(boundary_figure, path))
        if not (is_point or path.record.get("stays")) and (dimension(result) == 2 or not brief):
            yield Plan(f"{name}-means", "paths", "Means over the domain along it.", partial(means_figure, path))
    cycles = sorted(result.cycles.values(), key=lambda x: x.record["defect"] != 0)
    for k, cycle in enumerate(cycles[: 1 if brief else MAX_CYCLES]):
        yield Plan("cycle" + f"-{k + 1}" * bool(k), "cycles", f"{path_title(cycle)}.", partial(path_figure, cycle))
    has_elasticities = any(share for *_, share in by_elasticity(summary))
    swept = "The best policy found from the flat state."
    if optimised_rows(summary):
        swept = "The best plan from the study's start. Means weigh the times as J does."
    for name, present, draw, caption in (
        ("risk", summary.get("policies"), risk_figure, "The plan in each scenario."),
        ("regions", "second" in summary, regions_figure, _REGIONS),
        ("forcing", summary.get("forcing", {}).get("means"), forcing_figure, "The parameters that vary in time."),
        ("ranking", len(ranked(summary)) > 1 and "skiba" not in summary, ranking_figure, "The paths by value."),
        ("elasticities", has_elasticities and not brief, elasticities_figure, "How J answers each parameter."),
        ("dispersion", summary.get("dispersion"), dispersion_figure, "The dispersion relation of the flat state."),
        ("skiba", summary.get("skiba", {}).get("curves"), skiba_figure, "The value of each target along the segment."),
        ("policy-map", summary.get("policy_map"), policy_map_figure, swept),
        ("comparison", summary.get("comparison"), comparison_figure, "The value under each regime."),
        ("convergence", any(x["value"] for x in summary.get("levels", [])), convergence_figure, "J under refinement."),
    ):
        if present:
            yield Plan(name, name, caption, partial(draw, summary))


def _diagrams(result: Result, plots: Sequence[str]) -> Iterator[Plan]:
    fields = diagram_fields(result.summary)
    asked = dict.fromkeys(quantity(plot, fields) for plot in plots)
    if not fields:
        return
    for key, field in asked or (("value", ""), ("mean", fields[0])):
        plain = re.fullmatch(r"\w{0,40}", field, re.ASCII) and [x.lower() for x in fields].count(field.lower()) < 2
        name = f"diagram-{key}-{field if plain else fields.index(field) + 1}".rstrip("-")
        caption = f"Steady states: {quantity_label(key, field)} against {symbol(result.summary['vary'])}."
        yield Plan(name, "diagram", caption, partial(diagram_figure, result.summary, f"{key}:{field}"))


def draw_figures(folder: str | os.PathLike[str], plots: Sequence[str] = ()) -> list[Path]:
    """Writes the main figures of a result as PNG files to FOLDER/figures. `plots` says what its diagrams show."""
    result = open_result(folder)
    with presenting(summary_file(result)):
        files = {f"figures/{x.name}.png": [rendered(x.draw(), dpi=130)] for x in plans(result, plots, brief=True)}
    return write_outputs(result.folder, files, result.folder, result.folder)
