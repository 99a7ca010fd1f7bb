"""Overviews built from whole solves: the policy map over a parameter, and the planner beside harvesters on their
own."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

from vegfire.errors import InputError, SolverError
from vegfire.models.base import Model
from vegfire.parallel import parallel_map, say
from vegfire.paths.canonical import require_planner
from vegfire.paths.simulation import simulate
from vegfire.policy.optimisation import optimise
from vegfire.policy.ranking import CandidateTargets, rank
from vegfire.stack import MPI
from vegfire.steady.discovery import discover
from vegfire.steady.sources import Source, as_field
from vegfire.steady.state import SteadyState
from vegfire.system import CanonicalSystem

#: Targets whose values agree to this share are copies of one pattern.
SAME_VALUE = 1e-5


def _described(state: SteadyState) -> dict[str, Any]:
    return {name: getattr(state, name) for name in ("id", "value", "profit", "defect", "flat", "mean", "origin")}


def policy_map(
    system: CanonicalSystem,
    vary: str,
    values: Sequence[float],
    *,
    budget: int | None = None,
    depth: int | None = None,
    points: int | None = None,
    seed: int = 0,
) -> list[dict[str, Any]]:
    """For each value of the parameter: the best target found from the flat state, its `gain` over staying there, and
    its `lead` over the next best. The other arguments are those of `discover`."""
    require_planner(system)
    system.require_stationary("a policy map")
    name = system.model.parameter_name(vary)
    if name in system.problem.parameters.maps:
        raise InputError(f"parameter {name} varies in space, so it cannot be the one that is swept")
    models = [system.model.replace(**{name: value}) for value in values]
    apart = system.levels.layout.space.size == 1 and len(values) >= system.comm.size

    def row(model: Model) -> dict[str, Any]:
        empty = dict.fromkeys(("best", "value", "value_error", "flat_value", "gain", "lead"))
        entry: dict[str, Any] = {"parameter": model.values[name], "status": "converged", **empty, "paths": []}
        try:
            one = system.for_model(model, MPI.COMM_SELF if apart else system.comm)
            states = discover(one, budget=budget, depth=depth, points=points, seed=seed)
            paths = sorted(
                CandidateTargets(one, states.flat, states).paths(), key=lambda path: rank(path.value, path.reached)
            )
        except SolverError as error:
            return entry | {"status": str(error)}
        worth = [path.value for path in paths if path.value is not None]
        entry["paths"] = [{"target": _described(x.target), "status": x.status, "value": x.value} for x in paths]
        entry |= {"best": _described(paths[0].target), "value": worth[0], "value_error": paths[0].value_error}
        entry |= {"flat_value": states.flat.value, "gain": worth[0] - states.flat.value}
        say(f"{name} = {model.values[name]:g}: J = {worth[0]:.6g}, {entry['gain']:.4g} more than staying flat")
        # A pattern shifted by half a period is worth the same, and is no rival.
        rivals = [
            x.value
            for x in paths
            if x.value is not None and not math.isclose(x.target.value, paths[0].target.value, rel_tol=SAME_VALUE)
        ]
        return entry | {"lead": worth[0] - rivals[0] if rivals else None}

    if not apart:
        return [row(model) for model in models]

    def kept(model: Model) -> dict[str, Any]:
        return system.journal.once(
            ("policy", name, model.values[name], budget, depth, points, seed), lambda: row(model)
        )

    return parallel_map(system.comm, kept, models)


@cache
def _under(kind: Any, regime: str) -> type[Model]:
    return kind if kind.regime == regime else type(kind.__name__, (kind,), {"regime": regime})


def compare(
    system: CanonicalSystem,
    start: Source = "flat",
    *,
    budget: int | None = None,
    depth: int | None = None,
    points: int | None = None,
    seed: int = 0,
) -> list[dict[str, Any]]:
    """A row for the planner, private harvesters and open access: the flat state, the most profitable state that lasts
    (defect 0, or stable), and the `value` from `start`. What does not exist is None. "flat" is the planner's."""
    model, rows = system.model, []
    kind: Any = type(model)
    social = system.for_model(_under(kind, "social")(**model.values), system.comm)
    origin = as_field(social, start)
    for regime in ("social", "private", "open-access"):
        say(f"regime: {regime}")
        row: dict[str, Any] = {"regime": regime, "flat": None, "lasting": None, "value": None, "status": "converged"}
        states: Sequence[SteadyState] = ()
        try:
            if regime != "social":
                row["value"] = simulate(social, origin, regime).value
            if not social.problem.is_stationary:
                row["value"] = optimise(social, origin, seed=seed).value if regime == "social" else row["value"]
                rows.append(row)
                continue
            one = social if regime == "social" else system.for_model(_under(kind, regime)(**model.values), system.comm)
            states = discover(
                one, guesses=[origin] * (one is social), budget=budget, depth=depth, points=points, seed=seed
            )
            if one is social:
                row["value"] = max(
                    (x.value for x in CandidateTargets(one, origin, states).paths() if x.value is not None),
                    default=None,
                )
        except (InputError, SolverError) as error:
            if regime == "social" and isinstance(error, InputError):
                raise
            row["status"] = str(error)
        row["flat"] = next((_described(state) for state in states if state.id == "flat"), None)
        row["lasting"] = next((_described(state) for state in states if state.is_target), None)
        rows.append(row)
    return rows
