"""What fields, states, paths and numbers are called, in figures and on the page alike."""

from __future__ import annotations

import math
import unicodedata
from typing import Any

from vegfire.store.result import Result, StoredPath, StoredState
from vegfire.store.vetting import printable

Stored = StoredState | StoredPath
Record = dict[str, Any]

_LETTERS = "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega"
GREEK = {x: unicodedata.lookup(f"greek small letter {x.replace('lambda', 'lamda')}") for x in _LETTERS.split()}
KINDS = {"fold": "fold", "branch": "branch point", "hopf": "Hopf point"}
REGIMES = {"social": "planner", "private": "private", "open-access": "open access"}


def symbol(name: str) -> str:
    head, bar, tail = name.partition("_")
    return printable(GREEK.get(head, head) + bar + tail, 20)


def field_name(item: Stored, name: str) -> str:
    """Its label without its unit."""
    return printable(item.labels.get(name, ("",))[0], 30) or _by_role(item, name)


def field_label(item: Stored, name: str) -> str:
    unit = printable(item.labels.get(name, ("", ""))[1], 16)
    return field_name(item, name) + f" ({unit})" * bool(unit)


def _by_role(item: Stored, name: str) -> str:
    if item.roles["costates"][:1] == [name]:
        return f"shadow price {symbol(name)}"
    if name in item.multipliers:
        return printable(name.replace("_", ", ", 1).replace("_", " "), 30)
    role = next((role for role, names in item.roles.items() if name in names), None)
    return f"{role[:-1]} {symbol(name)}" if role else symbol(name)


def main_fields(item: Stored) -> list[str]:
    """Every state, every control within the domain, the quantities, the multipliers, and the shadow price. A multiplier
    is left out if it is 0 throughout, or until the final time."""
    entries = (item.record.get("constraints") or {}).items()
    blank = {f"multiplier_{name}" for name, x in entries if x.get("is_final") or x.get("binds") is False}
    multipliers = (name for name in item.multipliers if name not in blank)
    controls = (name for name in item.roles["controls"] if name not in item.boundary)
    return [*item.roles["states"], *controls, *item.quantities, *multipliers, *item.roles["costates"][:1]]


def number(value: float | None, digits: int = 6) -> str:
    return "\u2013" if value is None else f"{value + 0.0:.{digits}g}".replace("-", "\u2212")


def estimate(value: float | None, error: float | None) -> str:
    """A value to the digits that its error leaves meaningful. An error near rounding is left out."""
    if value is None or not error or error < 1e-8 * abs(value):
        return number(value, 7)
    if not 1e-8 < error < abs(value) < 1e8:
        return f"{number(value, 7)} \u00b1 {number(error, 2)}"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} \u00b1 {error:.{decimals}f}".replace("-", "\u2212")


def denoised(value: float | None, scale: float) -> float | None:
    """Zero for what is only rounding error beside `scale`."""
    return 0.0 if value is not None and abs(value) < 1e-9 * scale else value


def standing(state: Record) -> str:
    if "stable" in state:
        return "stable" if state["stable"] else "unstable"
    return "constrained" if state["defect"] is None and "constraints" in state else f"defect {number(state['defect'])}"


def has_space(summary: Record) -> bool:
    return summary.get("study", {}).get("domain", {}).get("size") != []


def by_stability(summary: Record) -> bool:
    """Whether the result is of a model without a planner, whose states are stable or not instead of having a defect."""
    if states := summary.get("states"):
        return "stable" in states[0]
    points = [point for branch in summary.get("branches", []) for point in branch["points"][:1]]
    if "regime" in summary or not points:
        return summary.get("regime", "social") != "social"
    return str(summary.get("study", {}).get("model")).endswith(("-private", "-open-access"))


def path_title(path: StoredPath) -> str:
    record, worth = path.record, f"J = {number(path.value)}"
    if "start" not in record:
        name = "The cycle" if path.id == "cycle" else f"Cycle {printable(path.id, 30)}"
        return f"{name}: period {number(record['period'])}, {standing(record)}, {worth}"
    start = printable(record["start"], 40)
    if "policy" in record:
        return f"Simulation from {start} under the policy \u201c{printable(record['policy'], 20)}\u201d: {worth}"
    if record["target"] is None:
        return f"Path from {start}: {worth}"
    target = printable(record["target"], 30)
    return f"Staying at {target}: {worth}" if record.get("stays") else f"Path from {start} to {target}: {worth}"


def destination(path: Record) -> str:
    if path.get("ends"):
        return "the final time"
    return "no steady state" if path["target"] is None else str(path["target"])


def is_on_cycle(path: Record) -> bool:
    return bool(path.get("period"))


def is_skipped(path: Record) -> bool:
    return str(path.get("status")).startswith("skipped")


def ranked(summary: Record) -> list[Record]:
    """The records of the canonical paths: by value, then the failed ones by how far they came."""
    paths = [path for path in summary.get("paths", []) if "policy" not in path]
    return sorted(
        paths,
        key=lambda x: (x["value"] is None, -(x["value"] or 0), -(x.get("reached") or 0), -(x.get("estimate") or 0)),
    )


def best_paths(result: Result) -> list[StoredPath]:
    """The stored paths in the order of the ranking, and then a simulation."""
    order = {path["id"]: k for k, path in enumerate(ranked(result.summary))}
    return sorted(result.paths.values(), key=lambda path: order.get(path.id, len(order)))
