"""Following one branch of steady states, and locating the special points on it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.nodes import Array
from vegfire.errors import SolverError
from vegfire.files.journal import storable
from vegfire.nonlinear import arclength
from vegfire.nonlinear.arclength import Pace, Point
from vegfire.spectrum.defect import Spectrum, mesh_waves, of_flat_state, spectrum
from vegfire.spectrum.dispersion import edge_distance
from vegfire.steady.cell import Cell
from vegfire.steady.problem import SteadyProblem, polish

#: Eigenvalues this near the edge at a located point, relative to rho, cross together with the one located.
TOGETHER = 2e-3
CAREFUL = Pace(longest=0.12)
#: A branch ends where the parameter changes by less than this, relative to the state.
VERTICAL = 1e-6


@storable
@dataclass
class Station:
    """A point of a branch. `kind` is "step", "exact" (at a value asked for), "fold", "branch" or "hopf".

    `kernel` holds the null vectors at a branch point; it is empty where the branch is the daughter of a pitchfork.
    """

    kind: str
    point: Point
    defect: int
    multiplicity: int = 0
    frequency: float = 0.0
    kernel: Array | None = None

    @property
    def special(self) -> bool:
        return self.multiplicity > 0


@dataclass(frozen=True)
class Course:
    """What is varied and how far, and the values at which exact points are wanted."""

    name: str
    low: float
    high: float
    marks: Sequence[float] = ()
    pace: Pace = CAREFUL


class Tracer:
    """Continuation on a whole mesh. A flat branch is followed on one node, and its points hold that node alone.

    In two dimensions, the branch `through` a repeating pattern is followed on its cell. Stations are on the whole mesh.
    """

    def __init__(self, mesh: Discretisation, course: Course, flat: bool, through: Array | None = None) -> None:
        self.mesh, self.course, self.flat = mesh, course, flat
        plain = flat or mesh.space.domain.dimension == 1
        self._cell = None if through is None or plain else Cell.repeated_in(mesh, through)
        span = course.high - course.low
        self._whole = SteadyProblem(mesh.flattened() if flat else mesh, None, course.name, span)
        self.problem = SteadyProblem(self._cell.mesh, None, course.name, span) if self._cell else self._whole
        #: On a flat branch: how many crossings of the strip's edge the dispersion relation has predicted.
        self.predicted = 0
        self.stopped_vertical = False

    def spectrum(self, point: Point) -> Spectrum:
        mesh = self.mesh.at(self.course.name, point.parameter)
        return of_flat_state(mesh, point.u[0]) if self.flat else spectrum(mesh, self._unfolded(point).u)

    def _folded(self, point: Point) -> Point:
        if self._cell is None:
            return point
        u, tangent = self._cell.fold @ point.u, self._cell.fold @ point.tangent
        found = arclength.correct(self.problem, u, point.parameter, tangent, point.slope, self.course.pace)[0]
        if found is None:
            raise SolverError("the pattern's cell has no such state")
        return replace(found, step=point.step)

    def _unfolded(self, point: Point) -> Point:
        """Newton's method removes the difference between the meshes, unless a branch point nearby draws it away."""
        if self._cell is None:
            return point
        mesh, spread = self.mesh.at(self.course.name, point.parameter), self._cell.unfold[0]
        u = spread @ point.u
        attempt = polish(mesh, u, max_steps=5)
        return replace(
            point, u=attempt.u if attempt and mesh.norm(attempt.u - u) < 0.01 else u, tangent=spread @ point.tangent
        )

    def first_defect(self, point: Point) -> int:
        return (
            self.spectrum(point) if self.flat else spectrum(self.mesh.at(self.course.name, point.parameter), point.u)
        ).defect

    def steps(self, point: Point) -> Iterator[tuple[Point, Point, list[Point]]]:
        """Each step's ends, and the exact points on it."""
        course = self.course
        pace = replace(course.pace, leap=not self.flat and not self.mesh.parameters.maps)
        for new in arclength.follow(self.problem, point, course.low, course.high, pace):
            exact = [
                x for mark in course.marks for x in arclength.crossings(self.problem, point, new, mark, course.pace)
            ]
            if self._is_vertical(new):
                self.stopped_vertical = True
                return
            yield point, new, exact
            point = new

    def stations(self, point: Point) -> Iterator[list[Station]]:
        """For each step from `point`, what lies on it in order; the last is the step's end."""
        try:
            point = self._folded(point)
            before = self.spectrum(point)
            for a, b, exact in self.steps(point):
                after = self.spectrum(b)
                found = self._special(a, b, before, after, 5)
                found += [Station("exact", x, self.spectrum(x).defect) for x in exact if x is not b]
                found.sort(key=lambda station: arclength.distance(self.problem, a, station.point))
                found.append(Station("exact" if any(x is b for x in exact) else "step", b, after.defect))
                yield [replace(station, point=self._unfolded(station.point)) for station in found]
                before = after
        except SolverError:
            return  # without a defect the branch ends here, and is reported as stalled

    def bare_stations(self, first: Station) -> Iterator[list[Station]]:
        """The same without spectra, and so without special points. It stops where the pattern passes through a flat
        state."""
        mesh = self.problem.mesh
        with suppress(SolverError):
            for a, b, exact in self.steps(self._folded(first.point)):
                kinds = [*(("exact", x) for x in exact if x is not b), ("step", b)]
                yield [Station(kind, self._unfolded(x), first.defect) for kind, x in kinds]
                if mesh.inner(a.u - mesh.space.mean(a.u), b.u - mesh.space.mean(b.u)) < 0:
                    return

    def has_closed(self, stations: Sequence[Station]) -> bool:
        """Whether the last step has passed the first point again, heading the same way."""
        if len(stations) < 9:
            return False
        first, last = stations[0].point, stations[-1].point
        before = next(x.point for x in reversed(stations[:-1]) if x.kind == "step" or x is stations[0])
        gaps = sum(arclength.distance(self._whole, first, x) for x in (before, last))
        aligned = arclength.inner(self._whole, first, (first.tangent, first.slope), (last.tangent, last.slope))
        return gaps < 1.1 * arclength.distance(self._whole, before, last) and aligned > 0.8

    def _special(self, a: Point, b: Point, before: Spectrum, after: Spectrum, depth: int) -> list[Station]:
        share = self._needs_splitting(a, b, before, after, depth)
        middle = None if share is None else arclength.between(self.problem, a, b, share, self.course.pace)
        if middle is not None:
            inside = self.spectrum(middle)
            return self._special(a, middle, before, inside, depth - 1) + self._special(
                middle, b, inside, after, depth - 1
            )
        if self.flat:
            self.predicted += int(abs(self._changes_by_mode(a, b)).sum())
        found, index, turns = [], min(before.defect, after.defect), a.slope * b.slope < 0
        while index < max(before.defect, after.defect):
            found.append(self._crossing(a, b, before, after, index))
            index += found[-1].multiplicity * (1 + (found[-1].kind == "hopf"))
        real = [station for station in found if station.kind == "branch"]
        level = min(real, key=lambda station: abs(station.point.slope), default=None)
        if turns and level is not None and abs(level.point.slope) < 0.1 * max(abs(a.slope), abs(b.slope)):
            level.kind = "fold"
        elif turns:
            # The parameter turns but no eigenvalue crosses: this is a pitchfork, seen from its daughter.
            u, parameter = arclength.interpolate(self.problem, a, b, arclength.turning(self.problem, a, b))
            point = Point(u, parameter, (a.tangent + b.tangent) / 2, 0.0, b.step)
            found.append(
                Station("branch", point, min(before.defect, after.defect), 1, kernel=np.zeros((0, *self.mesh.shape)))
            )
        return found

    def _is_vertical(self, point: Point) -> bool:
        """Whether the parameter has stopped moving, as where a control rests on its bound and frees its costate."""
        return point.slope**2 * self.problem.metric(point.u, point.parameter)[1] < VERTICAL**2

    def _needs_splitting(self, a: Point, b: Point, before: Spectrum, after: Spectrum, depth: int) -> float | None:
        """Where to split a step on which crossings in opposite directions could hide each other."""
        if depth <= 0:
            return None
        if self.flat:
            changes = self._changes_by_mode(a, b)
            return 0.5 if changes.min() < 0 < changes.max() else None
        if a.slope * b.slope < 0 and depth > 3 and (after.defect - before.defect) % 2 == 0:
            # Close in on a turn from both sides, in case it is a fold beside another crossing.
            share = arclength.turning(self.problem, a, b)
            return 0.75 * share if share > 0.5 else 0.25 + 0.75 * share
        near = 0.15 * self.mesh.rho
        crowded = all((-near < x.edges[x.edges <= 0]).any() and x.decay_rate < near for x in (before, after))
        return 0.5 if crowded and depth > 4 else None

    def _changes_by_mode(self, a: Point, b: Point) -> Array:
        """By the dispersion relation, how the defect of each of the mesh's modes changes."""
        ends = [mesh_waves(self.mesh.at(self.course.name, x.parameter), x.u[0]) for x in (a, b)]
        squares = ends[1][1]
        counts = [(edge_distance(np.linalg.eigvals(x[0].matrices(squares)), x[0].rho) <= 0).sum(1) for x in ends]
        return (counts[1] - counts[0]) // (1 + self.mesh.canonical)

    def _crossing(self, a: Point, b: Point, before: Spectrum, after: Spectrum, index: int) -> Station:
        seen = {id(a): (a, before), id(b): (b, after)}

        def edge(slow: Spectrum) -> float:
            return float(slow.indicators[min(index, len(slow.edges) - 1)])

        def test(point: Point) -> float:
            seen[id(point)] = point, self.spectrum(point)
            return edge(seen[id(point)][1])

        sharpness = 1e-4 if self.flat or self.mesh.space.domain.dimension == 1 else 5e-3
        point = arclength.locate(self.problem, a, b, test, (edge(before), edge(after)), self.course.pace, sharpness)
        slow, rho = seen[id(point)][1], self.mesh.rho
        crossing = slow.critical[min(index, len(slow.edges) - 1) : max(before.defect, after.defect)]
        width = min(TOGETHER * rho, 0.02 * abs(edge(before) - edge(after)))
        together = abs(crossing.real - crossing[0].real) + abs(abs(crossing.imag) - abs(crossing[0].imag)) <= width
        count, frequency = int(together.sum()), abs(crossing[0].imag)
        defect = min(before.defect, after.defect)
        if frequency > TOGETHER * rho:
            return Station("hopf", point, defect, max(count // 2, 1), float(frequency))
        nearest = np.argsort(abs(slow.values))[: count + slow.neutral]
        return Station("branch", point, defect, count, kernel=slow.vectors[nearest])
