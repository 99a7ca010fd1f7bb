"""From the best decisions on coarse grids to a plan whose J and error come from the separate integrator."""

from __future__ import annotations

import math
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.fields import Field
from vegfire.errors import CannotKeep, SolverError
from vegfire.management.ascent import DECISIONS, Decided, DecisionAscent
from vegfire.management.lasting import made_to_last
from vegfire.management.limits import Limits
from vegfire.management.plan import ManagedPlan
from vegfire.management.quasi_newton import Top
from vegfire.parallel import say, warn
from vegfire.paths.path import Outcome
from vegfire.paths.problem import Work
from vegfire.paths.schedule import Schedule
from vegfire.paths.simulation import Simulation
from vegfire.paths.status import PathStatus
from vegfire.search.policies import TOLERANCE
from vegfire.system import CanonicalSystem

#: Where the simulation violates a constraint, that is tightened by this many times as much, at most so often.
TIGHTENING, TIGHTENINGS = 1.2, 3


def finished(
    system: CanonicalSystem, start: Field, ascent: DecisionAscent, best: Decided, guess: Schedule | None = None
) -> ManagedPlan:
    """Where a stock can be overdrawn the ascent may lose its way, so it is held against the `guess` made to last.
    Raises SolverError if no decisions keep the constraints. Collective."""
    levels, plans = system.levels, list[ManagedPlan]()
    failure = SolverError("none of the decisions that were tried can be carried out")
    try:
        if best.top.value > -math.inf:
            finer = [levels.search, levels.study if system.strategy.dimension == 1 else levels.search]
            plans.append(_plan(system, start, ascent, ascent.refined(best, finer), TIGHTENINGS))
    except SolverError as error:
        failure = error
    if guess is not None and system.problem.crossable:
        schedule, value = made_to_last(
            levels.search, ascent.start_on(levels.search), guess, ascent.rates, system.tolerance
        )
        if value > max((x.value or 0.0 for x in plans), default=-math.inf) + TOLERANCE * ascent.size:
            with suppress(SolverError):
                plans.append(
                    _plan(system, start, ascent, Decided(schedule, ascent.rates, Top(schedule.values, value)), 0)
                )
    if not plans:
        raise failure
    if not plans[-1].converged:
        warn(f"the best plan is {plans[-1].status}")
    return plans[-1]


def _plan(
    system: CanonicalSystem, start: Field, ascent: DecisionAscent, best: Decided, tightenings: int
) -> ManagedPlan:
    for left in reversed(range(tightenings + 1)):
        lasting, forgone = _lasting(system, ascent, best)
        run, limits, shortfalls = _simulated(system, start, ascent, lasting)
        limits = ascent.limits or limits
        is_hopeless = best.violation > DECISIONS.broken
        if not left or is_hopeless or abs(shortfalls).max(initial=0) <= system.tolerance / 2:
            break
        limits.margins += shortfalls * np.where([x.is_equality for x in limits.kinds], 1, TIGHTENING)
        best = ascent.climbed(best, limits.level, best.density)
    entries, worths = _entries(limits.entries, shortfalls, limits.worths())
    errors = replace(
        run.errors,
        time=run.errors.time + best.gain_by_refining / 2,
        horizon=run.errors.horizon + _cost_of_last_decision(system, ascent, best),
        solver=best.top.left + forgone + float(worths @ (abs(shortfalls) + (TIGHTENING - 1) * abs(limits.margins))),
    )
    status, cause = PathStatus.CONVERGED, ""
    if not best.top.left <= system.tolerance * ascent.size or math.isnan(best.gain_by_refining):
        status, cause, errors = PathStatus.SIMULATED, "the ascent of its decisions did not settle", run.errors
    details = {"ends": True} if system.problem.end else {}
    outcome = Outcome(status, 1.0, Work(), run.value, errors, details, constraints=entries, cause=cause)
    return ManagedPlan(run, lasting, outcome)


def _cost_of_last_decision(system: CanonicalSystem, ascent: DecisionAscent, best: Decided) -> float:
    """What is lost since the last decisions hold for ever. Holding them from a time 1 / rho earlier loses e - 1 times
    as much again."""
    level, schedule = system.levels.coarse, best.schedule
    if ascent.periods.decides_to_end:
        return 0.0
    with closing(ascent.earnings(level, 1)) as earnings:
        schedule = schedule.on(earnings.steps.beginnings)
        is_held = schedule.ends(None) > schedule.beginnings[-1] - 1 / level.rho
        held = np.where(is_held[:, None, None], schedule.values[-1], schedule.values)
        before, after = (
            earnings.earned if earnings.value(x) > -math.inf else math.nan for x in (schedule.values, held)
        )
    most = math.exp(-level.rho * schedule.beginnings[-1]) * ascent.size
    return float(np.fmin(abs(before - after) / (math.e - 1), most))


def _lasting(system: CanonicalSystem, ascent: DecisionAscent, best: Decided) -> tuple[Decided, float]:
    """With decisions that overdraw no stock beyond the horizon either; and what that costs."""
    level = system.levels.search
    if not level.problem.crossable or level.end:
        return best, 0.0
    schedule, value = made_to_last(level, ascent.start_on(level), best.schedule, ascent.rates, system.tolerance)
    if value == -math.inf:
        raise CannotKeep(
            "the problem is infeasible: every decision that was tried takes a state through its lower bound"
        )
    if schedule is best.schedule:
        return best, 0.0
    with closing(ascent.earnings(level, best.density)) as earnings:
        earnings.value(schedule.values)
    return replace(best, schedule=schedule), max(best.top.value - earnings.earned, 0.0)


def _simulated(
    system: CanonicalSystem, start: Field, ascent: DecisionAscent, best: Decided
) -> tuple[Simulation, Limits, Array]:
    """And the limits on the study's mesh, with the share of its bound by which that run violates each."""
    say("simulating the decisions")
    schedule, level = best.schedule, system.levels.study
    with closing(ascent.earnings(level, best.density)) as earnings:
        times = earnings.steps.times
        run = Simulation(
            system,
            start,
            schedule.regime,
            lambda x: schedule.plan(x, True),
            times,
            is_quiet=True,
            is_shared=True,
            needs_errors=True,
        )
        if not earnings.limits:
            return run, earnings.limits, np.zeros(0)
        ends = run.states[np.minimum(np.arange(1, len(times)), len(run.states) - 1)]
        return run, earnings.limits, earnings.limits.shortfalls(earnings.slacks_at(schedule.values, ends))


def _entries(known: dict[str, dict[str, Any]], shortfalls: Array, worths: Array) -> tuple[dict[str, Any], Array]:
    """Those of the summary. A state's own lower bound is only listed if it matters."""
    entries = {}
    for (name, entry), shortfall, worth in zip(known.items(), abs(shortfalls), worths, strict=True):
        if shortfall > DECISIONS.broken:
            raise CannotKeep(
                f"the problem is infeasible with these zones and periods: the nearest decisions miss "
                f"{entry['text']} by {shortfall * entry['size']:.3g}"
            )
        if worth or not entry.get("is_lower_bound"):
            found = {"largest_violation": shortfall * entry["size"], "marginal_cost": worth / entry["size"]}
            entries[name] = entry | {key: float(x) for key, x in found.items()} | {"cost": None}
    return entries, worths
