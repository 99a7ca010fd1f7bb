"""What a path or a state does about its constraints, in sentences."""

from __future__ import annotations

from collections.abc import Iterator

from vegfire.report.dates import span
from vegfire.report.labels import Record, has_space, number
from vegfire.store.dates import calendar_of
from vegfire.store.vetting import printable

NO_DEFECT = "Where a constraint on states or on a mean binds, the defect is not defined, and none is given."


def about_constraints(record: Record, summary: Record) -> Iterator[str]:
    for entry in record.get("constraints", {}).values():
        kind = "lower bound" if entry.get("is_lower_bound") else "constraint"
        subject, violation = f"The {kind} {printable(entry['text'], 60)}", number(entry["largest_violation"], 2)
        if "binds" not in entry:
            yield (
                f"{subject} is violated by up to {violation}." if entry["largest_violation"] else f"{subject} is kept."
            )
        elif not entry["binds"]:
            yield f"{subject} never binds."
        else:
            worth = f"its largest multiplier is {number(entry['largest_multiplier'], 3)}"
            yield f"{subject} binds{_where(entry, summary)}; {worth}, and its largest violation {violation}."
            if "marginal_cost" in entry:
                whole = "" if entry["cost"] is None else f"It costs {number(entry['cost'], 4)} in J. "
                way = "its bound is lowered" if entry.get("is_equality") else "it is eased"
                yield f"{whole}Each unit by which {way} gains {number(entry['marginal_cost'], 3)}."


def _where(entry: Record, summary: Record) -> str:
    when = " " + span(calendar_of(summary), *entry["times"]) if "times" in entry else ""
    when = " at the final time" if entry.get("is_final") else when
    if entry["is_mean"] or not has_space(summary):
        return when
    share = f"{when} on {'up to ' * bool(when)}{entry['largest_share']:.0%} of the domain"
    return f"{share}, with {region}" if (region := region_in_words(entry)) else share


def region_in_words(entry: Record) -> str:
    """Where the land has a unit, as the axes of its maps show it."""
    region, unit = entry.get("map_region") or entry.get("region", []), printable(entry.get("map_unit", ""), 2)
    spans = [f"from {number(low, 3)} to {number(high, 3)}" for low, high in region]
    if unit and len(spans) == 2:
        return f"places {spans[0]} {unit} east and {spans[1]} {unit} north of the map's lower left corner"
    return " and ".join(f"{axis} {span} {unit}".rstrip() for axis, span in zip("xy", spans, strict=False))
