"""What a user has to know before quoting the numbers of a summary."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

_ADVICE = "use more cells or intervals"
#: Errors under this are rounding, however small the value.
_NEGLIGIBLE = 1e-12
#: The mesh alone makes the means of two copies of a pattern differ by up to about this share.
_ALIKE = 2e-4
#: A state that dips this share of its scale under its bound shows that the mesh is too coarse.
_UNDERSHOOT = 0.01


def _headline(summary: dict[str, Any]) -> dict[str, Any] | None:
    """What the user will act on: the best path, or without paths the best state."""
    return summary.get("best") or (None if summary.get("paths") else next(iter(summary.get("states", [])), None))


def _relative(record: dict[str, Any] | None, error: str) -> float:
    if record is None or not (size := record.get(error)) or size < _NEGLIGIBLE:
        return 0.0
    return float(size / max(record.get("value_size", abs(record["value"])), _NEGLIGIBLE))


def space_error(summary: dict[str, Any]) -> float:
    """The relative error that the mesh causes in the headline value."""
    headline = _headline(summary)
    if headline is not None and "space_error" in headline:
        return _relative(headline, "space_error")
    return _relative(headline, "value_error") - regularisation_error(summary)


def regularisation_error(summary: dict[str, Any]) -> float:
    """The same for the softness of linear controls and constraints."""
    return _relative(_headline(summary), "regularisation_error")


def _are_copies(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Whether two states are one pattern in two places, mirrored or shifted by half a period. They then share their
    value and the mean of every field, and if their paths tie, either will do."""
    if "period" in first or "period" in second:
        return False
    pairs = [(first["value"], second["value"]), *zip(first["mean"].values(), second["mean"].values(), strict=True)]
    return not first["flat"] and all(math.isclose(a, b, rel_tol=_ALIKE, abs_tol=_NEGLIGIBLE) for a, b in pairs)


def cautions(summary: dict[str, Any], tolerance: float) -> Iterator[str]:
    headline, best, states = _headline(summary), summary.get("best"), summary.get("states", [])
    if headline and _relative(headline, "value_error") > tolerance:
        error = headline["value_error"]
        yield f"the estimated error of {headline['id']}, {error:.2g}, is above the tolerance; {_ADVICE}"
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
    if best.get("undershoot", 0) > _UNDERSHOOT:
        yield f"on the best path a state dips under its lower bound by over {_UNDERSHOOT:.0%} of its scale; {_ADVICE}"
    if best.get("stays") and (defect := targets[best["target"]]["defect"]):
        yield f"staying is the best found, but the start has defect {defect}, so a better path may well exist"
