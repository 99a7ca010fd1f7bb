"""All that `solve` does: the best policy, and on small land the steady states and the paths to them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from vegfire.ascent.trajectory import Trajectory
from vegfire.discrete.fields import Field
from vegfire.errors import CannotKeep, SolverError
from vegfire.parallel import Clock, parallel_map, say
from vegfire.paths.canonical import require_planner
from vegfire.paths.constraints import require_admissible
from vegfire.paths.path import CanonicalPath, Outcome, PathToTarget
from vegfire.paths.problem import Work
from vegfire.paths.status import PathStatus
from vegfire.periodic.cycle import Cycle
from vegfire.policy.optimisation import ESTIMATE_ERROR, Optimiser, Pricing
from vegfire.policy.ranking import CandidateTargets, rank, takes_paths_apart
from vegfire.steady.discovery import discover
from vegfire.steady.sources import Source, as_field
from vegfire.steady.state import SteadyState
from vegfire.system import CanonicalSystem

#: The search for steady states may use this share of the seconds.
LISTING_SHARE = 1 / 3
#: So many of the best targets get a path in full, by dimension, beside any whose estimate is within the
#: second share of the best. That is three times the estimates' usual error.
RANKED, MAY_WIN = {1: 1000, 2: 1}, 3e-4
#: Ranks take paths of their own in batches of this size, which is fixed so that all layouts do the same work.
BATCH = 4


@dataclass
class Solution:
    """`paths` has the most valuable first. `states_left_out` says why there is no list of states, if so."""

    states: list[SteadyState] = field(default_factory=list)
    paths: list[CanonicalPath] = field(default_factory=list)
    states_left_out: str = ""
    #: What the search for an optimum has tried.
    searched: dict[str, Any] = field(default_factory=dict)
    #: The periodic states at which paths end.
    cycles: list[Cycle] = field(default_factory=list)

    @property
    def best(self) -> CanonicalPath | None:
        return next((path for path in self.paths if path.converged), None)


class Observer:
    """Hears of each result as it is found."""

    def found(self, result: Any) -> None:
        """A state, a list of them, or a path."""

    def provisional(self, path: CanonicalPath) -> None:
        """The best policy so far."""

    def has_path(self, target: SteadyState) -> float | None:
        """The value of a path to this target that need not be computed again."""
        return None


def solve(
    system: CanonicalSystem,
    start: Source = "flat",
    *,
    budget: int | None = None,
    depth: int | None = None,
    points: int | None = None,
    seconds: float | None = None,
    seed: int = 0,
) -> Solution:
    """`optimise`; and on small land, or if given a budget for it, `discover` and the paths to its states."""
    effort = {"budget": budget, "depth": depth, "points": points}
    return observed_solve(system, as_field(system, start), effort, seconds, seed, Observer())


def observed_solve(
    system: CanonicalSystem,
    start: Field,
    effort: dict[str, Any],
    seconds: float | None,
    seed: int,
    observer: Observer,
) -> Solution:
    require_planner(system)
    require_admissible(system.levels.study, start)
    if any(x is not None for x in effort.values()):
        system.require_stationary("a search.budget, depth or points")
    clock, solution = Clock(system.comm, seconds), Solution()
    try:
        if not system.problem.is_stationary:
            raise SolverError(system.problem.why_unsteady)
        if not system.levels.is_small and all(x is None for x in effort.values()):
            raise SolverError("land this large has too many of them; set search.budget to list some")
        # The start is a guess too: it may be steady, and if not it tends to relax to a target that it can reach.
        listing = seconds and LISTING_SHARE * seconds
        states = discover(system, guesses=[start], **effort, seed=seed, seconds=listing, extinct=True)
    except SolverError as error:
        solution.states_left_out = str(error)
        optimiser = Optimiser(system, start, clock, seed, observer.provisional)
        paths: Iterator[CanonicalPath] = iter([optimiser.best()])
    else:
        observer.found(states)
        candidates = CandidateTargets(system, start, states)
        observer.found(candidates.images)
        aims = [x for x in candidates.targets if x.is_target]
        optimiser = Optimiser(system, start, clock, seed, observer.provisional, aims, [*states, *candidates.images])
        paths = _Ranking(optimiser, candidates, clock, observer.has_path).paths()
    for path in map(Pricing(system, start, clock, seed).priced, paths):
        observer.found(path)
        solution.paths.append(path)
    solution.paths.sort(key=lambda path: rank(path.value, path.reached))
    solution.states, solution.searched = optimiser.known, optimiser.search.summary()
    solution.cycles = [path.target for path in solution.paths if isinstance(path.target, Cycle)]
    return solution


class _Ranking:
    """The paths to listed targets, as far as they are worth computing, and the optimiser's own."""

    def __init__(
        self,
        optimiser: Optimiser,
        candidates: CandidateTargets,
        clock: Clock,
        has_path: Callable[[SteadyState], float | None],
    ) -> None:
        self._optimiser, self._candidates, self._clock, self._has_path = optimiser, candidates, clock, has_path
        self._system, self._best = optimiser.system, -math.inf
        #: The targets that have been dealt with.
        self._done: list[SteadyState] = []

    def paths(self) -> Iterator[CanonicalPath]:
        optimiser, targets = self._optimiser, list(self._candidates.targets)
        guesses = optimiser.search.arrivals()
        leader, end = next(iter(optimiser.finalists), None), None
        if leader and (settled := optimiser.settled(leader.path)):
            end = settled[1]
            guesses[end.id] = replace(leader, path=settled[0])
            targets += [end] * (end not in targets)
        # Any model with a bound may die out. That is a target only where a policy leads there, or none was found.
        search = self._system.levels.search
        targets = [x for x in targets if x.id in guesses or not leader or not search.extinct(x.solved.root.u).any()]
        say(f"{len(targets)} paths from {optimiser.start.label}")
        for target in targets:
            if (value := self._has_path(target)) is not None:
                self._done.append(target)
                self._best = max(self._best, value)
        promising = sorted(
            (x for x in targets if x.id in guesses), key=lambda x: (x is not end, -guesses[x.id].estimate)
        )
        top = max((x.estimate for x in guesses.values()), default=0.0)
        may_win = sum(guesses[x.id].estimate > top - MAY_WIN * abs(top) for x in promising)
        chosen = promising[: max(may_win, RANKED[self._system.plan.study.dimension])]
        yield from self._from_guesses([(guesses[x.id].path, x) for x in chosen if x not in self._done])
        if leader and (end not in self._done or leader.estimate > self._best + ESTIMATE_ERROR * abs(self._best)):
            yield from self._open_ended(leader.estimate)
        yield from self._the_rest([x for x in targets if x not in self._done])

    def _from_guesses(self, tasks: Sequence[tuple[Trajectory, SteadyState]]) -> Iterator[CanonicalPath]:
        optimiser, apart = self._optimiser, takes_paths_apart(self._system) and len(tasks) > 1

        def outcome(task: tuple[Trajectory, SteadyState]) -> Outcome:
            result = optimiser.to_target(*task, together=not apart)
            if result.value is not None:
                say(f"path to {task[1].id}: J = {result.value:.6g}")
            return result

        for first in range(0, len(tasks), BATCH):
            if self._best > -math.inf and self._clock.has_run_out():
                return
            batch = tasks[first : first + BATCH]
            outcomes = parallel_map(self._system.comm, outcome, batch) if apart else map(outcome, batch)
            for (_, target), result in zip(batch, outcomes, strict=True):
                if result.value is not None:
                    self._done.append(target)
                    self._best = max(self._best, result.value)
                    yield PathToTarget(optimiser.start, target, result)

    def _open_ended(self, estimate: float) -> Iterator[CanonicalPath]:
        """The leader with no target, unless a path with one is as good."""
        if self._best > estimate + ESTIMATE_ERROR * abs(estimate):
            return
        try:
            path = self._optimiser.first_finished(lambda entry: self._optimiser.open_ended(entry.path))
        except SolverError as error:
            if isinstance(error, CannotKeep) and self._best == -math.inf:
                raise
            return  # each failure has been reported, and paths to targets may remain
        assert path.value is not None
        if path.outcome.exceeds(self._best):
            self._best = path.value
            yield path

    def _the_rest(self, targets: Sequence[SteadyState]) -> Iterator[CanonicalPath]:
        """Continuation in the start finds paths that no ascent ends at, and says where others fold. Once there is a
        policy it is worth that only in one dimension, to living states, and for a limited number of steps."""
        has_policy, search = self._best > -math.inf, self._system.levels.search
        is_late = has_policy and self._clock.has_run_out()
        is_cheap = search.dimension == 1 and not is_late and not search.is_soft
        followed = [x for x in targets if not has_policy or (is_cheap and not search.extinct(x.solved.root.u).any())]
        followed += [x for x in targets if x is self._candidates.home and x not in followed]
        yield from self._candidates.paths(lambda x: x in followed, may_give_up=has_policy)
        for target in (x for x in targets if x not in followed):
            estimate, has_arrived = self._optimiser.search.tally.aimed.get(target.id, (None, False))
            status = PathStatus.OUT_OF_TIME if is_late else PathStatus.HOPELESS if has_arrived else PathStatus.DIVERTED
            details: dict[str, Any] = {"estimate": estimate if has_arrived else None, "folds": []}
            yield PathToTarget(self._optimiser.start, target, Outcome(status, 0.0, Work(), details=details))
