"""The paths that `solve` computes where it has listed the steady states."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from vegfire.errors import Conclusive, SolverError
from vegfire.parallel import parallel_map, say
from vegfire.paths.path import CanonicalPath, Outcome, PathToTarget
from vegfire.paths.problem import Work
from vegfire.paths.status import PathStatus
from vegfire.paths.trajectory import Trajectory
from vegfire.policy.optimiser import Optimiser
from vegfire.policy.ranking import CandidateTargets, takes_paths_apart
from vegfire.refinement.targets import by_ascent
from vegfire.search.search import SEARCH
from vegfire.steady.state import SteadyState

#: On a plane a target gets a path in full only if its estimate is within this share of the best. That is three times
#: the estimates' usual error.
MAY_WIN = 3e-4
#: Ranks take paths of their own in batches of this size, which is fixed so that all layouts do the same work.
BATCH = 4


class ListedPaths:
    """The paths to listed targets, as far as they are worth computing, and the optimiser's own."""

    def __init__(
        self,
        optimiser: Optimiser,
        candidates: CandidateTargets,
        has_path: Callable[[SteadyState], float | None],
    ) -> None:
        self._optimiser, self._candidates, self._has_path = optimiser, candidates, has_path
        self._system, self._clock, self._best = optimiser.system, optimiser.clock, -math.inf
        #: The targets that have been dealt with.
        self._done: list[SteadyState] = []
        self._cause = "no first guess led uphill to a path"

    def paths(self) -> Iterator[CanonicalPath]:
        """If none converges, or a known policy beats them, the last is the best plan that can be had."""
        best: CanonicalPath | None = None
        for path in self._canonical():
            yield path
            if path.value is not None and (best is None or path.value > (best.value or 0.0)):
                best = path
        is_stored = self._best > (-math.inf if best is None else best.value or 0.0)  # by a run that this one resumes
        if not is_stored and (plan := self._optimiser.at_least(best, self._cause)) is not best:
            yield plan

    def _canonical(self) -> Iterator[CanonicalPath]:
        optimiser, targets = self._optimiser, list(self._candidates.targets)
        guesses = optimiser.search.arrivals()
        leader, end = next(iter(optimiser.finalists), None), None
        if leader and (settled := optimiser.destinations.settled(leader.path)):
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
        chosen = promising if self._system.strategy.dimension == 1 else promising[: max(may_win, 1)]
        yield from self._from_guesses([(guesses[x.id].path, x) for x in chosen if x not in self._done])
        if leader and (end not in self._done or leader.estimate > self._best + SEARCH.estimate_error * abs(self._best)):
            yield from self._open_ended(leader.estimate)
        yield from self._the_rest([x for x in targets if x not in self._done])

    def _from_guesses(self, tasks: Sequence[tuple[Trajectory, SteadyState]]) -> Iterator[CanonicalPath]:
        optimiser, apart = self._optimiser, takes_paths_apart(self._system) and len(tasks) > 1

        def outcome(task: tuple[Trajectory, SteadyState]) -> Outcome:
            result = by_ascent(task[0], optimiser.starts, task[1], together=not apart)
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
        if self._best > estimate + SEARCH.estimate_error * abs(estimate):
            return
        try:
            path = self._optimiser.first_finished(self._optimiser.destinations.open_ended)
        except Conclusive:
            raise
        except SolverError as error:
            self._cause = str(error)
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
        is_cheap = search.dimension == 1 and not is_late and not self._system.strategy.has_kinks
        followed = [x for x in targets if not has_policy or (is_cheap and not search.extinct(x.solved.root.u).any())]
        followed += [x for x in targets if x is self._candidates.home and x not in followed]
        yield from self._candidates.paths(lambda x: x in followed, may_give_up=has_policy)
        for target in (x for x in targets if x not in followed):
            estimate, has_arrived = self._optimiser.search.tally.aimed.get(target.id, (None, False))
            status = PathStatus.OUT_OF_TIME if is_late else PathStatus.HOPELESS if has_arrived else PathStatus.DIVERTED
            details: dict[str, Any] = {"estimate": estimate if has_arrived else None, "folds": []}
            yield PathToTarget(self._optimiser.start, target, Outcome(status, 0.0, Work(), details=details))
