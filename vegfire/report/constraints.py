"""What a path or a state does about its constraints, in sentences."""

from __future__ import annotations

from collections.abc import Iterator

from vegfire.report.labels import Record, number
from vegfire.store.vetting import printable

NO_DEFECT = "Where a constraint binds the defect is not defined, and none is given."


def about_constraints(record: Record) -> Iterator[str]:
    for entry in record.get("constraints", {}).values():
        subject, violation = f"The constraint {printable(entry['text'], 60)}", number(entry["largest_violation"], 2)
        if "binds" not in entry:
            yield (
                f"{subject} is violated by up to {violation}." if entry["largest_violation"] else f"{subject} is kept."
            )
        elif not entry["binds"]:
            yield f"{subject} never binds."
        else:
            worth = f"its largest multiplier is {number(entry['largest_multiplier'], 3)}"
            yield f"{subject} binds{_where(entry)}; {worth}, and its largest violation {violation}."
            if "marginal_cost" in entry:
                whole = "" if entry["cost"] is None else f"It costs {number(entry['cost'], 4)} in J. "
                yield f"{whole}Each unit by which it is eased gains {number(entry['marginal_cost'], 3)}."


def _where(entry: Record) -> str:
    when = " from t = {} to {}".format(*(number(t, 3) for t in entry["times"])) if "times" in entry else ""
    if entry["is_mean"]:
        return when
    sides = zip("xy", entry.get("region", []), strict=False)
    region = " and ".join(f"{x} from {number(low, 3)} to {number(high, 3)}" for x, (low, high) in sides)
    return f"{when} on {'up to ' * bool(when)}{entry['largest_share']:.0%} of the domain" + f", with {region}" * bool(
        region
    )
