"""Refinement studies of a path's value."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from vegfire.discrete.domain import Box
from vegfire.discrete.system import CanonicalSystem
from vegfire.errors import InputError
from vegfire.paths.canonical import require_planner
from vegfire.paths.schedule import regular
from vegfire.policy.ranking import canonical_path
from vegfire.ranks import say
from vegfire.steady.sources import Source, landscape, steady_state


@dataclass(frozen=True)
class Convergence:
    """`order` has the observed orders in "space" and "time", each None if the differences do not shrink steadily.
    `value` is extrapolated in both, and is None if a level failed. A level's "value" is the time scheme's own, whose
    order shows cleanly; its "corrected_value" is what a path reports."""

    levels: list[dict[str, Any]]
    order: dict[str, float | None]
    value: float | None
    value_error: float | None


def converge(system: CanonicalSystem, start: Source, target: Source, levels: int = 3) -> Convergence:
    """Halves the time intervals `levels` - 1 times on the first mesh, and the cells as often on the first time grid."""
    require_planner(system)
    if levels < 3:
        raise InputError(f"an order takes at least 3 levels, not {levels}")
    domain, intervals = system._domain, system.intervals or 24
    if isinstance(domain, Box) and system._asked.automatic and system._asked.degree is None:
        domain = system._search_box.refined(0.75)  # on the default mesh the differences would soon be rounding errors
    domains = [domain]
    while len(domains) < levels:
        domains.append(domains[-1].refined())
    system._on(domains[-1], intervals)._require_memory(paths=True)
    origin, state, horizon = landscape(system, start), steady_state(system, target), system.horizon
    plan = [("time", domain, intervals * 2**k) for k in range(levels)] + [("space", x, intervals) for x in domains[1:]]
    rows: list[dict[str, Any]] = []
    for refined, mesh, count in plan:
        level = system._on(mesh, count)
        level.horizon, level.tolerance = horizon, min(system.tolerance, 1e-7)
        path = canonical_path(level, origin, state)
        rows.append({"refined": refined if rows else "none", "nodes": len(level.points), "intervals": count})
        rows[-1] |= {"cells": mesh.cells if isinstance(mesh, Box) else len(mesh.cells), "degree": mesh.degree}
        value = None if path.value is None else path.value - path._outcome.details["time_correction"]
        rows[-1] |= {
            "status": path.status,
            "value": value,
            "corrected_value": path.value,
            "target_value": path.target.value,
        }
        if value is None:
            return Convergence(rows, {"space": None, "time": None}, None, None)
        say(f"{len(level.points):,} nodes, {count} intervals: J = {value:.9g}")
        horizon = horizon or float(path.times[-1])
    values = [row["value"] for row in rows]
    ratio = (regular(rows[levels - 1]["intervals"]) / regular(rows[levels - 3]["intervals"])) ** 0.5
    time, space = _extrapolate(values[:levels], ratio), _extrapolate([values[0], *values[levels:]], 2)
    return Convergence(rows, {"space": space[0], "time": time[0]}, space[1] + time[1] - values[0], space[2] + time[2])


def _extrapolate(values: Sequence[float], ratio: float) -> tuple[float | None, float, float]:
    """The observed order, the limit, and a bound on its error: the size of the last correction."""
    before, last = values[-2] - values[-3], values[-1] - values[-2]
    if before * last <= 0 or abs(last) > 0.9 * abs(before) or abs(last) < 1e-10 * abs(values[-1]):
        return None, values[-1], abs(last)
    correction = last / (before / last - 1)
    return math.log(before / last) / math.log(ratio), values[-1] + correction, abs(correction)
