"""What a managed plan asks for, in words and as a table by zone and period."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from vegfire.report.labels import Record, field_label, field_name, number, symbol
from vegfire.store.decisions import decision_rows
from vegfire.store.result import Result, StoredPath
from vegfire.store.vetting import printable

#: The keys of a row that are no fields.
_PLACE = "zone", "from", "to", "from_date", "to_date", "area_share"


def managed_plan(result: Result) -> StoredPath | None:
    return path if (path := result.best) and path.zones and "policy" not in path.record else None


def decided_in(record: Record) -> list[str]:
    return [name for name in record["decisions"][0] if name not in _PLACE]


def _when(row: Record, key: str) -> str:
    return "for ever" if row[key] is None else printable(row.get(f"{key}_date") or number(row[key], 4))


def decision_table(record: Record, path: StoredPath | None) -> tuple[list[str], list[list[Any]]]:
    """The header and the rows. With the path, the fields have their labels and only the main ones are shown."""
    rows = decision_rows(record)
    names = [name for name in rows[0] if name not in _PLACE]
    if path:
        main = *decided_in(record), *path.roles["controls"], *path.quantities, *path.roles["states"][:1]
        names = [name for name in dict.fromkeys(main) if name in names]
    cells = [[_when(x, "from"), _when(x, "to"), printable(x["zone"]), *(number(x[y], 3) for y in names)] for x in rows]
    return ["From", "Until", "Zone", *(field_label(path, x) if path else symbol(x) for x in names)], cells


def what_to_do(path: StoredPath) -> Iterator[str]:
    name, rows = decided_in(path.record)[0], path.record["decisions"]
    first, what = [x for x in rows if not x["from"]], "tax" if path.record["sets"] == "tax" else field_name(path, name)
    low, high = (pick(first, key=lambda x: x[name]) for pick in (min, max))
    until = "For all time" if low["to"] is None else f"Until {'t = ' * ('to_date' not in low)}{_when(low, 'to')}"
    if number(low[name], 3) == number(high[name], 3):
        yield f"{until}, set the {what} to {number(low[name], 3)}."
    else:
        least, most = (f"{number(x[name], 3)} in zone \u201c{printable(x['zone'], 40)}\u201d" for x in (low, high))
        yield f"{until}, set the {what} as in the table: from {least} to {most}."
