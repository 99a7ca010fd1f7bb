"""The curves on which folds, branch points and Hopf points move in two parameters."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vegfire.checkpoints import Journal, storable
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.lumped import flattened
from vegfire.nonlinear import events
from vegfire.nonlinear.arclength import Point, StepControl, follow, solve_at
from vegfire.parallel import Comm, on_root, parallel_map, say
from vegfire.spectrum.defect import mesh_waves
from vegfire.steady.branches import Kind, ParameterRange, Reason, TracedPoint
from vegfire.steady.singular import Singularity, SingularProblem

#: Lengths are shares of the ranges. A chord then misses its curve by under a thousandth of them.
CURVE_STEPS = StepControl(longest=0.04, shortest=1e-4, turn=0.12, kink=1e-3)
#: A curve has at most so many points in each direction. One of a pattern is charged a tenth as many of the budget.
LONGEST_CURVE, POINTS_PER_CURVE = 500, 50
#: Curves are one if they cross a line of the second parameter within this share of the first one's range.
SAME_PLACE = 1e-5
#: A Hopf point that stalls with under this share of its first frequency has lost it.
NO_FREQUENCY = 0.05


@storable
@dataclass(frozen=True)
class Curve:
    """It was followed from a special point of this `kind`, `defect` and cosine `modes` on the diagram's `branch`; that
    is None if the point lay at another value of the second parameter. `points` have both parameters by name."""

    kind: str
    flat: bool
    branch: int | None
    defect: int
    modes: list[tuple[int, ...]]
    ends: tuple[str, str]
    points: list[dict[str, float]]


@dataclass(frozen=True)
class Seed:
    """A special point on the `level`, which has the second parameter's value there."""

    level: SemiDiscreteSystem
    point: TracedPoint
    flat: bool
    branch: int | None
    modes: list[tuple[int, ...]]


#: A kind, a squared wave number, and the two parameters.
Place = tuple[str, float | None, float, float]


@dataclass
class CurveTracer:
    """The `marks` of the `second` range are the values at which seeds lie."""

    first: ParameterRange
    second: ParameterRange
    _passed: list[Place] = field(default_factory=list)

    def curves(self, seeds: Sequence[Seed], points: int, comm: Comm, journal: Journal) -> tuple[list[Curve], int]:
        """Each curve once; and the number of seeds that were left, since they failed or the `points` ran out. Those of
        flat states are free, and of the others those of least defect come first. Collective."""
        patterns = sorted((x for x in seeds if not x.flat), key=lambda x: x.point.defect)
        places: list[Place] = [(x.point.kind.value, None, x.point.parameter, 0.0) for x in patterns]
        patterns = [x for k, x in enumerate(patterns) if not self._is_among(places[k], places[:k])]  # mirror images
        chosen = patterns[: points // POINTS_PER_CURVE]

        def kept(seed: Seed) -> tuple[Curve | None, list[Place]]:
            key = "curve", self.first, self.second, seed.point.kind, seed.point.parameter, seed.point.solution.u
            return journal.once(key, lambda: self._followed(seed))

        flats = on_root(comm, lambda: list(self._distinct(self._followed(x) for x in seeds if x.flat)))
        found = [*flats, *self._distinct(parallel_map(comm, kept, chosen))]
        return [x for x in found if x], sum(x is None for x in found) + len(patterns) - len(chosen)

    def _distinct(self, results: Iterable[tuple[Curve | None, list[Place]]]) -> Iterator[Curve | None]:
        for curve, places in results:
            if not (places and self._is_among(places[0], self._passed)):
                self._passed += places
                yield curve

    def _is_among(self, place: Place, others: Sequence[Place]) -> bool:
        def is_same(other: Place) -> bool:
            has_same_wave = place[1] == other[1] or np.isclose(place[1] or 0, other[1] or np.nan)
            is_there = abs(place[2] - other[2]) < SAME_PLACE * self.first.span and place[3] == other[3]
            return bool(place[0] == other[0] and has_same_wave and is_there)

        return any(map(is_same, others))

    def _followed(self, seed: Seed) -> tuple[Curve | None, list[Place]]:
        """With the places at which it crosses the marks, the seed's own first."""
        level, u = seed.level.at(self.first.name, seed.point.parameter), seed.point.solution.u
        singularity, value = _singularity(level, seed), level.parameters[self.second.name]
        try:
            problem = SingularProblem(flattened(level) if seed.flat else level, u, singularity, self.first, self.second)
        except RuntimeError:
            return None, []
        if (start := solve_at(problem, problem.start, value, 1, CURVE_STEPS, events.CROSSING_STEPS)) is None:
            return None, []
        places = [_place(problem, start)]
        if seed.flat and self._is_among(places[0], self._passed):
            return None, places
        start.step = CURVE_STEPS.longest / 4
        onward, last = self._half(problem, start, places)
        back, first = list[Point](), last
        if last != Reason.CLOSES.value:
            back, first = self._half(problem, replace(start, tangent=-start.tangent, slope=-start.slope), places)
        points = [
            {self.first.name: problem.first_parameter(x.u), self.second.name: x.parameter}
            for x in (*back[::-1], start, *onward)
        ]
        say(f"a curve from {self.first.name} = {seed.point.parameter:.6g}: {len(points)} points; {first}, and {last}")
        kind, defect = seed.point.kind.value, seed.point.defect
        return Curve(kind, seed.flat, seed.branch, defect, seed.modes, (first, last), points), places

    def _half(self, problem: SingularProblem, start: Point, places: list[Place]) -> tuple[list[Point], str]:
        """The points after the start, and why they end. Adds to the `places`."""
        second, points, before = self.second, list[Point](), start
        problem.rebase(start.u, start.parameter)
        for point in follow(problem, start, second.low, second.high, CURVE_STEPS):
            if _has_flattened(problem, before, point):
                return points, "meets a flat state"
            reached = problem.first_parameter(point.u)
            if (limit := min(max(reached, self.first.low), self.first.high)) != reached:
                return [*points, _at_limit(problem, before, point, limit)], Reason.LEAVES_RANGE.value
            for mark in second.marks:
                for crossing in events.crossings(problem, before, point, mark, CURVE_STEPS):
                    places.append(_place(problem, crossing))
                    if points and self._is_among(places[-1], places[:1]) and crossing.slope * start.slope > 0:
                        return [*points, start], Reason.CLOSES.value
            points.append(before := point)
            if len(points) == LONGEST_CURVE:
                return points, Reason.OUT_OF_BUDGET.value
            try:
                problem.rebase(point.u, point.parameter)
            except RuntimeError:
                break
        if before.parameter in (second.low, second.high):
            return points, Reason.LEAVES_RANGE.value
        is_lost = problem.relative_frequency(before.u) < NO_FREQUENCY
        return points, "loses its frequency" if is_lost else Reason.STALLS.value


def _place(problem: SingularProblem, point: Point) -> Place:
    singularity = problem.singularity
    return singularity.kind.value, singularity.square, problem.first_parameter(point.u), point.parameter


def _singularity(level: SemiDiscreteSystem, seed: Seed) -> Singularity:
    """At a flat state one wave stands for all that are as long."""
    point = seed.point
    if not seed.flat:
        return Singularity(point.kind, point.multiplicity, point.frequency, None)
    waves, squares, _ = mesh_waves(level, point.solution.u[0])
    misses = abs(np.linalg.eigvals(waves.matrices(squares)) - 1j * point.frequency).min(1)
    wave = int(misses.argmin()) if point.kind is not Kind.FOLD and point.is_crossing else 0
    return Singularity(point.kind, 1, point.frequency, float(squares[wave]) if wave else 0.0)


def _has_flattened(problem: SingularProblem, a: Point, b: Point) -> bool:
    """Beyond a flat state, a pattern's curve is that of its mirror image, and comes back the same way."""
    level = problem.level_at(a.u)
    shapes = (u - level.space.mean(u) for u in (problem.state(a.u), problem.state(b.u)))
    return problem.singularity.square is None and level.uniform and level.space.inner(*shapes) <= 0


def _at_limit(problem: SingularProblem, a: Point, b: Point, limit: float) -> Point:
    def test(point: Point) -> float:
        return problem.first_parameter(point.u) - limit

    return events.locate(problem, a, b, test, (test(a), test(b)), CURVE_STEPS, SAME_PLACE)
