"""Finishing an optimised path that heads for no listed steady state: it may join a cycle, or come to rest once the
forcing has, or end at a final time, or just go on."""

from __future__ import annotations

import math

import numpy as np

from vegfire.ascent import joining, settling
from vegfire.ascent.finish import ARRIVED, TAIL_SHARE, Finish, usual_horizon
from vegfire.ascent.newton import is_loose
from vegfire.ascent.time_grids import forcing_monitor
from vegfire.ascent.trajectory import Trajectory
from vegfire.discrete.fields import Field, OnLevels
from vegfire.errors import SolverError
from vegfire.parallel import say, warn
from vegfire.paths.endings import OnCycle
from vegfire.paths.path import CanonicalPath, Outcome
from vegfire.paths.simulation import simulate
from vegfire.periodic.cycle import Cycle
from vegfire.steady import named
from vegfire.steady.state import Root, SteadyState, finish
from vegfire.system import CanonicalSystem

#: If the time mesh averages away more than this share of the forcing's variation, another mesh would too, so only a
#: simulation can show the error.
UNRESOLVED = 0.4
#: A path that a receding horizon carries on is handed over at this share of its own horizon.
HANDING_OVER = 0.4


class Endings:
    """Collective. `latest` is the last path that was finished, on the coarse level."""

    def __init__(self, system: CanonicalSystem, start: Field, starts: OnLevels) -> None:
        self._system, self._start, self._starts = system, start, starts
        self.latest: Trajectory | None = None

    def finished(self, path: Trajectory) -> tuple[SteadyState | Cycle | None, Outcome]:
        """Its target and its outcome; SolverError if it cannot be finished."""
        system = self._system
        may_cycle = not (system.settings.end or system.plan.is_large or path.level.is_soft)
        if has_seasons := may_cycle and path.level.forcing and system.settings.period:
            # Seasons can lead a loose pattern to another end than the search's coarse time mesh did.
            path = Finish(system, self._starts).resolved(path) if is_loose(path.level) else path
        try:
            if may_cycle and system.problem.is_stationary and (found := self._onto_free_cycle(path)):
                return found
            if has_seasons and (found := self._onto_seasons(path)):
                return found
        except SolverError as error:
            warn(f"the path seems to join a cycle, but its end is left open: {error}")
        outcome = self._outcome(path)
        return self._lasting_state(), outcome

    def _outcome(self, path: Trajectory, horizon: float | None = None) -> Outcome:
        finishing = Finish(self._system, self._starts)
        self.latest, estimate = finishing.in_time(path, horizon)
        outcome = finishing.in_space(self.latest, estimate)
        if path.level.forcing:
            self._judge_averaging(self.latest, outcome)
        return outcome

    def _judge_averaging(self, path: Trajectory, outcome: Outcome) -> None:
        monitor, times = forcing_monitor(path.level, path.grading), path.time_mesh.times
        if path.cycle is not None or (averaged_from := monitor.averaged_from(times)) is None:
            return
        outcome.details["averaged_from"] = averaged_from
        if monitor.missed(times) > UNRESOLVED:
            say(f"{len(path.u)} intervals average much of the forcing; simulating the policy, for its error")
            planned = CanonicalPath(self._system, self._start, None, outcome)
            assert outcome.value is not None and outcome.value_error is not None
            try:
                gap = abs(simulate(self._system, self._start, "tax", planned).value - outcome.value)
            except SolverError as error:
                gap = math.nan
                warn(f"the time mesh averages much of the forcing, and the error of that is not known: {error}")
            outcome.details["time_error"] += gap
            outcome.value_error += gap

    def _onto_seasons(self, path: Trajectory) -> tuple[Cycle, Outcome] | None:
        system, period = self._system, self._system.settings.period
        assert period is not None
        slow = joining.averaged(path, period) if is_loose(path.level) else joining.under_mean_weather(path)
        if not (system.levels.is_small or settling.is_at_rest(slow)):
            return None
        if (cycle := joining.forced_cycle(system, slow)) is None or not cycle.is_target:
            return None
        horizon = min(joining.joining_time(slow, cycle, TAIL_SHARE * system.tolerance), usual_horizon(system))
        outcome = self._outcome(joining.heading_for(path, cycle, horizon), horizon)
        return (cycle, outcome) if outcome.details["end_distance"] < ARRIVED else None

    def _onto_free_cycle(self, path: Trajectory) -> tuple[Cycle, Outcome] | None:
        system, levels = self._system, self._system.levels
        if not levels.is_small or (approach := joining.free_cycle(system, path, self._starts.search)) is None:
            return None
        cycle, horizon = approach.cycle, float(approach.times[-1])
        if horizon <= (system.horizon or usual_horizon(system)):
            outcome = self._outcome(joining.as_trajectory(approach, path), horizon)
            return (cycle, outcome) if outcome.details["end_distance"] < ARRIVED else None
        outcome = self._outcome(path)  # J is settled long before the path has joined
        is_kept = outcome.times <= HANDING_OVER * outcome.times[-1]
        is_later = approach.times > outcome.times[is_kept][-1]
        later = levels.search.space.to(levels.study.space) @ approach.instants[is_later]
        outcome.times = np.r_[outcome.times[is_kept], approach.times[is_later]]
        outcome.instants = np.r_[outcome.instants[is_kept], later]
        ending = OnCycle(cycle, levels.study, horizon, later[-1])
        outcome.details["end_distance"] = ending.distance(later[-1])
        ending.continue_along(outcome)
        return cycle, outcome

    def _lasting_state(self) -> SteadyState | None:
        """Where the latest path comes to rest, if the parameters do."""
        system, forcing, path = self._system, self._system.problem.parameters.forcing, self.latest
        values = forcing and forcing.lasting_values()
        if not values or path is None or not system.levels.is_small or not settling.is_at_rest(path):
            return None
        for name, value in values.items():
            system = system.at(name, value)
        search = system.levels.search
        try:
            if (root := settling.steady_end(path, search, may_relax=False)) is None:
                return None
            number, is_extinct = named.flat_number(search, root), search.extinct(root).any()
            name = "extinct" if is_extinct else named.flat_id(number) if number else "s1"
            state = finish(system, Root(root, "the optimised path"), name)
        except SolverError:
            return None
        return state if state.is_target else None
