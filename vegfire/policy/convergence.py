"""Refinement studies of the value of a steady state or a path."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from vegfire.discrete.fields import Field
from vegfire.errors import InputError, SolverError
from vegfire.geometry.domain import Box, Domain
from vegfire.parallel import say
from vegfire.paths.errors import TIME_ERROR
from vegfire.paths.problem import Work
from vegfire.periodic.cycle import Cycle
from vegfire.policy.confirmation import confirmed
from vegfire.policy.optimiser import Optimiser, SearchOptions
from vegfire.policy.ranking import unpriced_path
from vegfire.refinement.solving import PathSolver
from vegfire.refinement.targets import is_at, require_planner, require_target
from vegfire.spacetime.grading import regular
from vegfire.steady.sources import Source, as_field, steady_state
from vegfire.steady.state import SteadyState
from vegfire.system import CanonicalSystem

#: The target that stands for the path which `optimise` finds.
OPTIMISED = "optimised"
#: On the default mesh the differences would soon be rounding errors, so a study begins with this share of its cells.
COARSEST = 0.55
#: Each solve gets at least this tolerance, so that only the mesh shows in the differences.
SOLVE_TOLERANCE = 1e-7
#: Differences shrink steadily if each is under this share of the one before.
SHRINKING = 0.9
#: One under this share of the value is rounding, and shows no order.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Convergence:
    """`order` has the observed orders in "space" and "time", each None if the differences do not shrink steadily.

    `value` is extrapolated in both, and is None if a level failed. `horizon_change` is the most that a longer horizon
    changed it, and `defect_holds` whether all meshes give one defect; each is None if that was not tried. A level's
    "value" is the time scheme's own, whose order shows cleanly; its "corrected_value" is what a path reports.
    """

    levels: list[dict[str, Any]]
    order: dict[str, float | None]
    value: float | None
    value_error: float | None
    horizon_change: float | None
    defect_holds: bool | None


def converge(system: CanonicalSystem, start: Source, target: Source | None = None, levels: int = 3) -> Convergence:
    """Refines the cells, the time intervals and the horizon, each by itself.

    Args:
        system: The model on its land.
        start: The states at t = 0.
        target: The steady state at which the path ends. With "optimised", and wherever there are no steady states, the
            path is that of `optimise`. Without one, or if it is the start, that steady state is studied.
        levels: The number of grids in each series, which differ by a factor of 2.
    """
    if levels < 3:
        raise InputError(f"an order takes at least 3 levels, not {levels}")
    origin = as_field(system, start)
    if is_optimised := target == OPTIMISED or (target is None and not system.problem.is_stationary):
        steady, state = False, None
    else:
        state = steady_state(system, origin if target is None else target)
        steady = target is None or is_at(origin.on_levels(system.levels), state)
    domains = [system.plan.study]
    if isinstance(domains[0], Box) and system.plan.asked.automatic and system.plan.asked.degree is None:
        domains = [domains[0].refined(COARSEST)]
    while len(domains) < levels and system.problem.has_space:
        domains.append(domains[-1].refined())
        _on(system, domains[-1]).levels.require_memory(paths=not (steady or is_optimised))
    if not steady:
        require_planner(_on(system, domains[-1]), has_targets=not is_optimised)
    if state is not None and not steady:
        require_target(state)
    study: _Study = _OfOptimum(system, origin) if is_optimised else _Study(system, None if steady else origin, state)
    count = study.first_intervals
    try:
        space = [study.level("space" if k else "none", domain, count) for k, domain in enumerate(domains)]
        time, horizon = space[:1], []
        if not steady:
            time += [study.level("time", domains[0], count * 2**k) for k in range(1, levels)]
            horizon = [study.level("horizon", domains[0], time[-1]["intervals"], x) for x in study.longer(levels)]
    except SolverError:
        return Convergence(study.rows, {"space": None, "time": None}, None, None, None, study.defect_holds)
    order, value, error = _extrapolate([row["value"] for row in space], 2)
    error += study.remainder
    if steady:
        return Convergence(study.rows, {"space": order, "time": None}, value, error, None, study.defect_holds)
    ratio = (regular(time[-1]["intervals"]) / regular(time[-3]["intervals"])) ** 0.5
    in_time = _extrapolate([row["value"] for row in time], ratio)
    change = max((abs(row["corrected_value"] - time[-1]["corrected_value"]) for row in horizon), default=None)
    value, error = value + in_time[1] - space[0]["value"], error + in_time[2] + (change or 0.0)
    return Convergence(study.rows, {"space": order, "time": in_time[0]}, value, error, change, study.defect_holds)


def _on(system: CanonicalSystem, domain: Domain, **settings: Any) -> CanonicalSystem:
    plan = replace(system.plan, study=domain, traced=False)
    return system.changed(plan=plan, settings=replace(system.settings, **settings))


class _Study:
    def __init__(self, system: CanonicalSystem, start: Field | None, target: SteadyState | None) -> None:
        self.system, self.start, self.target, self.horizon = system, start, target, system.horizon
        self.rows: list[dict[str, Any]] = []
        self.first_intervals = system.intervals or TIME_ERROR.few_intervals
        #: What the softness of linear controls and constraints leaves in the last value. No mesh shows that.
        self.remainder = 0.0

    @property
    def defect_holds(self) -> bool | None:
        defects = {row["nodes"]: row["defect"] for row in self.rows if row["defect"] is not None}
        return len(set(defects.values())) == 1 if len(defects) > 1 else None

    def longer(self, levels: int) -> list[int]:
        """The multiples of the horizon that are tried."""
        return [2**k for k in range(1, levels)]

    def level(self, refined: str, domain: Domain, intervals: int, longer: int = 1) -> dict[str, Any]:
        """Adds a row, and raises if it failed."""
        horizon, tolerance = self.horizon and longer * self.horizon, min(self.system.tolerance, SOLVE_TOLERANCE)
        system = _on(self.system, domain, intervals=intervals, horizon=horizon, tolerance=tolerance)
        cells = domain.cells if isinstance(domain, Box) else len(domain.cells)
        row: dict[str, Any] = {"refined": refined, "nodes": len(system.points), "cells": cells, "degree": domain.degree}
        row |= {"status": "converged", "value": None, "defect": None}
        self.rows.append(row)
        try:
            self._solve(system, row)
        except SolverError as error:
            row["status"] = str(error)
            raise
        say(f"{row['nodes']:,} nodes, refined in {refined}: J = {row['value']:.10g}")
        return row

    def _solve(self, system: CanonicalSystem, row: dict[str, Any]) -> None:
        assert self.target is not None
        state = steady_state(system, self.target)
        row |= {"defect": state.defect, "margin": state.margin, "target_value": state.value}
        self.remainder = state.solved.regularisation_error
        row |= {"value": state.value} if self.start is None else self._path(system, self.start, state)

    def _path(self, system: CanonicalSystem, start: Field, state: SteadyState) -> dict[str, Any]:
        if not state.is_target:
            raise SolverError(f"on this mesh the target has defect {state.solved.spectrum.defect}")
        path = unpriced_path(system, start, state)
        if path.value is None or path.errors is None:
            raise SolverError(path.status)
        self.remainder = path.errors.regularisation
        self.horizon = self.horizon if len(self.rows) > 1 else float(path.times[-1])
        values = {"value": path.value - path.outcome.details["time_correction"], "corrected_value": path.value}
        return values | {"intervals": system.intervals, "horizon": float(f"{path.times[-1]:.10g}")}


class _OfOptimum(_Study):
    """Every level keeps the optimised path's grading of the time mesh, and its end. What these leave in J, as where
    late seasons are averaged, counts as the remainder."""

    def __init__(self, system: CanonicalSystem, start: Field) -> None:
        super().__init__(system, start, None)
        optimiser, self._start = Optimiser(system, start, SearchOptions()), start
        optimiser.run_search()
        path = optimiser.first_finished(optimiser.destinations.open_ended)
        is_averaged = "averaged_from" in path.outcome.details
        errors = (confirmed(path) if is_averaged else path).errors
        assert optimiser.destinations.latest is not None and errors is not None
        self._best, self._cycles = optimiser.destinations.latest, dict[int, Cycle]()
        self.first_intervals, self.horizon = self._best.intervals, None
        self.remainder = errors.horizon + errors.regularisation + errors.simulation + errors.time * is_averaged

    def longer(self, levels: int) -> list[int]:
        return []

    def _solve(self, system: CanonicalSystem, row: dict[str, Any]) -> None:
        best, level, starts = self._best, system.levels.study, self._start.on_levels(system.levels)
        start = starts.states(level.states).on_study(system.levels)
        if best.cycle is not None:
            if level.node_count not in self._cycles:
                self._cycles[level.node_count] = best.cycle.on(system)
            best, row["defect"] = replace(best, end=(cycle := self._cycles[level.node_count])), cycle.defect
        guess = replace(self._best.remeshed(best.grading, system.intervals).on(level, start), end=best.end)
        estimate = PathSolver(system, Work()).solved(replace(guess, strategy=system.strategy)).time_estimate()
        row |= {"value": estimate.value, "corrected_value": estimate.corrected}
        row |= {"intervals": system.intervals, "horizon": best.grading.horizon}


def _extrapolate(values: Sequence[float], ratio: float) -> tuple[float | None, float, float]:
    """The observed order, the limit, and a bound on its error: the size of the last correction."""
    if len(values) == 1:  # there is no space
        return None, values[0], 0.0
    before, last = values[-2] - values[-3], values[-1] - values[-2]
    if before * last <= 0 or abs(last) > SHRINKING * abs(before) or abs(last) < ROUNDING * abs(values[-1]):
        return None, values[-1], abs(last)
    correction = last / (before / last - 1)
    return math.log(before / last) / math.log(ratio), values[-1] + correction, abs(correction)
