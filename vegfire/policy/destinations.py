"""Finding where an optimised path ends, and refining it with that end: at a steady state, on a cycle, or nowhere."""

from __future__ import annotations

import itertools
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.fields import Field, OnLevels
from vegfire.discrete.strategy import Land
from vegfire.errors import InputError, SolverError
from vegfire.parallel import say, stage, warn
from vegfire.paths.ends import ENDS, OnCycle, usual_horizon
from vegfire.paths.path import CanonicalPath, Outcome, PathToTarget
from vegfire.paths.stable_manifold import Target
from vegfire.paths.trajectory import Trajectory
from vegfire.periodic.cycle import Cycle
from vegfire.refinement.refinement import Refinement
from vegfire.refinement.targets import by_ascent, is_at, staying
from vegfire.refinement.time_grids import forcing_monitor
from vegfire.search import cycles
from vegfire.search.search import SEARCH
from vegfire.search.standings import Candidate
from vegfire.search.steady_ends import is_at_rest, steady_end
from vegfire.steady import named
from vegfire.steady.sources import require_room_for_modes
from vegfire.steady.state import Root, SteadyState, finish
from vegfire.steady.symmetry import DISTINCT, Symmetries
from vegfire.system import CanonicalSystem

#: A path that a receding horizon carries on is handed over at this share of its own horizon.
HANDING_OVER = 0.4


class Destinations:
    """Its methods raise SolverError if a path cannot be refined, and are collective."""

    def __init__(self, system: CanonicalSystem, start: Field, starts: OnLevels) -> None:
        self._system, self._start, self._starts = system, start, starts
        self._is_small = system.strategy.land is Land.SMALL
        #: A state at which a path settles is matched with these, or added to them.
        self.known: list[SteadyState] = []
        self.seeks_steady_state = system.problem.is_stationary and "steady end" not in system.strategy.left_out
        #: The last path that was refined without a steady state, on the coarse level.
        self.latest: Trajectory | None = None

    def finished(self, candidate: Candidate) -> CanonicalPath:
        """On small land a path that heads for a state is followed until it is there, however late that is."""
        if (settled := self.settled(candidate.path)) is None:
            return self.open_ended(candidate)
        if not self._is_small:
            return self._with_tail_of(candidate.path, settled[1])
        outcome = by_ascent(settled[0], self._starts, settled[1], together=True)
        if outcome.value is None or outcome.errors is None or np.isnan(outcome.errors.total):
            return self.open_ended(candidate)
        if candidate.estimate > outcome.value + SEARCH.estimate_error * outcome.errors.size:
            with suppress(SolverError):
                if (other := self.open_ended(candidate)).outcome.exceeds(outcome.value):
                    return other
        return PathToTarget(self._start, settled[1], outcome)

    def open_ended(self, candidate: Candidate) -> CanonicalPath:
        """With the horizon that the tolerance needs. It may join a cycle, or come to rest once the forcing has."""
        system, path, found = self._system, candidate.path, None
        if is_solved := system.strategy.joins_seasons and system.strategy.has_neutral_modes:
            # Seasons can lead such a pattern to another end than the search's coarse time mesh did.
            path = Refinement(system, self._starts).resolved(path)
        try:
            found = self._onto_free_cycle(path) if system.strategy.joins_free_cycles else None
            found = self._onto_seasons(path) if system.strategy.joins_seasons else found
        except SolverError as error:
            warn(f"the path seems to join a cycle, but its end is left open: {error}")
        if found is not None:
            return CanonicalPath(system, self._start, *found)
        outcome = self._refined(path, is_solved)
        return CanonicalPath(system, self._start, self._lasting_state(), outcome)

    def settled(self, path: Trajectory) -> tuple[Trajectory, SteadyState] | None:
        """The state of defect 0 that the path is heading for, if any. To reach a known one the path may be mirrored."""
        system = self._system
        if not self.seeks_steady_state or not (self._is_small or is_at_rest(path)):
            return None
        if system.strategy.land is Land.LARGE and path.binds:
            return None  # that state would take sparse factors, and has no defect
        try:
            if not self._is_small:
                require_room_for_modes(system)
            with stage("Steady state"):
                root = steady_end(path, system.levels.search, may_relax=self._is_small)
            found = None if root is None else self._matched(path, root) or (path, self._added(system, root))
        except (InputError, SolverError) as error:
            warn(f"the path seems to settle, but its end is left open: {error}")
            return None
        return found if found and found[1].is_target else None

    def _with_tail_of(self, path: Trajectory, state: SteadyState) -> CanonicalPath:
        if is_at(self._starts, state):
            return PathToTarget(self._start, state, staying(state))
        refinement = Refinement(self._system, self._starts)
        path, estimate = refinement.in_time(path)
        path = replace(path.on(self._system.levels.search, self._starts.search), end=Target(state, arrives=False))
        return PathToTarget(self._start, state, refinement.in_space(refinement.solver.solved(path), estimate))

    def _refined(self, path: Trajectory, is_solved: bool = False) -> Outcome:
        refinement = Refinement(self._system, self._starts)
        self.latest, estimate = refinement.in_time(path, is_solved)
        outcome = refinement.in_space(self.latest, estimate)
        if path.level.forcing and path.end is None:
            since = forcing_monitor(path.level, self.latest.grading).averaged_from(self.latest.time_mesh.times)
            outcome.details |= {} if since is None else {"averaged_from": since}
        return outcome

    def _matched(self, path: Trajectory, root: Array) -> tuple[Trajectory, SteadyState] | None:
        if not self.known:
            return None
        search, start = self._system.levels.search, self._starts.search
        symmetries = Symmetries(search)
        for mirror in (x for x in symmetries.mirrors if search.space.norm(x @ start - start) < DISTINCT):
            for state in self.known:
                if symmetries.distance(state.solved.root.u, mirror @ root) < max(DISTINCT, symmetries.tolerance):
                    fine = path.on(search, start)
                    return fine.unpacked(mirror @ fine.packed()), state
        return None

    def _added(self, system: CanonicalSystem, root: Array) -> SteadyState:
        search, taken = system.levels.search, {state.id for state in self.known}
        say("the path settles; counting the defect of its end")
        number, names = named.flat_number(search, root), (f"s{k}" for k in itertools.count(1))
        ids = named.extinct_ids() if search.extinct(root).any() else [named.flat_id(number)] if number else []
        state = finish(
            system, Root(root, "the optimised path"), next(x for x in itertools.chain(ids, names) if x not in taken)
        )
        self.known += [state] * (system is self._system)
        return state

    def _lasting_state(self) -> SteadyState | None:
        """Where the latest path comes to rest, if the parameters do."""
        system, forcing, path = self._system, self._system.problem.parameters.forcing, self.latest
        values = forcing and forcing.lasting_values()
        if not values or path is None or not self._is_small or not is_at_rest(path):
            return None
        for name, value in values.items():
            system = system.at(name, value)
        try:
            root = steady_end(path, system.levels.search, may_relax=False)
            state = None if root is None else self._added(system, root)
        except SolverError:
            return None
        return state if state and state.is_target else None

    def _onto_seasons(self, path: Trajectory) -> tuple[Cycle, Outcome] | None:
        system, period = self._system, self._system.settings.period
        assert period is not None
        slow = cycles.averaged(path, period) if system.strategy.has_neutral_modes else cycles.under_mean_weather(path)
        if not (self._is_small or is_at_rest(slow)):
            return None
        if (cycle := cycles.forced_cycle(system, slow)) is None or not cycle.is_target:
            return None
        horizon = cycles.joining_time(slow, cycle, ENDS.tail_share * system.tolerance)
        outcome = self._refined(
            cycles.heading_for(path, cycle, min(horizon, usual_horizon(path.level.rho, system.tolerance)))
        )
        return (cycle, outcome) if outcome.end_distance < ENDS.arrived else None

    def _onto_free_cycle(self, path: Trajectory) -> tuple[Cycle, Outcome] | None:
        system, levels = self._system, self._system.levels
        if (approach := cycles.free_cycle(system, path, self._starts.search)) is None:
            return None
        cycle, horizon = approach.cycle, float(approach.times[-1])
        if horizon <= (system.horizon or usual_horizon(path.level.rho, system.tolerance)):
            outcome = self._refined(cycles.as_trajectory(approach, path))
            return (cycle, outcome) if outcome.end_distance < ENDS.arrived else None
        outcome = self._refined(path)  # J is settled long before the path has joined
        is_kept = outcome.times <= HANDING_OVER * outcome.times[-1]
        is_later = approach.times > outcome.times[is_kept][-1]
        later = levels.search.space.to(levels.study.space) @ approach.instants[is_later]
        times, ending = (
            np.r_[outcome.times[is_kept], approach.times[is_later]],
            OnCycle(cycle, levels.study, horizon, later[-1]),
        )
        outcome.details |= ending.joined(times, later[-1])
        names = list(outcome.constraints)
        instants = np.r_[outcome.instants[is_kept], ending.with_multipliers(approach.times[is_later], later, names)]
        outcome.times, outcome.instants = ending.continued(times, instants, names)
        return cycle, outcome
