"""The best policy from a start, with no target named: the search on coarse grids, and finishing its leader."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from vegfire.arrays import Array, Cache
from vegfire.ascent import settling
from vegfire.ascent.finish import Finish
from vegfire.ascent.search import Search
from vegfire.ascent.standings import Candidate
from vegfire.ascent.trajectory import Trajectory
from vegfire.discrete.fields import Field
from vegfire.errors import InputError, SolverError
from vegfire.parallel import Clock, say, stage, warn
from vegfire.paths.canonical import is_at, require_planner, staying
from vegfire.paths.constraints import require_admissible
from vegfire.paths.path import CanonicalPath, Outcome, PathToTarget
from vegfire.paths.problem import Work
from vegfire.paths.status import PathStatus
from vegfire.policy.endings import Endings
from vegfire.steady import named
from vegfire.steady.sources import Named, Source, as_field, require_room_for_modes
from vegfire.steady.state import Root, SteadyState, finish
from vegfire.steady.symmetry import DISTINCT, Symmetries
from vegfire.system import CanonicalSystem

#: The search's estimates may be wrong by this share of J.
ESTIMATE_ERROR = 1e-3
#: If the best path cannot be finished, so many are tried in all.
ATTEMPTS = 3

AnyPath = TypeVar("AnyPath", bound=CanonicalPath)


def optimise(
    system: CanonicalSystem, start: Source = "flat", *, seconds: float | None = None, seed: int = 0
) -> CanonicalPath:
    """The best path found from the states of `start`; SolverError if there is none. Its `target` is None unless it
    settles or joins a cycle, and `searched` says what was tried. `seconds` caps the search, after which its leader
    is finished."""
    origin, clock = as_field(system, start), Clock(system.comm, seconds)
    return Pricing(system, origin, clock, seed).priced(Optimiser(system, origin, clock, seed).best())


class Pricing:
    """What constraints cost: the best J that is found with each lifted, less a path's own. Collective."""

    def __init__(self, system: CanonicalSystem, start: Field, clock: Clock | None = None, seed: int = 0) -> None:
        self._system, self._arguments, self._values = system, (start, clock or Clock(system.comm), seed), Cache()

    def priced(self, path: AnyPath) -> AnyPath:
        for name, entry in path.constraints.items():
            if (
                entry["binds"]
                and (free := self._values.built(name, partial(self._without, name, entry["text"]))) is not None
            ):
                assert path.value is not None
                entry["cost"] = max(free - path.value, 0.0)
        return path

    def _without(self, name: str, text: str) -> float | None:
        say(f"optimising without the constraint {text}, for its cost")
        try:
            return Optimiser(self._system.at(f"stiffness:{name}", 0.0), *self._arguments).best().value
        except SolverError as error:
            warn(f"the cost of the constraint {text} is not known, as no optimum was found without it: {error}")
            return None


class Optimiser:
    """Making one runs the search, which also aims for the `targets`. `on_progress` is given each better provisional
    path. A state at which a path settles is matched with the `known` ones, or added to them. All is collective."""

    def __init__(
        self,
        system: CanonicalSystem,
        start: Field,
        clock: Clock,
        seed: int,
        on_progress: Callable[[CanonicalPath], None] | None = None,
        targets: Sequence[SteadyState] = (),
        known: Sequence[SteadyState] = (),
    ) -> None:
        require_planner(system)
        require_admissible(system.levels.study, start)
        self.system, self.start, self.known = system, start, list(known)
        self.starts = start.on_levels(system.levels).states(system.levels.search.states)
        self.endings = Endings(system, start, self.starts)
        if isinstance(start, Named) and system.problem.parameters.forcing:
            warn(f"the start {start.label} is the steady state under the parameters' means over time")
        self.search = Search(system, self.starts, clock, seed, targets)
        with stage("Ascent"):
            self.search.run(lambda leader: on_progress and on_progress(self._provisional(leader)))
            self.finalists = self.search.finalists(ESTIMATE_ERROR)[:ATTEMPTS]

    def best(self) -> CanonicalPath:
        path = self.first_finished(self._finished)
        path.searched = self.search.summary()
        return path

    def first_finished(self, method: Callable[[Candidate], CanonicalPath]) -> CanonicalPath:
        """The first of the finalists that can be finished in this way; SolverError if none can."""
        failure = SolverError("no first guess led uphill to a path")
        for candidate in self.finalists:
            try:
                return method(candidate)
            except SolverError as error:
                warn(f"the path from {candidate.origin} could not be finished: {(failure := error)}")
        raise failure

    def _finished(self, candidate: Candidate) -> CanonicalPath:
        """On small land a path that heads for a state is followed until it is there, however late that is."""
        settled = self.settled(candidate.path)
        if settled and not self.system.levels.is_small:
            return self.open_ended(candidate.path, settled[1])
        if not settled or (outcome := self.to_target(*settled, together=True)).value is None:
            return self.open_ended(candidate.path)
        if candidate.estimate > outcome.value + ESTIMATE_ERROR * outcome.details["value_size"]:
            other = self.open_ended(candidate.path)
            if other.outcome.exceeds(outcome.value):
                return other
        return PathToTarget(self.start, settled[1], outcome)

    def to_target(self, path: Trajectory, target: SteadyState, together: bool) -> Outcome:
        if is_at(self.starts, target):
            return staying(target)
        return settling.to_target(path, self.starts, target, together)

    def open_ended(self, path: Trajectory, target: SteadyState | None = None) -> CanonicalPath:
        """With the horizon that the tolerance needs, whether or not the path has settled by then."""
        if target is not None and is_at(self.starts, target):
            return PathToTarget(self.start, target, staying(target))
        if target is None:
            return CanonicalPath(self.system, self.start, *self.endings.finished(path))
        finishing = Finish(self.system, self.starts)
        return CanonicalPath(self.system, self.start, target, finishing.in_space(*finishing.in_time(path), target))

    def settled(self, path: Trajectory) -> tuple[Trajectory, SteadyState] | None:
        """The state of defect 0 that the path is heading for, if any. To reach a known one the path may be mirrored."""
        system, search, small = self.system, self.system.levels.search, self.system.levels.is_small
        if not system.problem.is_stationary or not (small or settling.is_at_rest(path)):
            return None
        try:
            if not small:
                require_room_for_modes(system)
            with stage("Steady state"):
                root = settling.steady_end(path, search, may_relax=small)
            found = None if root is None else self._matched(path, root) or (path, self._added(root))
        except (InputError, SolverError) as error:
            warn(f"the path seems to settle, but its end is left open: {error}")
            return None
        return found if found and found[1].is_target else None

    def _matched(self, path: Trajectory, root: Array) -> tuple[Trajectory, SteadyState] | None:
        if not self.known:
            return None
        search, start = self.system.levels.search, self.starts.search
        symmetries = Symmetries(search)
        for mirror in (x for x in symmetries.mirrors if search.norm(x @ start - start) < DISTINCT):
            for state in self.known:
                if symmetries.distance(state.solved.root.u, mirror @ root) < max(DISTINCT, symmetries.tolerance):
                    fine = path.on(search, start)
                    return replace(fine, u=mirror @ fine.u), state
        return None

    def _added(self, root: Array) -> SteadyState:
        search, taken = self.system.levels.search, {state.id for state in self.known}
        say("the path settles; counting the defect of its end")
        number, names = named.flat_number(search, root), (f"s{k}" for k in itertools.count(1))
        ids = named.extinct_ids() if search.extinct(root).any() else [named.flat_id(number)] if number else []
        name = next(x for x in itertools.chain(ids, names) if x not in taken)
        state = finish(self.system, Root(root, "the optimised path"), name)
        self.known.append(state)
        return state

    def _provisional(self, leader: Candidate) -> CanonicalPath:
        levels = self.system.levels
        fine = leader.path.on(levels.study, self.starts.on_study(levels))
        instants, times = np.array(list(fine.form().instants(fine.u))), fine.time_mesh.times
        outcome = Outcome(PathStatus.PROVISIONAL, 1.0, Work(), leader.estimate, None, {}, times, instants)
        return CanonicalPath(self.system, self.start, None, outcome)
