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
from vegfire.paths.simulation import simulate
from vegfire.periodic.cycle import Cycle
from vegfire.policy.solution import solve
from vegfire.refinement.targets import require_planner
from vegfire.stack import MPI
from vegfire.steady.discovery import discover
from vegfire.steady.sources import Source, as_field, steady_state
from vegfire.steady.state import SteadyState
from vegfire.system import CanonicalSystem

#: Targets whose values agree to this share are copies of one pattern.
SAME_VALUE = 1e-5


def in_brief(state: SteadyState | Cycle | None) -> dict[str, Any] | None:
    names = ("id", "value", "profit", "defect", "flat", "mean", "origin")
    return {name: getattr(state, name) for name in names} if state else None


def _are_copies(first: SteadyState | Cycle | None, second: SteadyState | Cycle | None) -> bool:
    """A pattern shifted by half a period is worth the same, and is no rival."""
    return bool(first and second and math.isclose(first.value, second.value, rel_tol=SAME_VALUE))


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
    """What `solve` finds from the flat state, for each value of a parameter.

    Args:
        system: The model on its land.
        vary, values: The parameter, and its values.
        budget, depth, points, seed: As for `discover`.

    Returns:
        A row for each, with the `best` target, its `gain` over staying flat and its `lead` over the next best.
    """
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
            solution = solve(one, budget=budget, depth=depth, points=points, seed=seed, refine=True)
            flat = next((x for x in solution.states if x.id == "flat"), None) or steady_state(one)
        except SolverError as error:
            return entry | {"status": str(error)}
        best, others = solution.paths[0], [x for x in solution.paths[1:] if x.value is not None]
        assert best.value is not None
        entry["paths"] = [{"target": in_brief(x.target), "status": x.status, "value": x.value} for x in solution.paths]
        entry |= {"best": in_brief(best.target), "value": best.value, "value_error": best.value_error}
        entry |= {"status": best.status, "flat_value": flat.value, "gain": best.value - flat.value}
        say(f"{name} = {model.values[name]:g}: J = {best.value:.6g}, {entry['gain']:.4g} more than staying flat")
        rival = next((x for x in others if not _are_copies(x.target, best.target)), None)
        return entry | {"lead": rival and best.value - (rival.value or 0.0)}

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
    """The planner beside private harvesters and open access.

    Args:
        system: The model on its land.
        start: The states at t = 0. "flat" is the planner's flat state.
        budget, depth, points, seed: As for `discover`.

    Returns:
        A row for each: the flat state, the most profitable state that lasts (defect 0, or stable), and the `value` from
        the start. What does not exist is None.
    """
    model, rows = system.model, []
    kind: Any = type(model)
    effort: dict[str, Any] = {"budget": budget, "depth": depth, "points": points}
    social = system.for_model(_under(kind, "social")(**model.values), system.comm)
    origin = as_field(social, start)
    for regime in ("social", "private", "open-access"):
        say(f"regime: {regime}")
        row: dict[str, Any] = {"regime": regime, "flat": None, "lasting": None, "value": None, "status": "converged"}
        states: Sequence[SteadyState] = ()
        try:
            if regime == "social":
                solution = solve(
                    social, origin, **(effort if social.problem.is_stationary else {}), seed=seed, refine=True
                )
                assert solution.best is not None
                states, row["value"], row["status"] = solution.states, solution.best.value, solution.best.status
            else:
                row["value"] = simulate(social, origin, regime).value
            if social.problem.is_stationary and not any(state.id == "flat" for state in states):
                one = system.for_model(_under(kind, regime)(**model.values), system.comm)
                states = discover(one, **effort, seed=seed)
        except (InputError, SolverError) as error:
            if regime == "social" and isinstance(error, InputError):
                raise
            row["status"] = str(error)
        row["flat"] = next((in_brief(state) for state in states if state.id == "flat"), None)
        row["lasting"] = next((in_brief(state) for state in states if state.is_target), None)
        rows.append(row)
    return rows
