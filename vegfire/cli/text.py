"""A summary as plain text, in the tables and sentences of its report."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from vegfire.report.cycles import about_time
from vegfire.report.decision import gains
from vegfire.report.labels import GREEK, number
from vegfire.report.tables import tables
from vegfire.report.verdict import about_land, about_strategy, counted, verdict

#: A managed plan's further rows are left to the report.
MOST_DECISIONS = 30
#: Typography that a script could not read as a number or a name.
_PLAIN = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00b1": "+-", "\u201c": '"', "\u201d": '"'}
    | {x: name for name, x in GREEK.items()}
)


def describe(summary: dict[str, Any], folder: Path) -> str:
    sections = []
    for table in (x for x in tables(summary) if x.section != "elasticities"):
        rows = table.rows[:MOST_DECISIONS] if table.section == "decisions" else table.rows
        sections.append(_table(table.title + " (the first rows)" * (len(rows) < len(table.rows)), table.header, rows))
    first, *rest = verdict(summary)
    sentences = "\n".join([first, *gains(summary), *rest]).translate(_PLAIN)
    size = f"{counted(summary['nodes'], 'node')}, {summary['ranks']} rank(s)"
    ending = f"{size}, {summary['seconds']:.1f} s. Saved in {folder}"
    return "\n\n".join([*sections, sentences, f"{ending}; `vegfire report {folder}` makes a page of it."])


def describe_check(found: dict[str, Any]) -> str:
    lines = ["The study is valid.", *about_land(found["land"]), *about_time(found), *about_strategy(found)]
    ranges = _table(
        "Fields", ["", "least", "greatest"], [[name, *map(number, x)] for name, x in found["ranges"].items()]
    )
    seconds = found["seconds"]
    duration = (
        f"{seconds} s" if seconds < 120 else f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.0f} h"
    )
    figure = f" See {found['figure']}" * bool(found["figure"])
    nodes = counted(found["nodes"], "node")
    cost = f"solve will have about {nodes}, and on {found['ranks']} rank(s) take roughly {duration}"
    return "\n\n".join(["\n".join(lines), ranges, f"{cost} and {found['peak_mb'] / 1024:.1f} GB.{figure}"])


def _table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    cells = [[cell.translate(_PLAIN) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join([title, *("  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)])
