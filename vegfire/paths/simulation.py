"""What a policy earns, by an integrator that shares no time stepping with the path solver."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from operator import call
from typing import Any, NamedTuple

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.fields import Field
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.readout import Readout
from vegfire.discrete.violations import entry_of, largest_violations
from vegfire.errors import InputError, SolverError
from vegfire.parallel import parallel_map, stage, warn
from vegfire.paths.errors import ErrorBudget
from vegfire.paths.feedback import Plan, regulated
from vegfire.paths.integration import Integration
from vegfire.paths.path import CanonicalPath
from vegfire.paths.replay import AnyPath, Replay
from vegfire.paths.schedule import Schedule
from vegfire.spacetime.time_mesh import time_interpolation
from vegfire.stack import MPI
from vegfire.steady.sources import Source, as_field
from vegfire.store.result import StoredPath
from vegfire.system import CanonicalSystem

POLICIES = ("private", "open-access", "tax", "effort")
#: Each run's steps are this many times as accurate as the last one's, which leaves a fifth of its error. Half of the
#: change counts as error, and while that is above the tolerance there is another run, up to so many in all.
TIGHTER = 10
MOST_RUNS = 4
#: Two runs may agree by chance, so this share of the tolerance that the last one was given always counts as error.
LEAST_ERROR = 0.01


class _Run(NamedTuple):
    """What an `Integration` has found, without its solvers, so that ranks can pass it on."""

    value: float
    size: float
    tail_error: float
    steps: int
    overdraft: str | None
    times: Array
    states: Array
    snapshots: list[Array]


class Simulation:
    """The land under a policy. Making one runs it; all is collective.

    Attributes:
        value: The discounted profit before any tax, which only moves money between harvesters and the state.
        times: Those at which the fields were kept.
    """

    def __init__(
        self,
        system: CanonicalSystem,
        start: Field,
        policy: str,
        plan: Callable[[SemiDiscreteSystem], Plan] | None,
        times: Array | None = None,
        is_quiet: bool = False,
        is_doubtful: Callable[[Simulation], bool] = lambda _: False,
        is_shared: bool = False,
        needs_errors: bool = False,
    ) -> None:
        """`plan` gives what is imposed on a level. While its value `is_doubtful`, it runs again more accurately. Its
        runs are dealt out to the time slabs if it `is_shared`, for which each slab must know the whole plan. If it
        `needs_errors`, the run on another mesh is among them."""
        self.system, self.start, self.policy, self._plan = system, start, policy, plan
        study, self._looser = system.levels.study, float(TIGHTER)
        slabs = system.levels.layout.time if is_shared else MPI.COMM_SELF
        loose = [self._other_level, study] if needs_errors and slabs.size > 1 else [study]
        tasks: list[Callable[[], Any]] = [partial(self._integrated, study, 1, times, is_quiet)]
        tasks += [partial(self._value_on, x) for x in loose]
        #: `_elsewhere` has the value on the other mesh at the accuracy of `_before`, if that is known.
        run, *self._elsewhere, self._before = parallel_map(slabs, call, tasks) if slabs.size > 1 else map(call, tasks)
        self._adopt(run)
        for _ in range(MOST_RUNS - 2):
            if self.own_errors.time <= system.tolerance * run.size and not is_doubtful(self):
                break
            self._before, self._looser, self._elsewhere = run.value, self._looser / TIGHTER, []
            self._adopt(run := self._integrated(study, self._looser / TIGHTER, times, is_quiet))

    def _adopt(self, run: _Run) -> None:
        least = LEAST_ERROR * self.system.tolerance * self._looser / TIGHTER * run.size
        in_time = float(np.maximum(abs(run.value - self._before) / 2, least))
        #: Those of the integrator on this mesh.
        self.own_errors = ErrorBudget(run.size, time=in_time, horizon=run.tail_error)
        self.value, self.steps, self.times, self.overdraft = run.value, run.steps, run.times, run.overdraft
        #: The scaled states at each of the times, at this rank's nodes; and the columns of the `readout` there.
        self.states, self.snapshots = run.states, run.snapshots
        self.readout = Readout(self.system.levels.study.under(self.policy))

    @cached_property
    def errors(self) -> ErrorBudget:
        """With that of the mesh, for which it runs on another."""
        (other,) = self._elsewhere or [self._value_on(self._other_level)]
        return replace(self.own_errors, space=self.system.levels.space_error(other - self._before))

    @property
    def _other_level(self) -> SemiDiscreteSystem:
        levels = self.system.levels
        return levels.search if levels.study_is_finer else levels.finer

    @property
    def value_error(self) -> float:
        """The estimated error of `value`; NaN if a run that it takes fails."""
        return self.errors.total

    @property
    def constraints(self) -> dict[str, dict[str, Any]]:
        """Each one's largest violation at the `times`."""
        return violations_in(self.readout.level, self.times, self.states, self.snapshots)

    def at(self, t: float) -> dict[str, Array]:
        """The states, controls and profit at `system.points` at the time t, linear between the `times`."""
        return self.readout.named(np.tensordot(time_interpolation(self.times, np.array([t]))[0], self.snapshots, 1))

    def _value_on(self, level: SemiDiscreteSystem) -> float:
        try:
            return self._integrated(level, self._looser, np.zeros(1), is_quiet=True).value
        except SolverError:
            return math.nan

    def _integrated(self, level: SemiDiscreteSystem, looser: float, times: Array | None, is_quiet: bool) -> _Run:
        system, levels = self.system, self.system.levels
        run = Integration(
            level,
            levels.search,
            system.tolerance,
            self.policy,
            self._plan and self._plan(level),
            looser,
            times,
            system.horizon,
        )
        with stage("Simulation"):
            run.integrate(np.array(self.start.on(level)[:, : level.states], order="C"), is_quiet)
        kept = run.times, np.array(run.states), run.snapshots
        return _Run(run.value, run.size, run.tail_error, run.steps, run.overdraft, *kept)


def violations_in(
    level: SemiDiscreteSystem, times: Array, states: Sequence[Array] | Array, snapshots: Sequence[Array]
) -> dict[str, dict[str, Any]]:
    """The entry of each constraint, with its largest violation in what an `Integration` has kept. Collective."""
    kinds, fields = level.structure.constraints, np.moveaxis(np.array(snapshots), -1, 0)
    named = dict(zip(Readout(level).names, fields, strict=True))
    named |= zip(level.names, np.moveaxis(np.array(states) * level.scale, -1, 0), strict=True)  # with their undershoots
    worst = largest_violations(level, kinds, named, times).max(0)
    return {x.name: entry_of(level, x) | {"largest_violation": float(y)} for x, y in zip(kinds, worst, strict=True)}


def simulate(system: CanonicalSystem, start: Source, policy: str, path: AnyPath | None = None) -> Simulation:
    """Runs the land forward under a policy.

    Args:
        system: The model on its land.
        start: The states at t = 0.
        policy: "private", "open-access", or "tax" or "effort" to impose that of the path.
        path: A computed or stored path, on any mesh that covers the land.
    """
    if policy not in POLICIES or (path is None) != (policy in POLICIES[:2]):
        raise InputError(f"the policy must be private or open-access, or tax or effort with a path; not '{policy}'")
    simulation = Simulation(system, as_field(system, start), policy, replaying(system, policy, path) if path else None)
    if simulation.overdraft is not None:
        warn(f"{simulation.overdraft}, though too little or too late to change J")
    return simulation


def replaying(system: CanonicalSystem, policy: str, path: AnyPath) -> Callable[[SemiDiscreteSystem], Plan]:
    """The plan that imposes the path's "tax" or "effort"; for a managed plan, its own decisions."""
    schedule = Schedule.stored(path, system.model) if isinstance(path, StoredPath) else getattr(path, "schedule", None)
    replay = Replay(
        system, path, system.model.costate_names() if policy == "tax" else list(system.model.controls), policy
    )
    if not replay.lasts_until(system.settings.end or math.inf):
        raise InputError(f"{replay.label} ends at t = {replay.end:g}, so it gives no {policy} later; set time.end")
    return schedule.plan if schedule and schedule.regime == policy else lambda level: Plan(replay.on(level.space))


def regulating(system: CanonicalSystem, path: CanonicalPath) -> Callable[[SemiDiscreteSystem], Plan]:
    """The plan that imposes its tax, with feedback."""
    replay = Replay(system, path, system.levels.study.names, "tax")

    def plan(level: SemiDiscreteSystem) -> Plan:
        at, totals = replay.on(level.space), np.isin(level.names, list(level.structure.totals))

        def unknowns(t: float) -> Array:
            u = at(t) / level.scale
            if totals.any():  # of which a path shows only the means
                counted = system.levels.study.space.to(level.space) @ path.unknowns(min(t, replay.end))
                u[:, totals] = counted[:, totals]
            return u

        return regulated(level, path.times, unknowns)

    return plan
