"""Paths to many targets, and which pays best."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from vegfire.discrete.landscape import Landscape
from vegfire.discrete.nodes import Array
from vegfire.discrete.system import CanonicalSystem
from vegfire.errors import SolverError
from vegfire.files.journal import fingerprint
from vegfire.paths.canonical import LINGERS, attempt, is_at, require_planner, require_target, staying
from vegfire.paths.path import CanonicalPath, Outcome
from vegfire.paths.walk import START_DECIMALS
from vegfire.ranks import say, spread
from vegfire.steady.problem import polish
from vegfire.steady.sources import Named, Source, landscape, steady_state
from vegfire.steady.state import Root, SteadyState, finish_all
from vegfire.steady.symmetry import Symmetries


def canonical_path(system: CanonicalSystem, start: Source, target: Source) -> CanonicalPath:
    """The path from the states of `start` to `target`, which must have defect 0. Check the result's `status`."""
    require_planner(system)
    origin, state = landscape(system, start), steady_state(system, target)
    require_target(state)
    starts = origin._on_both(system, system._other)
    outcome = attempt(system, starts, state, together=True)
    if outcome.status == LINGERS:
        outcome = attempt(system, starts, state, together=True, patient=True)
    return CanonicalPath(system, origin, state, outcome)


def ranked_paths(system: CanonicalSystem, start: Source, targets: Sequence[Source]) -> list[CanonicalPath]:
    """The paths to the targets, the most valuable first and the failed ones last.

    Mirror images of a target are added where the start tells them apart, and so is staying at a steady start.
    """
    require_planner(system)
    targets = [targets] if isinstance(targets, str) else targets
    origin, states = landscape(system, start), [steady_state(system, target) for target in targets]
    for state in states:
        require_target(state)
    if isinstance(origin, Named) or (isinstance(origin, SteadyState) and origin.system is system):
        states.append(steady_state(system, origin))
    contest = Contest(system, origin, states)
    return sorted(contest.paths(), key=lambda path: rank(path.value, path.reached))


def best_path(system: CanonicalSystem, start: Source, targets: Sequence[Source]) -> CanonicalPath:
    """The first of `ranked_paths`; SolverError if none converged. It is the best found, which need not be the
    optimum."""
    paths = ranked_paths(system, start, targets)
    if not paths or not paths[0].converged:
        raise SolverError("no path converged" + "".join(f"; to {path.target.id}: {path.status}" for path in paths))
    return paths[0]


def rank(value: float | None, reached: float) -> tuple[bool, float]:
    return value is None, -(reached if value is None else value)


class Contest:
    """The targets among `states` for one start: those of defect 0 with their images, and the start if it is steady."""

    def __init__(self, system: CanonicalSystem, start: Landscape, states: Sequence[SteadyState]) -> None:
        self.system, self.start = system, start
        self._starts = start._on_both(system, system._other)
        self._home = next((state for state in states if is_at(self._starts, state)), None)
        saddles = [x for x in states if x.defect == 0 and (x is self._home or not is_at(self._starts, x))]
        self.images = self._images(saddles, self._starts[0])
        self.targets = [*saddles, *(image for image in self.images if image.defect == 0)]
        if self._home is not None and self._home.defect:
            self.targets.append(self._home)

    def _images(self, states: Sequence[SteadyState], start: Array) -> list[SteadyState]:
        base = self.system._base
        symmetries, roots, names = Symmetries(base), [], {}
        known = [state._solved.root.u for state in states]
        for state in states:
            for k, mirrored in enumerate(symmetries.images(state._solved.root.u, start[:, : base.states])[1:], 1):
                found = polish(base, mirrored)
                if found and all(symmetries.distance(u, found.u) > 1e-3 for u in known):
                    roots.append(Root(found.u, f"mirror image {k} of {state.id}"))
                    names[roots[-1].origin] = f"{state.id}m{k}"
                    known.append(found.u)
        images = finish_all(self.system, roots)
        for image in images:
            image.id = names[image.origin]
        return images

    def paths(self, wanted: Callable[[SteadyState], bool] = lambda _: True) -> Iterator[CanonicalPath]:
        """As they converge, and the failed ones last. If all fail, the two that came farthest get a patient grid."""
        targets = [target for target in self.targets if wanted(target) and target is not self._home]
        if self._home is not None and wanted(self._home):
            yield CanonicalPath(self.system, self.start, self._home, staying(self._home))
        failed = []
        for path in self._attempts(targets, patient=False):
            if path.converged:
                yield path
            else:
                failed.append(path)
        if len(failed) == sum(target is not self._home or not target.defect for target in self.targets):
            failed.sort(key=lambda path: -round(path.reached, 3))
            failed[:2] = self._attempts([path.target for path in failed[:2]], patient=True)
        yield from failed

    def _attempts(self, targets: Sequence[SteadyState], patient: bool) -> Iterator[CanonicalPath]:
        """On a mesh that every rank holds whole, each rank takes paths of its own, which beats sharing one; a mesh that
        is split takes all ranks for each path."""
        system = self.system
        size = system.comm.size
        apart = system._layout.space.size == 1 and len(targets) > 1 and system.method != "direct"
        apart = apart and system._fine.shape[0] < 20_000 and not system._time_slabs
        count = (1 if size == 1 else 3 * size) if apart else 1

        def outcome(target: SteadyState) -> Outcome:
            result = attempt(system, self._starts, target, not apart, patient)
            say(f"path to {target.id}: " + (result.status if result.value is None else f"J = {result.value:.6g}"))
            return result

        def kept(target: SteadyState) -> Outcome:
            key = "path", patient, fingerprint(self._starts, START_DECIMALS), target._solved.root.u
            return system._journal.once(key, lambda: outcome(target)) if count > 1 else outcome(target)

        for first in range(0, len(targets), count):
            batch = targets[first : first + count]
            outcomes = spread(system.comm, kept, batch) if apart else [outcome(batch[0])]
            yield from (CanonicalPath(system, self.start, *pair) for pair in zip(batch, outcomes, strict=True))
