"""Opening a result for presentation: whatever is drawn or tabulated is first checked to have the right type."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from vegfire.errors import InputError
from vegfire.store.result import CYCLES, Result, StoredPath, StoredState, load, reading

# A form is a type, [form] for a list, {str: form} for any keys, or {key: form}, where keys may be absent or extra.
# A tuple (form, None) also allows null.
_NUMBER, _FLAG = (float, None), (bool, None)
_EXTENT = {"times": [float], "largest_share": float, "region": [[float]], "map_region": [[float]], "map_unit": str}
_CONSTRAINT = {
    **dict.fromkeys(("bound", "largest_violation", "largest_multiplier", "marginal_cost", "cost"), _NUMBER),
    **{"text": str, "is_mean": bool, "binds": bool, "is_equality": bool, "is_final": bool, **_EXTENT},
}
_SLOPES = dict.fromkeys(("sensitivities", "elasticities"), ({str: _NUMBER}, None))
_STATE = {
    **_SLOPES,
    **dict.fromkeys(("value", "value_error", "profit", "margin", "parameter"), _NUMBER),
    **{"id": str, "defect": (int, None), "flat": bool, "stable": bool, "origin": str, "mean": {str: _NUMBER}},
    **{"active_bounds": {str: float}, "boundary_controls": {str: _NUMBER}, "constraints": {str: _CONSTRAINT}},
}
_DECISION = {"from": float, "to": _NUMBER, "from_date": str, "to_date": (str, None), "zone": None, str: _NUMBER}
_POLICY = {"values": [_NUMBER], "failures": [{"scenario": int, "cause": str}], str: _NUMBER}
_PATH = {
    **{"decisions": [_DECISION], "by_zone": [_DECISION], "sets": str},
    **_SLOPES,
    **dict.fromkeys(("value", "value_error", "target_value", "planned_value", "reached", "horizon"), _NUMBER),
    **dict.fromkeys(("id", "start", "status", "policy", "origin"), str),
    **dict.fromkeys(
        ("estimate", "period", "averaged_from", "best_value", "regret", "simulated", "simulated_error"), _NUMBER
    ),
    **{"target": (str, None), "ends": bool, "stored": bool, "simulated_with_feedback": bool},
    **{"stable_under_tax": _FLAG, "stable_under_effort": _FLAG, "stays": bool},
    **{"active_bounds": {str: _EXTENT}, "constraints": {str: _CONSTRAINT}},
}
_POINT = _STATE | {"parameter": float, "max": {str: _NUMBER}, "kind": str, "multiplicity": int, "modes": [[int]]}
_CYCLE = _POINT | {"period": float, "min": {str: _NUMBER}, "multipliers": [_NUMBER], "branch": int}
_ROW = {
    **dict.fromkeys(("value", "value_error", "flat_value", "gain", "lead"), _NUMBER),
    **dict.fromkeys(("best", "flat", "lasting"), (_STATE, None)),
    **{"parameter": float, "status": str, "regime": str, "jumps": bool, "converged": _FLAG, "found_from": (str, None)},
    **{"from_below": _NUMBER, "from_above": _NUMBER, "mean": ({str: _NUMBER}, None), **_SLOPES},
}
_SUMMARY = {
    **dict.fromkeys(("command", "status", "vary"), str),
    **dict.fromkeys(("value", "value_error", "seconds", "peak_mb"), _NUMBER),
    "nodes": int,
    "ranks": int,
    "range": [float],
    "notes": [str],
    "study": dict,
    "versions": {str: str},
    "search": dict,
    **{"states_left_out": str, "dispersion_left_out": str},
    "optimisation": {
        **dict.fromkeys(("guesses", "seed", "moves", "moves_kept"), int),
        **{"gain_by_moves": float, "out_of_time": bool},
        "leaders": [{"origin": str, "estimate": float, "behind": float, "differs_on": float}],
    },
    "strategy": {"land": str, "ascent": [str], "linear_solver": str, "constraints": (str, None), "left_out": [str]},
    "states": [_STATE],
    "paths": [_PATH],
    "simulation": _PATH,
    "branches": [{"id": int, "parent": (int, None), "flat": bool, "ends": [str], "points": [_POINT]}],
    "cycles": [_CYCLE],
    "cycle_branches": [{"id": int, "parent": int, "flat": bool, "ends": [str], "points": [_CYCLE]}],
    "forcing": {"notes": [str], "period": _NUMBER, "times": [float], "means": {str: [_NUMBER]}},
    "baselines": dict.fromkeys(("private", "uniform", "unrestricted", "share_of_gain"), _NUMBER),
    **{"policies": {str: _POLICY}, "scenarios": [dict], "planned_value": _NUMBER, "replan": _NUMBER},
    "land": {
        **dict.fromkeys(("area", "unit", "area_change"), _NUMBER),
        "crs": (str, None),
        "outline_points": int,
        "mesh_points": int,
    },
    "special_points": [_POINT | {"branch": int, "frequency": _NUMBER}],
    "second": {"vary": str, "range": [float], "value": float, "points_left": int},
    "curves": [{"kind": str, "flat": bool, "defect": int, "modes": [[int]], "ends": [str], "points": [{str: float}]}],
    "regions": [{"at": {str: float}, "flat_defects": ([(int, None)], None), "lasting_patterns": _FLAG}],
    "dispersion": ({"wave_numbers": [float], "growth": [_NUMBER], "bands": [[float]], "critical": _NUMBER}, None),
    "skiba": {
        **{"alpha": _NUMBER, "value": _NUMBER, "status": str},
        "curves": [{"target": str, "alpha": [float], "value": [_NUMBER]}],
    },
    "portrait": {
        "stable_paths": [{"target": str, "fields": {str: [_NUMBER]}}],
        "skiba_points": [{"state": float, "value": float, "targets": [str]}],
    },
    "levels": [{"refined": str, "nodes": int, "intervals": int, "status": str, "value": _NUMBER}],
    "order": {str: _NUMBER},
    "policy_map": [_ROW],
    "comparison": [_ROW],
}
_KINDS = {float: "a number", int: "a whole number", bool: "true or false", str: "text", list: "a list", dict: "a table"}


def _check(value: Any, form: Any, where: str) -> None:
    if isinstance(form, tuple):
        if value is None:
            return
        form = form[0]
    kind = form if isinstance(form, type) else type(form)
    if not (type(value) in (int, float) and math.isfinite(value) if kind is float else type(value) is kind):
        raise ValueError(f"{where.lstrip('.')} is not {_KINDS[kind]}")
    if isinstance(form, list):
        for k, entry in enumerate(value):
            _check(entry, form[0], f"{where}[{k}]")
    elif isinstance(form, dict):
        for key, entry in value.items():
            if inner := form.get(key, form.get(str)):
                _check(entry, inner, f"{where}.{printable(key, 40)}")


def _check_item(item: StoredState | StoredPath, form: dict[str, Any]) -> None:
    _check(item.record, form, "record")
    _check(item.value, float, "record.value")
    if len(set(item.names)) < len(item.names):
        raise ValueError("two of its fields have one name")
    if not item.roles["states"] or not all(name in item.names for names in item.roles.values() for name in names):
        raise ValueError("its roles do not fit its fields")
    if not {*item.multipliers, *item.quantities, *item.boundary} <= set(item.names):
        raise ValueError("its multipliers, quantities or boundary controls are none of its fields")
    if not all(len(x) and 0 <= x.min() <= x.max() < item.result.nodes.count for _, x in item.boundary.values()):
        raise ValueError("a side does not fit its mesh")
    if isinstance(item, StoredPath) and not (item.times[0] == 0 and math.isfinite(item.times[-1])):
        raise ValueError("its times do not run from 0 to a horizon")


@contextmanager
def presenting(path: Path) -> Iterator[None]:
    """`reading`, for work that also computes with the stored numbers."""
    with reading(path):
        try:
            yield
        except ArithmeticError as error:
            raise ValueError(f"one of its numbers is out of range: {error}") from None


def open_result(folder: str | os.PathLike[str]) -> Result:
    with presenting(Path(folder)):
        result = load(folder)
    for kind, items, form in (
        ("states", result.states, _STATE),
        ("paths", result.paths, _PATH),
        (CYCLES, result.cycles, _CYCLE),
    ):
        for name in items:
            with presenting(result.folder / kind / f"{name}.json"):
                _check_item(items[name], form)
    with presenting(summary_file(result)):
        _check(result.summary, _SUMMARY, "")
    if (result.states or result.paths) and not abs(result.points).max(initial=0) < 1e100:
        raise InputError(f"{result.folder / 'mesh.npz'}: the result is damaged (its coordinates are not finite)")
    return result


def summary_file(result: Result) -> Path:
    return result.folder / ("summary.json" if result.finished else "run.json")


def printable(text: object, limit: int | None = None) -> str:
    """Stored text on one line, without the control characters and lone surrogates that XML and fonts cannot hold."""
    line = str(text)
    if limit is not None and len(line) > limit:
        line = line[: limit - 1] + "\u2026"
    return "".join(x if x.isprintable() else " " if x.isspace() else "\ufffd" for x in line)
