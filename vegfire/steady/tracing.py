"""Following one branch of steady states."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.lumped import flattened
from vegfire.errors import SolverError
from vegfire.nonlinear.arclength import Point, correct, distance, follow, inner, solve_at
from vegfire.nonlinear.events import crossings
from vegfire.spectrum.defect import of_flat_state, spectrum
from vegfire.spectrum.slow import Spectrum
from vegfire.steady.bifurcations import BifurcationFinder, Sample
from vegfire.steady.branches import Kind, ParameterRange, TracedPoint
from vegfire.steady.cell import SymmetryCell
from vegfire.steady.problem import SteadyProblem, solve_steady

FIRST_STEP = 0.03
#: `StepControl.leaps` for patterns without maps.
LEAPS = (1.6, 2.5)
#: A branch ends where the parameter changes by less than this, relative to the state.
VERTICAL = 1e-6
#: A pattern from its cell is solved for on the whole mesh in this many steps, and kept as it is if it moves further
#: than this, as when a branch point nearby draws it away.
UNFOLDING_STEPS, UNFOLDING_REACH = 5, 0.01
#: A loop has at least this many points.
SHORTEST_LOOP = 9
#: It has closed if the way by its first point is within this factor of the last step.
LOOP_DETOUR = 1.1
#: The cosine between the tangents there must then be above this.
LOOP_ALIGNMENT = 0.8
#: A branch that stalls with a state this near its bound everywhere, relative to its scale, has reached that bound.
AT_BOUND = 1e-3
#: An eigenvalue vanishes along with the state if it is under this share of what it was with the state this much higher.
VANISHED, HIGHER = 0.2, 30


class BranchTracer:
    """Continuation on a level. A flat branch is followed on one node, and its points hold that node alone.

    In two dimensions, the branch `through` a repeating pattern is followed on its symmetry cell. The points that
    `points` yields are on the level itself.
    """

    def __init__(
        self, level: SemiDiscreteSystem, varied: ParameterRange, flat: bool, through: Array | None = None
    ) -> None:
        self.level, self.varied, self.flat = level, varied, flat
        may_repeat = through is not None and not flat and level.dimension > 1
        self._cell = SymmetryCell.repeated_in(level, through) if may_repeat and through is not None else None
        self._whole = SteadyProblem(flattened(level) if flat else level, None, varied.name, varied.span)
        self.problem = SteadyProblem(self._cell.level, None, varied.name, varied.span) if self._cell else self._whole
        self.finder = BifurcationFinder(level, self.problem, varied, flat, lambda x: self.spectrum(self._unfolded(x)))
        self.stopped_vertical = False

    def first_point(self, u: Array, parameter: float, heading: float, step: float = FIRST_STEP) -> Point | None:
        """The solution u, with the tangent along which the parameter changes with the sign of `heading`."""
        point = solve_at(self._whole, u, parameter, heading, self.varied.control)
        return point and replace(point, step=step)

    def spectrum(self, point: Point) -> Spectrum:
        level = self.level.at(self.varied.name, point.parameter)
        return of_flat_state(level, point.u[0]) if self.flat else spectrum(level, point.u)

    def steps(self, point: Point) -> Iterator[tuple[Point, Point, list[Point]]]:
        """Each step's ends, and the exact points on it, as solutions of `problem`."""
        varied, problem = self.varied, self.problem
        leaps = () if self.flat or self.level.parameters.maps else LEAPS
        for new in follow(problem, point, varied.low, varied.high, replace(varied.control, leaps=leaps)):
            exact = [x for mark in varied.marks for x in crossings(problem, point, new, mark, varied.control)]
            # The parameter stops moving where, for one, a control rests on its bound and frees its costate.
            if new.slope**2 * problem.metric(new.u, new.parameter)[1] < VERTICAL**2:
                self.stopped_vertical = True
                return
            yield point, new, exact
            point = new

    def points(self, first: Point) -> Iterator[list[TracedPoint]]:
        """For each step from `first`, what lies on it in order; the last is the step's end.

        Where a spectrum cannot be had, the branch ends as if it had stalled.
        """
        with suppress(SolverError):
            earlier, before = None, self._sample(self._folded(first))
            for a, b, exact in self.steps(before.point):
                after = self._sample(b)
                found = self.finder.on_step(earlier, before, after)
                found += [TracedPoint(Kind.EXACT, x, self._sample(x).spectrum.defect) for x in exact if x is not b]
                found.sort(key=lambda x: distance(self.problem, a, x.solution))
                kind = Kind.EXACT if any(x is b for x in exact) else Kind.STEP
                found.append(TracedPoint(kind, b, after.spectrum.defect))
                yield [replace(x, solution=self._unfolded(x.solution)) for x in found]
                earlier, before = before, after

    def unclassified_points(self, first: TracedPoint) -> Iterator[list[TracedPoint]]:
        """The same without spectra, and so without special points. It stops where the pattern passes through a flat
        state."""
        level = self.problem.level
        with suppress(SolverError):
            for a, b, exact in self.steps(self._folded(first.solution)):
                kinds = [*((Kind.EXACT, x) for x in exact if x is not b), (Kind.STEP, b)]
                yield [TracedPoint(kind, self._unfolded(x), first.defect) for kind, x in kinds]
                if level.space.inner(a.u - level.space.mean(a.u), b.u - level.space.mean(b.u)) < 0:
                    return

    def has_closed(self, points: Sequence[TracedPoint]) -> bool:
        """Whether the last step has passed the first point again, heading the same way."""
        if len(points) < SHORTEST_LOOP:
            return False
        first, last = points[0].solution, points[-1].solution
        before = next(x.solution for x in reversed(points[:-1]) if x.kind is Kind.STEP or x is points[0])
        detour = sum(distance(self._whole, first, x) for x in (before, last))
        is_aligned = inner(self._whole, first, first.direction, last.direction) > LOOP_ALIGNMENT
        return detour < LOOP_DETOUR * distance(self._whole, before, last) and is_aligned

    def at_bound(self, points: Sequence[TracedPoint]) -> tuple[str, TracedPoint] | None:
        """If the branch has stalled because a state dies out: its name, and the point where it does.

        That is a transcritical branch point if an eigenvalue vanishes along with the state, as it does when the state,
        once gone, stays gone.
        """
        level, last, point = self._whole.level, points[-1], points[-1].solution
        heights = np.array([level.heights(x.solution.u) for x in points])
        state = int(heights[-1].argmin())
        values, speeds = level.space.gather(np.c_[point.u[:, state], point.tangent[:, state]]).T
        height, speed = heights[-1, state], speeds[values.argmax()]
        if not height < AT_BOUND * min(1, -speed):
            return None
        rest = height / -speed
        end = replace(point, u=point.u + rest * point.tangent, parameter=point.parameter + rest * point.slope)
        if not self.varied.low <= end.parameter <= self.varied.high:
            return None
        higher = [
            x for x, above in zip(points, heights[:, state], strict=True) if above > HIGHER * height and not x.special
        ]
        slowest = [abs(self.spectrum(x.solution).critical).min() for x in (last, *higher[-1:])]
        name = list(level.model.states)[state]
        if slowest[0] < VANISHED * slowest[-1]:
            return name, TracedPoint(Kind.BRANCH, end, last.defect, 1, kernel=np.zeros((0, *self.level.shape)))
        return name, TracedPoint(Kind.STEP, end, last.defect)

    def _sample(self, point: Point) -> Sample:
        return Sample(point, self.spectrum(self._unfolded(point)))

    def _folded(self, point: Point) -> Point:
        """From the level to the symmetry cell."""
        if self._cell is None:
            return point
        u, tangent = self._cell.fold @ point.u, self._cell.fold @ point.tangent
        if (found := correct(self.problem, u, point.parameter, (tangent, point.slope), self.varied.control)) is None:
            raise SolverError("the pattern's cell has no such state")
        return replace(found, step=point.step)

    def _unfolded(self, point: Point) -> Point:
        """From the symmetry cell to the level."""
        if self._cell is None:
            return point
        level, unfold = self.level.at(self.varied.name, point.parameter), self._cell.unfold[0]
        u = unfold @ point.u
        attempt = solve_steady(level, u, max_steps=UNFOLDING_STEPS)
        is_same = attempt and level.space.norm(attempt.u - u) < UNFOLDING_REACH
        return replace(point, u=attempt.u if is_same else u, tangent=unfold @ point.tangent)
