"""How a policy has fared in one scenario, and over all."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.checkpoints import storable
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import CannotKeep, InputError, SolverError
from vegfire.parallel import stage, total
from vegfire.paths.feedback import Plan
from vegfire.paths.integration import Integration
from vegfire.paths.path import CanonicalPath
from vegfire.paths.replay import AnyPath
from vegfire.paths.simulation import violations_in
from vegfire.store.result import StoredPath
from vegfire.system import CanonicalSystem

#: Constraints and stocks are watched until the discount factor is this.
WATCHED = 0.01
#: A constraint is broken if it is violated by this many tolerances of its bound.
BROKEN = 10
#: A stock has collapsed if its mean falls under this share of the least that the plan expected, above its lower bound.
COLLAPSED = 0.1
#: The worst scenarios are this share of all.
WORST = 0.1


@storable
@dataclass(frozen=True)
class Score:
    """Without a `value`, the `cause` says why; and then what was not seen is None."""

    value: float | None
    is_broken: bool | None = None
    has_collapsed: bool | None = None
    cause: str = ""


def least_stocks(level: SemiDiscreteSystem, times: Array, means: Array) -> Array:
    """From the states' means over the land in the model's units: the least height of each above its lower bound."""
    lower = np.array([x.lower for x in level.model.states.values()])
    return np.where(np.isfinite(lower), means[np.exp(-level.rho * times) >= WATCHED].min(0) - lower, np.nan)


def planned_stocks(level: SemiDiscreteSystem, path: AnyPath) -> Array:
    """Those of a plan. Collective."""
    if isinstance(path, StoredPath):
        means = np.stack([path.means.get(name, 0 * path.times) for name in level.model.states], -1)
    else:
        own, means = path.system.levels.study, np.zeros((len(path.times), level.states))
        for k, u in path.own_instants():
            means[k] = own.space.weights @ u[:, : own.states] * own.scale[: own.states]
        means = total(path.system.comm, means)
    return least_stocks(level, path.times, means)


class Scorer:
    """In the scenario that is this `system`, from these scaled states, for a plan that `expected` these least stocks.
    Collective."""

    def __init__(self, system: CanonicalSystem, start: Array, expected: Array) -> None:
        self._system, self._level, self._start = system, system.levels.study, start
        # A stock that the plan itself uses up cannot collapse.
        self._least = np.where(expected > COLLAPSED * start_heights(self._level, start), COLLAPSED * expected, -np.inf)
        self._has_constraints = bool(self._level.structure.constraints)

    def simulated(self, regime: str, plan: Plan) -> Score:
        system, level = self._system, self._level
        run = Integration(
            level, system.levels.search, system.tolerance, regime, plan, horizon=system.horizon, is_strict=False
        )
        try:
            with stage("Simulation"):
                run.integrate(self._start.copy(), quietly=True)
        except CannotKeep as error:
            return Score(None, None, True, str(error))
        except (InputError, SolverError) as error:
            return Score(None, cause=str(error))
        count = int(np.sum(np.exp(-level.rho * run.times) >= WATCHED))
        entries = violations_in(run.level, run.times[:count], run.states[:count], run.snapshots[:count]).values()
        is_broken = any(x["largest_violation"] > BROKEN * system.tolerance * x["size"] for x in entries)
        means = level.space.mean(np.array(run.states)) * run.level.scale
        has_collapsed = bool((least_stocks(level, run.times, means) < self._least).any())
        return Score(run.value, is_broken if self._has_constraints else None, has_collapsed)

    def of_optimum(self, path: CanonicalPath) -> Score:
        has_collapsed = bool((planned_stocks(self._level, path) < self._least).any())
        return Score(path.value, False if self._has_constraints else None, has_collapsed)


def start_heights(level: SemiDiscreteSystem, start: Array) -> Array:
    return least_stocks(level, np.zeros(1), level.space.mean(start)[None] * level.scale[: level.states])


def statistics(scores: Sequence[Score]) -> dict[str, Any]:
    """A policy's entry in the summary. A figure that any scenario has left unknown is None."""
    values, count = [x.value for x in scores], len(scores)
    entry: dict[str, Any] = {"values": values} | dict.fromkeys(("mean", "mean_error", "spread", "worst_tenth"))
    if None not in values:
        known = np.sort(np.array(values, float))
        entry |= {"mean": float(known.mean()), "worst_tenth": float(known[: math.ceil(WORST * count)].mean())}
        if count > 1:
            entry |= {"spread": float(known.std(ddof=1)), "mean_error": float(known.std(ddof=1)) / count**0.5}
    for key, seen in (("broken", [x.is_broken for x in scores]), ("collapse", [x.has_collapsed for x in scores])):
        entry[f"chance_{key}"] = None if None in seen else sum(map(bool, seen)) / count
    return entry | {"failures": [{"scenario": k, "cause": x.cause} for k, x in enumerate(scores, 1) if x.value is None]}
