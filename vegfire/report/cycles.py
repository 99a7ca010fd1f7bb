"""What a result says about its forcing and its cycles, in sentences and in rows of tables."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from vegfire.report.dates import moment
from vegfire.report.labels import Record, by_stability, number
from vegfire.store.dates import calendar_of
from vegfire.store.vetting import printable


def about_time(summary: Record) -> Iterator[str]:
    yield from (printable(note, 400) for note in summary.get("forcing", {}).get("notes", []))
    if (since := (summary.get("best") or {}).get("averaged_from")) is not None:
        when = moment(calendar_of(summary), since)
        yield f"From {when} on the path follows the forcing's mean; the error in J allows for that."
    if left := summary.get("search", {}).get("hopf_points_left"):
        yield f"From {left} Hopf point(s) no cycles were followed."


def about_replay(run: Record) -> Iterator[str]:
    if run.get("regret") is not None:
        best, regret = number(run["best_value"]), number(run["regret"], 3)
        yield f"It was planned for other parameters. A plan for these earns {best}, so not knowing costs {regret}."


def cycle_tables(summary: Record) -> Iterator[tuple[str, str, list[str], list[list[Any]]]]:
    """Each with its section of the page, its title, its header and its rows."""
    count = "unstable" if by_stability(summary) else "defect"
    if branches := summary.get("cycle_branches"):
        rows = [
            [
                *(x["id"], x["flat"], x["points"][0]["parameter"], len(x["points"])),
                sum(point["defect"] == 0 for point in x["points"]),
                ", ".join(f"{point['parameter']:.6g}" for point in x["points"] if point["kind"] == "fold") or None,
                x["ends"][1],
            ]
            for x in branches
        ]
        header = ["id", "flat", f"born at {summary['vary']}", "points", f"with {count} 0", "folds", "end"]
        yield "diagram", "Branches of cycles", header, rows
    if cycles := summary.get("cycles"):
        field, keys = next(iter(cycles[0]["mean"])), ("id", "period", "value", "defect", "flat")
        rows = [[*(x[key] for key in keys), x["min"][field], x["max"][field]] for x in cycles]
        yield "cycles", "Cycles", ["id", "period", "J", count, "flat", f"least {field}", f"greatest {field}"], rows
