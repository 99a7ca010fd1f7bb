"""Building the preconditioners that the strategy has chosen for a path."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from vegfire.discrete import memory
from vegfire.discrete.constraints import Constraints
from vegfire.discrete.strategy import LinearSolver
from vegfire.linear import krylov
from vegfire.paths.trajectory import Trajectory
from vegfire.spaces.space import Space
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.grading import Grading
from vegfire.spacetime.means import Answers, WithMeans
from vegfire.spacetime.preconditioners import Direct, InSpace, InTime, Preconditioner, Waveform
from vegfire.spacetime.whole_lu import WholeLU

#: Inner iterations on the search level pay once the finer one has this many times its nodes.
INNER_ITERATION_RATIO = 12
#: The fewest vectors that GMRES keeps, which the memory estimate allows for.
LEAST_RESTART = 5
#: For as long as a time mesh is in use: by the space, the intervals and the preconditioner.
_ANSWERS: WeakKeyDictionary[Grading, dict[tuple[Space, int, str], Answers]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Coarser:
    """The same path on the search level. `prepared` gives its form, linearised at the solution, and that one's
    preconditioner. The finer solve is estimated to `need` so many bytes on each rank."""

    prepared: Callable[[], tuple[AllAtOnceForm, InTime]]
    need: float


def preconditioners(path: Trajectory, coarser: Coarser | None = None) -> Iterator[Preconditioner]:
    """The one to try first, and then its fallbacks. Collective."""
    has_means, known = Constraints(path.level).is_mean.any(), _ANSWERS.setdefault(path.grading, {})
    for kind in path.strategy.linear_solvers(path.level, path.intervals, path.layout, path.arrives, bool(coarser)):
        yield from (
            WithMeans(x, known.setdefault((path.level.space, path.intervals, x.name), {})) if has_means else x
            for x in _built(kind, path, coarser)
        )


def _built(kind: LinearSolver, path: Trajectory, coarser: Coarser | None) -> Iterator[Preconditioner]:
    if kind is LinearSolver.IN_SPACE:
        assert coarser is not None
        level, world, restart = path.level, path.layout.world, krylov.RESTART
        vector = 8 * level.shape[1] * level.node_count * path.intervals / world.size
        while restart > LEAST_RESTART and not memory.fits(coarser.need + (restart - LEAST_RESTART) * vector, world):
            restart = max(restart // 2, LEAST_RESTART)
        form, in_time = coarser.prepared()
        iterates = level.node_count > INNER_ITERATION_RATIO * form.level.node_count
        yield from (InSpace(form, in_time, x, restart) for x in (iterates, not iterates))
    elif kind is LinearSolver.WAVEFORM:
        yield Waveform(krylov.RESTART if path.arrives or path.strategy.is_constrained else LEAST_RESTART)
    elif kind is LinearSolver.IN_TIME:
        yield InTime(path.grading)
    else:
        yield WholeLU() if kind is LinearSolver.BLOCK_LU else Direct()
