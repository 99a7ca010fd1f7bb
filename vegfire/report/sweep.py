"""What a sweep of `optimise` shows: its sentences and its table."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

from vegfire.report.labels import Record, estimate, number, symbol
from vegfire.store.vetting import printable

_ORIGINS = {"search": "a search", "below": "the value below", "above": "the value above"}


def optimised_rows(summary: Record) -> list[Record]:
    """Empty for any other result."""
    return [row for row in summary.get("policy_map", []) if "jumps" in row]


def key_name(summary: Record) -> str:
    return printable(summary["vary"], 60) if "." in summary["vary"] else symbol(summary["vary"])


def jumps(rows: list[Record]) -> list[tuple[float, float]]:
    return [(a["parameter"], b["parameter"]) for a, b in itertools.pairwise(rows) if b["jumps"]]


def about_sweep(summary: Record) -> Iterator[str]:
    rows, name = optimised_rows(summary), key_name(summary)
    solved = [row for row in rows if row["value"] is not None]
    yield f"From the study's start, a plan was found at {len(solved)} of {len(rows)} values of {name}."
    if len(solved) > 1:
        ends = (
            f"{estimate(x['value'], x['value_error'])} at {number(x['parameter'])}" for x in (solved[0], solved[-1])
        )
        yield f"J goes from {' to '.join(ends)}."
    if places := [f"between {number(low)} and {number(high)}" for low, high in jumps(rows)]:
        yield f"The best policy jumps to another optimum {', and '.join(places)}."
    if simulated := [number(row["parameter"]) for row in solved if not row["converged"]]:
        yield f"The plan is not converged at {', '.join(simulated)}: there J is what it earns in a simulation."
    yield "Each is the best that was found, and a better optimum may exist."


def sweep_table(summary: Record) -> tuple[list[str], list[list[Any]]]:
    """Its header and its cells."""
    rows, key = optimised_rows(summary), summary["vary"]
    columns: dict[str, list[Any]] = {f"{key_name(summary)} ": [number(x["parameter"]) for x in rows]}
    columns["J"] = [estimate(x["value"], x["value_error"]) for x in rows]
    if any(shares := [(x["elasticities"] or {}).get(key) for x in rows]):
        columns["Elasticity"] = [number(x, 3) for x in shares]
    if any(targets := [x["best"] and x["best"]["id"] for x in rows]):
        columns["Ends at"] = targets
    columns["Found from"] = [_ORIGINS.get(x["found_from"]) for x in rows]
    columns["Outcome"] = [x["status"] + "; after a jump" * x["jumps"] for x in rows]
    return list(columns), list(map(list, zip(*columns.values(), strict=True)))
