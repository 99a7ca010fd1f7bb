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
from vegfire.spectrum.dispersion import Waves
from vegfire.steady import excursions
from vegfire.steady.cell import Cell
from vegfire.steady.problem import SteadyProblem, polish

#: Eigenvalues this near the edge at a located point, relative to rho, cross together with the one located.
TOGETHER = 2e-3
CAREFUL = Pace(longest=0.12)
#: A branch ends where the parameter changes by less than this, relative to the state.
VERTICAL = 1e-6
#: On a flat branch, the dispersion relation is looked at in this many places along each step.
SAMPLES = 9
#: On any other, a step is split if a parabola takes an eigenvalue this share of the way to the strip's edge.
NEAR_MISS = 0.5
#: A branch that stalls with a state this near its bound everywhere, relative to its scale, has reached that bound.
AT_BOUND = 1e-3


@storable
@dataclass
class Station:
    """A point of a branch. `kind` is "step", "exact" (at a value asked for), "fold", "branch" or "hopf".

    `kernel` holds the null vectors at a branch point; it is empty where the branch is the daughter of a pitchfork,
    or ends because a state dies out.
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

    @property
    def is_crossing(self) -> bool:
        """Whether an eigenvalue crosses the strip's edge here, and does not just touch it."""
        return self.special and (self.kernel is None or len(self.kernel) > 0)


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

    def _whole_spectrum(self, point: Point) -> Spectrum:
        """At a point that is on the whole mesh already, as a station's is."""
        return self.spectrum(point) if self.flat else spectrum(self.mesh.at(self.course.name, point.parameter), point.u)

    def first_defect(self, point: Point) -> int:
        return self._whole_spectrum(point).defect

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
            before, earlier = self.spectrum(point), None
            for a, b, exact in self.steps(point):
                after = self.spectrum(b)
                found = self._special(a, b, before, after, 5, self._excursion(earlier, (a, before), (b, after)))
                found += [Station("exact", x, self.spectrum(x).defect) for x in exact if x is not b]
                found.sort(key=lambda station: arclength.distance(self.problem, a, station.point))
                found.append(Station("exact" if any(x is b for x in exact) else "step", b, after.defect))
                yield [replace(station, point=self._unfolded(station.point)) for station in found]
                earlier, before = (a, before), after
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

    def at_bound(self, stations: Sequence[Station]) -> tuple[str, Station] | None:
        """If the branch has stalled because a state dies out: its name, and the point where it does.

        That is a transcritical branch point if an eigenvalue vanishes along with the state, as it does when the state,
        once gone, stays gone.
        """
        last, lower = stations[-1], self.mesh.reaction.lower
        heights = np.array([(x.point.u[:, : len(lower)] - lower).max(0) for x in stations])
        state = int(heights[-1].argmin())
        height, speed = heights[-1, state], last.point.tangent[last.point.u[:, state].argmax(), state]
        if not (height < AT_BOUND and height < -speed * AT_BOUND):
            return None
        point, rest = last.point, height / -speed
        end = replace(point, u=point.u + rest * point.tangent, parameter=point.parameter + rest * point.slope)
        if not self.course.low <= end.parameter <= self.course.high:
            return None
        higher = [
            x for x, above in zip(stations, heights[:, state], strict=True) if above > 30 * height and not x.special
        ]
        slowest = [abs(self._whole_spectrum(x.point).critical).min() for x in (last, *higher[-1:])]
        crosses = slowest[0] < 0.2 * slowest[-1]
        kernel = np.zeros((0, *self.mesh.shape))
        station = (
            Station("branch", end, last.defect, 1, kernel=kernel) if crosses else Station("step", end, last.defect)
        )
        return list(self.mesh.model.states)[state], station

    def _excursion(self, *ends: tuple[Point, Spectrum] | None) -> float | None:
        """Where on the last step an eigenvalue may have crossed and come back, judged with the step before it."""
        if self.flat or ends[0] is None:
            return None
        (earlier, a, b), spectra = zip(*filter(None, ends), strict=True)
        behind = arclength.distance(self.problem, earlier, a) / arclength.distance(self.problem, a, b)
        count = min(len(slow.indicators) for slow in spectra)
        distances = np.array([slow.indicators[:count] for slow in spectra])
        return excursions.turn_across(np.array([-behind, 0, 1]), distances, NEAR_MISS)

    def _special(
        self, a: Point, b: Point, before: Spectrum, after: Spectrum, depth: int, share: float | None = None
    ) -> list[Station]:
        """The special points of a step, which is split at `share`, or where it has to be, up to `depth` times."""
        share = share or self._needs_splitting(a, b, before, after, depth)
        middle = None if share is None else arclength.between(self.problem, a, b, share, self.course.pace)
        if middle is not None:
            inside = self.spectrum(middle)
            return self._special(a, middle, before, inside, depth - 1) + self._special(
                middle, b, inside, after, depth - 1
            )
        if self.flat:
            counted = self._distances_by_mode(a, b, np.array([0.0, 1.0])) <= 0
            self.predicted += int(np.sum(counted[0] != counted[1]))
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
            shares = np.linspace(0, 1, SAMPLES)
            distances = self._distances_by_mode(a, b, shares)
            return excursions.between_opposite_crossings(shares, distances) or excursions.turn_across(shares, distances)
        if a.slope * b.slope < 0 and depth > 3 and (after.defect - before.defect) % 2 == 0:
            # Close in on a turn from both sides, in case it is a fold beside another crossing.
            share = arclength.turning(self.problem, a, b)
            return 0.75 * share if share > 0.5 else 0.25 + 0.75 * share
        near = 0.15 * self.mesh.rho
        crowded = all((-near < x.edges[x.edges <= 0]).any() and x.decay_rate < near for x in (before, after))
        return 0.5 if crowded and depth > 4 else None

    def _distances_by_mode(self, a: Point, b: Point, shares: Array) -> Array:
        """By the dispersion relation, the eigenvalues' distances to the strip's edge at these shares of a step, as an
        array (shares, modes times states). Negative ones count towards the defect."""
        squares = max((mesh_waves(self.mesh.at(self.course.name, x.parameter), x.u[0])[1] for x in (a, b)), key=len)
        reaction, rows = self.mesh.without_maps, []
        for share in shares:
            u, parameter = arclength.interpolate(self.problem, a, b, share)
            waves = Waves.at(replace(reaction, values=reaction.values | {self.course.name: parameter}), u[0])
            rows.append(waves.distances(squares).ravel())
        return np.array(rows)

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
        nearest = np.argsort(abs(slow.values))[slow.neutral : slow.neutral + count]
        return Station("branch", point, defect, count, kernel=slow.vectors[nearest])
