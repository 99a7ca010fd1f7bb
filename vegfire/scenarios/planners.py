"""Planning anew from an earlier plan: from a later state, or with a scenario known in advance."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.fields import Field, Sampled
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import InputError, SolverError
from vegfire.management.ascent import DECISIONS, Decided, DecisionAscent
from vegfire.management.quasi_newton import Top
from vegfire.management.steps import ROUNDING, STEPS
from vegfire.parallel import say, warn
from vegfire.paths.feedback import Plan
from vegfire.paths.path import CanonicalPath
from vegfire.paths.replay import AnyPath
from vegfire.paths.schedule import Schedule, decided
from vegfire.paths.simulation import replaying
from vegfire.policy.optimiser import Optimiser, SearchOptions
from vegfire.problem.management import Management
from vegfire.refinement.refinement import Refinement
from vegfire.search.policies import EarlierPath
from vegfire.search.standings import Candidate
from vegfire.search.uniform_rates import Rates
from vegfire.system import CanonicalSystem
from vegfire.tuning import ByDimension

#: A run may plan again at most so often.
MOST_PLANS = 1000
#: A later plan counts for less, so its tolerance grows as the discount factor falls, up to this.
LOOSEST = 5e-3
#: Decisions are made again in so many steps. On a plane those are dear, and the next plan goes on from this one.
STEPS_AGAIN = ByDimension(line=DECISIONS.most_steps, plane=10)


def as_start(level: SemiDiscreteSystem, states: Array, label: str) -> Field:
    """The scaled states at this rank's nodes, for any system on the same land. Collective."""
    nodes, values = level.space.nodes, level.space.gather(states * level.scale[: level.states])
    return Sampled(label, lambda points: nodes.interpolation(points) @ values)


def planning_times(system: CanonicalSystem, every: float) -> Array:
    """After t = 0, for as long as a plan matters."""
    rho = system.problem.parameters["rho"]
    last = max(-math.log(STEPS.last_decision * system.tolerance), 2) / rho if rho else math.inf
    if (count := min(last, system.problem.end or math.inf) / every) > MOST_PLANS:
        raise InputError(f"to plan again every {every:g} takes {count:,.0f} plans, and the limit is {MOST_PLANS:,}")
    return every * np.arange(1.0, math.ceil(count * (1 - ROUNDING)))


class Replanner(ABC):
    """Imposes a plan on the `level` of a scenario, and at each of the `times` makes a new one from the states then,
    under the parameters of the `system`. If that fails, the last plan stays in force. Collective."""

    def __init__(self, system: CanonicalSystem, level: SemiDiscreteSystem, times: Array, first: Plan) -> None:
        self.system, self.level, self._times, self._now = system, level, times, first

    @property
    def plan(self) -> Plan:
        def imposing(view: SemiDiscreteSystem, t: float) -> SemiDiscreteSystem:
            assert self._now.imposing is not None
            return self._now.imposing(view, t)

        return Plan(
            lambda t: self._now.imposed(t),
            jumps=np.r_[self._times, self._now.jumps],
            on_jump=self._on_jump,
            imposing=imposing if self._now.imposing else None,
        )

    @abstractmethod
    def again(self, t: float, start: Field) -> Plan: ...

    def _on_jump(self, t: float, states: Array) -> None:
        for due in self._times[np.isclose(self._times, t, rtol=ROUNDING, atol=0)].tolist():
            say(f"  planning again at t = {due:g}")
            try:
                self._now = self.again(due, as_start(self.level, np.maximum(states, self.level.reaction.lower), "then"))
            except (InputError, SolverError) as error:
                warn(f"where planning again failed, the last plan stayed in force: {error}")


class TaxReplanner(Replanner):
    def __init__(self, system: CanonicalSystem, level: SemiDiscreteSystem, times: Array, path: AnyPath) -> None:
        super().__init__(system, level, times, replaying(system, "tax", path)(level))
        self._path, self._made = path, 0.0

    def again(self, t: float, start: Field) -> Plan:
        """On the coarse level alone, since a plan is only followed for a while."""
        system = self.system.from_time(t)
        optimiser = Optimiser(system, start, SearchOptions())
        optimiser.go_uphill_from(EarlierPath(system, self._path, t - self._made), "the last plan")
        if not optimiser.finalists:
            optimiser.run_search()

        def resolved(found: Candidate) -> CanonicalPath:
            return optimiser.provisional(replace(found, path=Refinement(system, optimiser.starts).resolved(found.path)))

        self._path, self._made = optimiser.first_finished(resolved), t
        imposed = replaying(system, "tax", self._path)(self.level).imposed
        return Plan(lambda when: imposed(max(when - t, 0)))


class DecisionReplanner(Replanner):
    """J is about of this `size`."""

    def __init__(
        self,
        system: CanonicalSystem,
        level: SemiDiscreteSystem,
        times: Array,
        management: Management,
        schedule: Schedule,
        size: float,
    ) -> None:
        super().__init__(system, level, times, schedule.plan(level))
        self._management, self._schedule, self._size = management, schedule, size

    def again(self, t: float, start: Field) -> Plan:
        self._schedule = decided_again(self.system, self._management, self._schedule, start, self._size, t)
        return self._schedule.plan(self.level)


def decided_again(
    system: CanonicalSystem, management: Management, schedule: Schedule, start: Field, size: float, begin: float = 0.0
) -> Schedule:
    """Uphill from that schedule, for the time from `begin` on. A plane keeps to its coarsest grids. Collective."""
    levels, usual = system.levels, schedule.values.mean((0, 1))
    means = dict(zip(decided(levels.coarse.model, schedule.regime), usual.tolist(), strict=True))
    rates = (Rates.taxes if schedule.regime == "tax" else Rates.controls)(levels.coarse, means)
    states = levels.study, start.on(levels.study)[:, : levels.study.states]
    tolerance = max(min(system.tolerance * math.exp(levels.coarse.rho * begin), LOOSEST), system.tolerance)
    ascent = DecisionAscent(system, management, rates, states, size, tolerance, begin)
    steps = STEPS_AGAIN[system.strategy.dimension] if begin else None
    best = ascent.climbed(Decided(schedule, rates, Top(schedule.values)), levels.coarse, 1, steps)
    if best.top.value == -math.inf:
        raise SolverError("the last decisions cannot be carried out from there")
    return (ascent.refined(best, [levels.search]) if system.strategy.dimension == 1 else best).schedule


def foreseen(system: CanonicalSystem, start: Field, path: AnyPath, rival: float, seed: int) -> CanonicalPath:
    """The optimum that the path leads to; or the search's, if that fails or earns less than the `rival`. Collective."""
    optimiser = Optimiser(system, start, SearchOptions(seed=seed, earlier=EarlierPath(system, path)))
    optimiser.destinations.seeks_steady_state = False
    if (near := optimiser.from_earlier()) is not None and not optimiser.beats(rival, near):
        return near
    optimiser = Optimiser(system, start, SearchOptions(seed=seed))
    optimiser.destinations.seeks_steady_state = False
    optimiser.run_search()
    return max(filter(None, (near, optimiser.plan())), key=lambda x: x.value or 0.0)
