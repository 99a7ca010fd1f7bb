"""How the best plan's J depends on the parameters, in words and in rows of a table."""

from __future__ import annotations

from collections.abc import Iterator

from vegfire.report.labels import Record, denoised, number, ranked, symbol

#: A sentence names so many parameters.
NAMED = 3


def by_elasticity(summary: Record) -> list[tuple[str, float | None, float | None]]:
    """Each parameter with dJ/dp and its elasticity, the strongest first: of the best path, or else of a lone state."""
    states = summary.get("states", [])
    record = next(iter(ranked(summary) or (states if len(states) == 1 else [])), {})
    slopes, shares = record.get("sensitivities") or {}, record.get("elasticities") or {}
    rows = [(name, x, denoised(shares.get(name), 1)) for name, x in slopes.items()]
    return sorted(rows, key=lambda row: -abs(row[2] or 0))


def about_sensitivities(summary: Record) -> Iterator[str]:
    if rows := [f"{symbol(name)} ({number(share, 3)})" for name, _, share in by_elasticity(summary)[:NAMED] if share]:
        yield f"The largest elasticities of J are those to {', '.join(rows)}."
