"""What a user has to know before quoting the numbers of a summary."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from vegfire.paths.errors import ErrorBudget
from vegfire.policy.accuracy import ACCURACY

#: What helps against each part of an error.
_ADVICE = {
    "space": "most of it comes from the mesh, so use more domain.cells or a higher domain.degree",
    "time": "most of it comes from the time mesh, so use more time.intervals",
    "horizon": "most of it lies beyond the horizon, so use a longer time.horizon",
    "solver": "most of it is what Newton's method has left, so use a smaller tolerance",
    "regularisation": "most of it comes from smoothing a linear control, so use a smaller tolerance",
    "simulation": "most of it is the gap to the simulation, so use more time.intervals",
}
_FINER = "use more time.intervals or domain.cells"
#: The mesh alone makes the means of two copies of a pattern differ by up to about this share.
_ALIKE = 2e-4
#: A state that dips this share of its scale under its bound shows that the mesh is too coarse.
_UNDERSHOOT = 0.01


def _headline(summary: dict[str, Any]) -> dict[str, Any] | None:
    """What the user will act on: the best path, or without paths the best state."""
    return summary.get("best") or (None if summary.get("paths") else next(iter(summary.get("states", [])), None))


def headline_errors(summary: dict[str, Any]) -> ErrorBudget | None:
    """Those of the headline value. One that is not known counts as none."""
    if (record := _headline(summary)) is None or record["value"] is None:
        return None
    parts = {name: record.get(f"{name}_error") or 0.0 for name in _ADVICE}
    if "space_error" not in record:
        parts["space"] = (record["value_error"] or 0.0) - parts["regularisation"]
    return ErrorBudget(record.get("value_size", abs(record["value"])), **parts)


def _are_copies(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Whether two states are one pattern in two places, mirrored or shifted by half a period. They then share their
    value and the mean of every field, and if their paths tie, either will do."""
    if "period" in first or "period" in second:
        return False
    pairs = [(first["value"], second["value"]), *zip(first["mean"].values(), second["mean"].values(), strict=True)]
    return not first["flat"] and all(math.isclose(a, b, rel_tol=_ALIKE, abs_tol=ACCURACY.negligible) for a, b in pairs)


def cautions(summary: dict[str, Any], tolerance: float) -> Iterator[str]:
    headline, best, states = _headline(summary), summary.get("best"), summary.get("states", [])
    if (
        headline
        and (errors := headline_errors(summary))
        and errors.total > max(tolerance * errors.size, ACCURACY.negligible)
    ):
        advice = _ADVICE[max(errors.parts, key=errors.parts.__getitem__)]
        yield f"the estimated error of {headline['id']}, {errors.total:.2g}, is above the tolerance; {advice}"
    for state in (x for x in states if not x["defect_certain"] and x["defect"] is not None):
        other = state["defect_on_other_mesh"]
        if other is None:
            cause = "the state was not found on a second mesh"
        elif other != state["defect"]:
            cause = f"it is {other} on a second mesh"
        else:
            cause = (
                f"it rests on an eigenvalue of {state['margin']:.1g}, whose error may be {state['margin_error']:.1g}"
            )
        yield f"the defect {state['defect']} of {state['id']} is uncertain: {cause}"
    if summary.get("defect_holds") is False:
        yield "the defect changes from mesh to mesh"
    if not best:
        return
    targets = {state["id"]: state for state in (*states, *summary.get("cycles", []))}
    for path in summary["paths"][1:] if "skiba" not in summary else ():
        if None in (path["value"], path["target"], best["target"]):
            continue
        if _are_copies(targets[best["target"]], targets[path["target"]]):
            continue
        if best["value"] - path["value"] <= sum(x["value_error"] or 0 for x in (best, path)):
            yield f"the paths to {best['target']} and {path['target']} differ by less than their errors"
    for entry in (x for x in best.get("constraints", {}).values() if not x.get("is_lower_bound")):
        if (violation := entry["largest_violation"]) > tolerance * entry.get("size", abs(entry["bound"])):
            yield f"the best path keeps {entry['text']} only to within {violation:.2g}; {_FINER}"
    if best.get("undershoot", 0) > _UNDERSHOOT:
        yield f"a state of the best path dips under its bound by over {_UNDERSHOOT:.0%} of its scale; {_FINER}"
    if best.get("stays") and (defect := targets[best["target"]]["defect"]):
        yield f"staying is the best found, but the start has defect {defect}, so a better path may well exist"
