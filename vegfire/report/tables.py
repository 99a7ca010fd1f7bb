"""The tables of the page, as plain text in cells."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from vegfire.report.cycles import cycle_tables
from vegfire.report.labels import (
    KINDS,
    REGIMES,
    Record,
    by_stability,
    denoised,
    destination,
    estimate,
    has_space,
    is_skipped,
    number,
    ranked,
    symbol,
)
from vegfire.report.managed import decision_table
from vegfire.report.risk import risk_tables
from vegfire.report.sensitivities import by_elasticity
from vegfire.report.sweep import optimised_rows, sweep_table
from vegfire.store.result import StoredPath

MAX_ROWS = 500


@dataclass(frozen=True)
class Table:
    """`prose` has the columns that hold running text, which may wrap."""

    section: str
    title: str
    header: Sequence[str]
    rows: list[list[str]]
    prose: set[int]


def _table(section: str, title: str, header: Sequence[str], rows: list[list[Any]]) -> Table:
    def text(value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return number(value) if value is None or isinstance(value, float) else str(value)

    cells = [list(map(text, row)) for row in rows[:MAX_ROWS]]
    title += f" (the first {MAX_ROWS} of {len(rows):,})" * (len(rows) > MAX_ROWS)
    return Table(section, title, header, cells, {k for row in cells for k, cell in enumerate(row) if len(cell) > 28})


def tables(summary: Record, managed: StoredPath | None = None) -> Iterator[Table]:
    if (best := summary.get("best")) and best.get("decisions"):
        yield _table("decisions", "What to do, and the means that follow", *decision_table(best, managed))
    yield from (_table("risk", *x) for x in risk_tables(summary))
    if paths := ranked(summary):
        header = ["Target", "J of the path", "J of the target", "Stable under tax", "Stable under effort", "Outcome"]
        yield _table("ranking", f"Paths from {paths[0]['start']}", header, list(map(_path, paths)))
    if len(rows := summary.get("optimisation", {}).get("leaders", [])) > 1:
        cells = [[x["origin"], x["estimate"], number(x["behind"], 2), f"{x['differs_on']:.0%}"] for x in rows]
        header = ["Found from", "J, roughly", "Behind", "Land that differs"]
        width = len(header) - (not has_space(summary))
        yield _table("ranking", "The leading optima, on coarse grids", header[:width], [x[:width] for x in cells])
    if slopes := by_elasticity(summary):
        cells = [[symbol(name), number(slope, 4), number(share, 3)] for name, slope, share in slopes]
        yield _table("elasticities", "With the start held as it is", ["Parameter p", "dJ/dp", "Elasticity"], cells)
    if summary.get("states"):
        yield _states(summary)
    if summary.get("branches"):
        yield from _branches(summary)
    for section, title, header, rows in cycle_tables(summary):
        yield _table(section, title, header, rows)
    if optimised_rows(summary):
        yield _table("policy-map", "The best plan at each value", *sweep_table(summary))
    elif rows := summary.get("policy_map"):
        header = [symbol(summary["vary"]), "Best target", "J of the path", "J of staying", "Gain", "Lead", "Outcome"]
        cells = [
            [
                number(x["parameter"]),
                _best_target(x),
                estimate(x["value"], x["value_error"]),
                *(x["flat_value"], number(x["gain"], 4), number(x["lead"], 2), x["status"]),
            ]
            for x in rows
        ]
        yield _table("policy-map", "Gain over staying flat, and lead over the next best path", header, cells)
    if rows := summary.get("comparison"):
        values = [[*(x[key] and x[key]["value"] for key in ("flat", "lasting")), x["value"]] for x in rows]
        scale = max(abs(value or 0) for row in values for value in row)
        cells = [
            [REGIMES.get(x["regime"], x["regime"]), *(denoised(value, scale) for value in row), x["status"]]
            for x, row in zip(rows, values, strict=True)
        ]
        header = ["Regime", "Flat state", "Best lasting state found", "From the start", "Outcome"]
        yield _table("comparison", "The value J under each regime", header, cells)
    if rows := summary.get("levels"):
        keys = "refined", "nodes", "intervals", "horizon", "defect"
        cells = [[*(x.get(key, "") for key in keys), number(x["value"], 10), x["status"]] for x in rows]
        yield _table(
            "convergence", "Levels", ["Refined in", "Nodes", "Intervals", "Horizon", "Defect", "J", "Outcome"], cells
        )


def _best_target(row: Record) -> str | None:
    if row["best"]:
        return row["best"]["id"] + " (a pattern)" * (not row["best"]["flat"])
    return None if row["value"] is None else "no steady state"


def _path(path: Record) -> list[Any]:
    outcome = "stays at the start" if path.get("stays") else path["status"]
    if is_skipped(path):
        outcome += "" if path.get("estimate") is None else f" (about {number(path['estimate'], 5)})"
    elif path["value"] is None:
        outcome += f"; it came {path['reached'] or 0:.1%} of the way from the target to the start"
    stability = [path.get(f"stable_under_{name}") for name in ("tax", "effort")]
    return [destination(path), estimate(path["value"], path["value_error"]), path["target_value"], *stability, outcome]


def _states(summary: Record) -> Table:
    states, stability = summary["states"], by_stability(summary)
    field = next(iter(states[0]["mean"]), "")
    columns: dict[str, list[Any]] = {"State": [x["id"] for x in states]}
    if "vary" in summary:
        columns[symbol(summary["vary"]) + " "] = [x.get("parameter") for x in states]
    columns["J"] = [estimate(x["value"], x["value_error"]) for x in states]
    columns["Stable" if stability else "Defect"] = [x["stable"] if stability else _defect(x) for x in states]
    columns["Margin"] = [number(x["margin"], 2) for x in states]
    columns["Flat"] = [x["flat"] for x in states]
    columns[f"Mean {symbol(field)}"] = [x["mean"].get(field) for x in states]
    bounds = [[f"{symbol(name)} on {share:.1%}" for name, share in x.get("active_bounds", {}).items()] for x in states]
    if any(bounds):
        columns["Bound active"] = [", ".join(x) or None for x in bounds]
    columns["Found from"] = [x["origin"] for x in states]
    return _table("states", "Steady states", list(columns), list(map(list, zip(*columns.values(), strict=True))))


def _defect(state: Record) -> str | None:
    return None if state["defect"] is None else f"{state['defect']}{'' if state.get('defect_certain', True) else '?'}"


def _branches(summary: Record) -> Iterator[Table]:
    rows = [
        [
            *(x["branch"], KINDS.get(x["kind"], x["kind"]), x["parameter"], x["value"], x["multiplicity"]),
            " ".join(",".join(map(str, mode)) for mode in x["modes"]) or None,
            number(x["frequency"] or None, 4),
        ]
        for x in summary.get("special_points", [])
    ]
    if rows:
        header = ["Branch", "Kind", symbol(summary["vary"]), "J", "Multiplicity", "Modes", "Frequency"]
        yield _table("diagram", "Special points", header, rows)
    rows = [
        [x["id"], x["flat"], len(x["points"]), sum(point["defect"] == 0 for point in x["points"]), *x["ends"][:2]]
        for x in summary["branches"]
    ]
    header = ["Branch", "Flat", "Points", "Stable" if by_stability(summary) else "Of defect 0", "One end", "Other end"]
    yield _table("diagram", "Branches", header, rows)


def study_text(study: Record) -> str:
    """The study as TOML, which can be saved and run again."""

    def key(name: str) -> str:
        return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else value(name)

    def value(entry: Any) -> str:
        if isinstance(entry, dict):
            return "{" + ", ".join(pairs(entry)) + "}"
        if isinstance(entry, list):
            return "[" + ", ".join(map(value, entry)) + "]"
        return json.dumps(entry, ensure_ascii=False)

    def pairs(table: Record) -> list[str]:
        return [f"{key(name)} = {value(entry)}" for name, entry in table.items() if entry is not None]

    lines = pairs({name: entry for name, entry in study.items() if not isinstance(entry, dict)})
    for name, table in study.items():
        if isinstance(table, dict) and pairs(table):
            lines += ["", f"[{key(name)}]", *pairs(table)]
    return "\n".join(lines).strip()
