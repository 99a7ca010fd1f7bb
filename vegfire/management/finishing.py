"""From the best decisions on coarse grids to a plan whose J and error come from the separate integrator."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace
from typing import Any, cast

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.fields import Field
from vegfire.errors import CannotKeep, SolverError
from vegfire.management.ascent import DECISIONS, Decided, DecisionAscent
from vegfire.management.lasting import made_to_last
from vegfire.management.limits import Limits
from vegfire.management.plan import ManagedPlan
from vegfire.parallel import say, warn
from vegfire.paths.path import Outcome
from vegfire.paths.problem import Work
from vegfire.paths.simulation import Simulation
from vegfire.paths.status import PathStatus
from vegfire.system import CanonicalSystem

#: Where the simulation violates a constraint, that is tightened by this many times as much, at most so often.
TIGHTENING, TIGHTENINGS = 1.2, 3


def finished(system: CanonicalSystem, start: Field, ascent: DecisionAscent, best: Decided, gain: float) -> ManagedPlan:
    """`gain` is about what a plan can gain by varying in time, which its last decisions forgo. Raises SolverError if
    the decisions do not keep the constraints. Collective."""
    levels = system.levels
    if best.top.value == -math.inf:
        raise SolverError("none of the decisions that were tried can be carried out")
    best = ascent.refined(best, [levels.search, levels.study if system.strategy.dimension == 1 else levels.search])
    for left in reversed(range(TIGHTENINGS + 1)):
        limits = cast(Limits, ascent.limits)
        lasting, forgone = _lasting(system, ascent, best)
        run, shortfalls = _simulated(system, start, ascent, lasting)
        is_hopeless = best.violation > DECISIONS.broken
        if not left or is_hopeless or abs(shortfalls).max(initial=0) <= system.tolerance / 2:
            break
        limits.margins += shortfalls * np.where([x.is_equality for x in limits.kinds], 1, TIGHTENING)
        best = ascent.climbed(best, limits.level, best.density)
    entries, worths = _entries(limits.entries, shortfalls, limits.worths())
    discount = 0.0 if ascent.periods.decides_to_end else math.exp(-levels.study.rho * ascent.periods.last_decision)
    errors = replace(
        run.errors,
        time=run.errors.time + best.gain_by_refining / 2,
        horizon=run.errors.horizon + discount * max(gain, 0),
        solver=best.top.left + forgone + float(worths @ (abs(shortfalls) + (TIGHTENING - 1) * abs(limits.margins))),
    )
    status, cause = PathStatus.CONVERGED, ""
    if not best.top.left <= system.tolerance * ascent.size or math.isnan(best.gain_by_refining):
        status, cause, errors = PathStatus.SIMULATED, "the ascent of its decisions did not settle", run.errors
        warn(f"the best plan is {status.value.format(cause=cause)}")
    details = {"ends": True} if levels.study.end else {}
    outcome = Outcome(status, 1.0, Work(), run.value, errors, details, constraints=entries, cause=cause)
    return ManagedPlan(run, lasting, outcome)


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
) -> tuple[Simulation, Array]:
    """And by what share of its bound that violates each limit."""
    say("simulating the decisions")
    schedule, level = best.schedule, system.levels.study
    with closing(ascent.earnings(level, best.density)) as earnings:
        times = earnings.steps.times
        run = Simulation(system, start, schedule.regime, lambda x: schedule.plan(x, True), times, is_quiet=True)
        if not earnings.limits:
            return run, np.zeros(0)
        ends = run.states[np.minimum(np.arange(1, len(times)), len(run.states) - 1)]
        return run, earnings.limits.shortfalls(earnings.slacks_at(schedule.values, ends))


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
