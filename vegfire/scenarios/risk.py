"""`risk`: the same scenarios for each way of using a plan."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from vegfire import __version__
from vegfire.checkpoints import KEY_DECIMALS, Journal, fingerprint
from vegfire.discrete.strategy import Land
from vegfire.errors import InputError, SolverError
from vegfire.management.plan import ManagedPlan
from vegfire.management.steps import ROUNDING
from vegfire.parallel import Comm, collectively, on_root, parallel_map, say, warn
from vegfire.paths.replay import AnyPath, Replay
from vegfire.paths.schedule import Schedule
from vegfire.paths.simulation import replaying
from vegfire.policy.accuracy import refined_to
from vegfire.policy.guesses import folder_and_id
from vegfire.problem.management import Management
from vegfire.refinement.targets import require_planner
from vegfire.scenarios import planners
from vegfire.scenarios.listing import Scenario, scenarios_of
from vegfire.scenarios.scores import Score, Scorer, planned_stocks, statistics
from vegfire.stack import MPI
from vegfire.steady.sources import Source, as_field
from vegfire.store.result import StoredPath, saved_path
from vegfire.system import CanonicalSystem


def risk(
    system: CanonicalSystem,
    plan: AnyPath | str | os.PathLike[str],
    scenarios: Mapping[str, Any],
    start: Source | None = None,
    *,
    replan: float | None = None,
    policies: Sequence[str] | None = None,
    seed: int = 0,
) -> dict[str, Any]:
    """What a plan earns in each of some scenarios. The ranks share those out.

    Args:
        system: The model on its land, with the parameters that the planner expects.
        plan: A computed or stored path, or the "DIR" or "DIR:ID" of a stored one.
        scenarios: A dictionary in the shape of a study's table with that name.
        start: The states at t = 0; by default the plan's own.
        replan: The time after which the policy "replanned" plans again.
        policies: Some of "effort" and "tax", or for a managed plan "decisions"; "replanned" and "foresight". By default
            all that apply.
        seed: That of the draws, and of any search.

    Returns:
        The entries `policies`, `scenarios`, `planned_value` and `replan` of the command's summary.
    """
    return Risk(system, plan, scenarios, start, replan, policies, seed).scored()


class Risk:
    """Making it refuses what cannot be honoured. It lives on the plan's mesh, as its `system`. Collective."""

    def __init__(
        self,
        system: CanonicalSystem,
        plan: AnyPath | str | os.PathLike[str],
        scenarios: Mapping[str, Any] | None,
        start: Source | None,
        replan: float | None,
        policies: Sequence[str] | None,
        seed: int,
    ) -> None:
        require_planner(system, has_targets=False)
        if isinstance(plan, str | os.PathLike):
            plan = collectively(system.comm, partial(saved_path, *folder_and_id(plan)))
        at_first = Replay(system, plan, list(system.model.states), "start")
        self.system = system = refined_to(
            system, plan.result.domain if isinstance(plan, StoredPath) else plan.system.plan.study
        )
        self._schedule, self._management = _managed(system, plan)
        self._policies, self._replan, self._seed = self._chosen(policies, replan), replan, seed
        self._times = planners.planning_times(system, replan) if replan else np.zeros(0)
        replaying(system, self._schedule.regime if self._schedule else "tax", plan)
        self._scenarios, level = scenarios_of(system, scenarios, seed), system.levels.study
        if start is None:
            states = np.zeros((level.shape[0], level.states))
            states[:, : len(system.model.states)] = (
                at_first.on(level.space)(0.0) / level.scale[: len(system.model.states)]
            )
        else:
            states = as_field(system, start).on(level)[:, : level.states]
        self._start, self._expected = planners.as_start(level, states, "the plan's start"), planned_stocks(level, plan)
        # A path that is spread over the ranks can only be read by all of them together.
        is_apart = system.strategy.land is not Land.LARGE and (isinstance(plan, StoredPath) or _is_whole(plan))
        self._groups: Comm = system.comm if is_apart else MPI.COMM_SELF
        self._group: Comm = MPI.COMM_SELF if is_apart else system.comm
        self._plan, self._size = plan, abs(plan.value or 0.0) or 1.0
        identity = [__version__, system.problem.content(), self._scenarios, plan.value, replan, seed, system.tolerance]
        self._journal = Journal(system.checkpoints, [*identity, fingerprint(level.space.gather(states), KEY_DECIMALS)])

    def scored(self) -> dict[str, Any]:
        comm, numbers = self.system.comm, range(len(self._scenarios))
        done = on_root(comm, lambda: {k: x for k in numbers if (x := self._journal.recall(self._key(k)))})
        left = [k for k in numbers if k not in done]
        done |= dict(zip(left, parallel_map(self._groups, self._scenario, left), strict=True))
        found = {name: statistics([done[k][name] for k in numbers]) for name in self._policies}
        for name, failures in ((name, x["failures"]) for name, x in found.items() if x["failures"]):
            warn(f"the policy {name} has no J in {len(failures)} scenario(s), and so no mean: {failures[0]['cause']}")
        entries = {"policies": found, "scenarios": self._scenarios}
        return entries | {"planned_value": self._plan.value, "replan": self._replan}

    def _chosen(self, asked: Sequence[str] | None, replan: float | None) -> list[str]:
        known = [*(["decisions"] if self._schedule else ["effort", "tax"]), "replanned", "foresight"]
        for name in (x for x in asked or () if x not in known):
            raise InputError(f"this plan has no policy '{name}'; it has {', '.join(known)}")
        if asked and ("replanned" in asked) != (replan is not None):
            raise InputError("the policy replanned and the time after which to plan again go together; give both")
        if replan is not None and not 0 < replan < math.inf:
            raise InputError(f"the time after which to plan again must be above 0, not {replan:g}")
        every = self._management and self._management.every
        if replan and every and not math.isclose(replan, every * round(replan / every), rel_tol=ROUNDING):
            raise InputError(f"this plan decides every {every:g}, so it can only be made again at a multiple of that")
        return [x for x in known if (x in asked if asked else replan or x != "replanned")]

    def _key(self, number: int) -> tuple[Any, ...]:
        return "scenario", number, self._policies

    @cached_property
    def _expecting(self) -> CanonicalSystem:
        """The planner's own, on the ranks of one scenario."""
        return self._posed({})

    def _posed(self, scenario: Scenario) -> CanonicalSystem:
        return self.system.on_own_mesh(self.system.model.replace(**scenario), self._group)

    def _scenario(self, number: int) -> dict[str, Score]:
        scores: dict[str, Score] = {}
        try:
            system = self._posed(self._scenarios[number])
            level = system.levels.study
            scorer = Scorer(system, np.array(self._start.on(level)[:, : level.states], order="C"), self._expected)
        except (InputError, SolverError) as error:
            return dict.fromkeys(self._policies, Score(None, cause=str(error)))
        for name in self._policies:
            try:
                scores[name] = self._score(
                    name, system, scorer, [x.value for x in scores.values() if x.value is not None]
                )
            except (InputError, SolverError) as error:
                scores[name] = Score(None, cause=str(error))
        earned = ", ".join(f"{name} {math.nan if x.value is None else x.value:.6g}" for name, x in scores.items())
        say(f"scenario {number + 1} of {len(self._scenarios)}: {earned}")
        on_root(self._group, lambda: self._journal.keep(self._key(number), scores))
        return scores

    def _score(self, name: str, system: CanonicalSystem, scorer: Scorer, others: Sequence[float]) -> Score:
        level, schedule, management = system.levels.study, self._schedule, self._management
        if schedule is None or management is None:
            if name == "foresight":
                rival = max(others, default=-math.inf)
                return scorer.of_optimum(planners.foreseen(system, self._start, self._plan, rival, self._seed))
            if name == "replanned":
                return scorer.simulated(
                    "tax", planners.TaxReplanner(self._expecting, level, self._times, self._plan).plan
                )
            return scorer.simulated(name, replaying(system, name, self._plan)(level))
        if name == "replanned":
            replanner = planners.DecisionReplanner(
                self._expecting, level, self._times, management, schedule, self._size
            )
            return scorer.simulated(schedule.regime, replanner.plan)
        if name == "foresight":
            schedule = planners.decided_again(system, management, schedule, self._start, self._size)
        return scorer.simulated(schedule.regime, schedule.plan(level))


def _managed(system: CanonicalSystem, plan: AnyPath) -> tuple[Schedule | None, Management | None]:
    """The plan's own, whatever the system's."""
    if isinstance(plan, ManagedPlan):
        return plan.schedule, plan.system.management
    if isinstance(plan, StoredPath) and (schedule := Schedule.stored(plan, system.model)):
        return schedule, Management(schedule.zones, plan.record["every"], plan.record["sets"])
    if system.management:
        raise InputError("the study has a table [management], but the plan was made without; optimise it first")
    return None, None


def _is_whole(plan: Any) -> bool:
    return plan.system.comm.size == 1 or isinstance(plan, ManagedPlan)
