"""Paths to many targets, and which pays best."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from vegfire.arrays import Array
from vegfire.checkpoints import fingerprint
from vegfire.discrete.fields import Field, OnLevels
from vegfire.errors import SolverError
from vegfire.parallel import parallel_map, say
from vegfire.paths.constraints import require_admissible
from vegfire.paths.homotopy import START_DECIMALS
from vegfire.paths.path import Outcome, PathToTarget
from vegfire.paths.status import PathStatus
from vegfire.policy.confirmation import confirmed
from vegfire.policy.pricing import Pricing
from vegfire.refinement.targets import by_ascent, by_continuation, is_at, require_planner, require_target, staying
from vegfire.steady.problem import solve_steady
from vegfire.steady.sources import Named, Source, as_field, steady_state
from vegfire.steady.state import Root, SteadyState, finish_all
from vegfire.steady.symmetry import DISTINCT, Symmetries
from vegfire.system import CanonicalSystem

#: If no path converges, this many of those that came farthest are tried again with a time mesh for late events.
RETRIED = 2
#: Ranks take paths of their own on a whole mesh under this size, in batches of this many for each.
SHARED_NODES, PATHS_PER_RANK = 20_000, 3


def canonical_path(system: CanonicalSystem, start: Source, target: Source) -> PathToTarget:
    """The path to a steady state. If there is none, the result's `status` says why.

    Args:
        system: The model on its land.
        start: The states at t = 0.
        target: The steady state, which must have defect 0.
    """
    path = unpriced_path(system, start, target)
    return Pricing(system, path.start).priced(path)


def unpriced_path(system: CanonicalSystem, start: Source, target: Source) -> PathToTarget:
    """The same without the cost of its constraints."""
    require_planner(system)
    origin, state = as_field(system, start), steady_state(system, target)
    require_target(state)
    require_admissible(system.levels.study, origin)
    starts = origin.on_levels(system.levels)
    outcome = _attempt(starts, state, together=True)
    if outcome.status is PathStatus.LINGERS:
        outcome = by_continuation(starts, state, together=True, late_events=True)
    return PathToTarget(origin, state, outcome)


def _attempt(
    start: OnLevels, target: SteadyState, together: bool, late_events: bool = False, may_give_up: bool = False
) -> Outcome:
    """Continuation in the start meets a kink at every node and interval that reaches a bound. So with linear controls
    or constraints, going uphill comes first."""
    has_kinks = not (target.system.strategy.shares_time or late_events)
    if has_kinks and (outcome := by_ascent(None, start, target, together)).value is not None:
        return outcome
    return by_continuation(start, target, together, late_events, may_give_up)


def ranked_paths(system: CanonicalSystem, start: Source, targets: Sequence[Source]) -> list[PathToTarget]:
    """The paths to some steady states, the most valuable first and the failed ones last.

    Args:
        system: The model on its land.
        start: The states at t = 0. If they are steady, staying there is a path too.
        targets: The steady states. Mirror images are added where the start tells them apart.
    """
    require_planner(system)
    targets = [targets] if isinstance(targets, str) else targets
    origin, states = as_field(system, start), [steady_state(system, target) for target in targets]
    for state in states:
        require_target(state)
    if isinstance(origin, Named) or (isinstance(origin, SteadyState) and origin.system is system):
        states.append(steady_state(system, origin))
    paths = map(Pricing(system, origin).priced, CandidateTargets(system, origin, states).paths())
    return sorted(paths, key=lambda path: rank(path.value, path.reached))


def best_path(system: CanonicalSystem, start: Source, targets: Sequence[Source]) -> PathToTarget:
    """The first of `ranked_paths`. It is the best found, which need not be the optimum.

    Args:
        system, start, targets: As for `ranked_paths`.

    Raises:
        SolverError: If none converged.
    """
    paths = ranked_paths(system, start, targets)
    if not paths or not paths[0].converged:
        raise SolverError("no path converged" + "".join(f"; to {path.target.id}: {path.status}" for path in paths))
    return confirmed(paths[0])


def rank(value: float | None, reached: float) -> tuple[bool, float]:
    return value is None, -(reached if value is None else value)


def takes_paths_apart(system: CanonicalSystem) -> bool:
    """On a mesh that every rank holds whole, each rank takes paths of its own, which beats sharing one; a mesh that is
    split takes all ranks for each path."""
    levels, settings = system.levels, system.settings
    is_whole = levels.layout.space.size == 1 and levels.study.node_count < SHARED_NODES
    return is_whole and settings.method != "direct" and not settings.time_slabs


class CandidateTargets:
    """The targets among `states` for one start: those of defect 0 with their images, and the start if it is steady."""

    def __init__(self, system: CanonicalSystem, start: Field, states: Sequence[SteadyState]) -> None:
        require_admissible(system.levels.study, start)
        self.system, self.start = system, start
        self._starts = start.on_levels(system.levels)
        self.home = next((state for state in states if is_at(self._starts, state)), None)
        saddles = [x for x in states if x.is_target and (x is self.home or not is_at(self._starts, x))]
        self.images = self._images(saddles, self._starts.search)
        self.targets = [*saddles, *(image for image in self.images if image.is_target)]
        if self.home is not None and not self.home.is_target:
            self.targets.append(self.home)

    def _images(self, states: Sequence[SteadyState], start: Array) -> list[SteadyState]:
        search = self.system.levels.search
        symmetries, roots, names = Symmetries(search), [], {}
        known = [state.solved.root.u for state in states]
        for state in states:
            for k, mirrored in enumerate(symmetries.images(state.solved.root.u, start[:, : search.states])[1:], 1):
                found = solve_steady(search, mirrored)
                if found and all(symmetries.distance(u, found.u) > DISTINCT for u in known):
                    roots.append(Root(found.u, f"mirror image {k} of {state.id}"))
                    names[roots[-1].origin] = f"{state.id}m{k}"
                    known.append(found.u)
        images = finish_all(self.system, roots)
        for image in images:
            image.id = names[image.origin]
        return images

    def paths(
        self, wanted: Callable[[SteadyState], bool] = lambda _: True, may_give_up: bool = False
    ) -> Iterator[PathToTarget]:
        """As they converge, and the failed ones last. Where a good policy is known already, each `may_give_up`."""
        targets = [target for target in self.targets if wanted(target) and target is not self.home]
        if self.home is not None and wanted(self.home):
            yield PathToTarget(self.start, self.home, staying(self.home))
        failed = []
        for path in self._attempts(targets, late_events=False, may_give_up=may_give_up):
            if path.converged:
                yield path
            else:
                failed.append(path)
        if not may_give_up and len(failed) == sum(
            target is not self.home or target.is_target for target in self.targets
        ):
            failed.sort(key=lambda path: -round(path.reached, 3))
            failed[:RETRIED] = self._attempts([path.target for path in failed[:RETRIED]], late_events=True)
        yield from failed

    def _attempts(
        self, targets: Sequence[SteadyState], late_events: bool, may_give_up: bool = False
    ) -> Iterator[PathToTarget]:
        system, size = self.system, self.system.comm.size
        apart = takes_paths_apart(system) and len(targets) > 1
        count = PATHS_PER_RANK * size if apart and size > 1 else 1

        def outcome(target: SteadyState) -> Outcome:
            result = _attempt(self._starts, target, not apart, late_events, may_give_up)
            say(f"path to {target.id}: " + (result.in_words if result.value is None else f"J = {result.value:.6g}"))
            return result

        def kept(target: SteadyState) -> Outcome:
            start = fingerprint((self._starts.search, self._starts.finer), START_DECIMALS)
            key = "path", late_events, may_give_up, start, target.solved.root.u
            return system.journal.once(key, lambda: outcome(target)) if count > 1 else outcome(target)

        for first in range(0, len(targets), count):
            batch = targets[first : first + count]
            outcomes = parallel_map(system.comm, kept, batch) if apart else [outcome(batch[0])]
            yield from (PathToTarget(self.start, *pair) for pair in zip(batch, outcomes, strict=True))
