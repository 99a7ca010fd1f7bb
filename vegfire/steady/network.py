"""Exploring the network of branches: from seeds, through branch points, to a set depth and budget."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.nodes import Array
from vegfire.errors import SolverError
from vegfire.files.journal import Journal, storable
from vegfire.nonlinear import arclength
from vegfire.nonlinear.arclength import Point
from vegfire.ranks import Comm, say, spread, warn
from vegfire.steady.problem import SteadyProblem, polish
from vegfire.steady.switching import departures, widened
from vegfire.steady.symmetry import SAME, Symmetries
from vegfire.steady.tracing import Course, Station, Tracer

#: Branches traced at once. It is fixed so that the result does not depend on the number of ranks.
BATCH = 6
LONGEST_BRANCH = 400
STALLS, UNUSABLE = "stalls", "has no spectrum"
#: Branches with these ends are not listed.
_DROPPED = ("known", UNUSABLE)


@storable
@dataclass
class Track:
    """A branch from its first point on. It is `depth` branch points away from a seed; `end` says why it stops."""

    stations: list[Station]
    flat: bool
    depth: int
    parent: int | None
    origin: str
    end: str = ""
    predicted: int = 0
    #: The first points of the branches that leave this one, with the defect there; None until they have been sought.
    offspring: list[Station] | None = None
    #: For a branch through a seed, how it ends in the other direction.
    other_end: str = ""

    @property
    def steps(self) -> int:
        return sum(not station.special for station in self.stations)


@dataclass
class Network:
    """The branches found so far on a whole mesh; the ranks of `comm` share the work."""

    mesh: Discretisation
    course: Course
    comm: Comm
    journal: Journal
    depth: int
    budget: int
    #: Whether branches of the last generation, which have no offspring, get defects and special points.
    classify_last: bool = True
    tracks: list[Track] = field(default_factory=list)
    waiting: list[Track] = field(default_factory=list)
    spent: int = 0

    def __post_init__(self) -> None:
        self.symmetries = Symmetries(self.mesh)

    def seed(self, u: Array, parameter: float, defect: int, origin: str) -> None:
        """Queues the branch through a solution."""
        flat = self.mesh.uniform and self.mesh.is_flat(u)
        tracer = Tracer(self.mesh, self.course, flat)
        point = arclength.settle(tracer.problem, u[:1] if flat else u, parameter, 1, self.course.pace)
        if point is not None:
            point.step = 0.03
            self.waiting.append(Track([Station("exact", point, defect)], flat, 0, None, origin))

    def explore(self, until: int | None = None) -> None:
        """Traces the waiting branches and their descendants, those of least defect first, while the budget lasts.

        `until` stops it once there are that many branches.
        """
        while self.waiting and (self.spent + 2 < self.budget or self.waiting[0].flat) and len(self.tracks) != until:
            self.waiting.sort(key=lambda track: (not track.flat, track.stations[0].defect + 2 * track.depth))
            left = self.budget - self.spent
            count = 1 if self.waiting[0].flat else min(BATCH, max(1, left // 50))
            batch, self.waiting = self.waiting[:count], self.waiting[count:]
            for track in spread(self.comm, partial(self._trace, limit=min(LONGEST_BRANCH, left // len(batch))), batch):
                self.spent += 0 if track.flat or track.end in _DROPPED else track.steps
                if track.end not in _DROPPED and not self._repeats(track):
                    self._accept(track)

    def holds(self, u: Array, parameter: float) -> bool:
        """Whether a solution, or an image of it, is on a known branch."""
        mean, mesh = self.mesh.space.mean, self.mesh.at(self.course.name, parameter)
        for track in self.tracks:
            for a, b in zip(track.stations, track.stations[1:], strict=False):
                low, high = sorted((a.point.parameter, b.point.parameter))
                if not low <= parameter <= high or low == high:
                    continue
                share = (parameter - a.point.parameter) / (b.point.parameter - a.point.parameter)
                ends = [widened(x.point, mesh.shape).u for x in (a, b)]
                guess = (1 - share) * ends[0] + share * ends[1]
                if abs(mean(guess - u)).max() < mesh.norm(ends[1] - ends[0]) + SAME:
                    attempt = polish(mesh, guess, max_steps=10)
                    if attempt and self.symmetries.same(u, attempt.u):
                        return True
        return False

    def _repeats(self, track: Track) -> bool:
        """Branches of one batch know nothing of each other, so one may be another from its far end."""
        plain = [station.point for station in track.stations if not station.special]
        probes = [widened(plain[len(plain) * k // 4], self.mesh.shape) for k in (1, 3)]
        return all(self.holds(point.u, point.parameter) for point in probes)

    def _list_once(self, track: Track) -> None:
        """Flat branches go on through each other, so both meet the point where they cross. It stays on the one where an
        eigenvalue locates it, or else on the first."""
        for station in (x for x in track.stations if x.kind == "branch"):
            for other, twin in self._twins(station):
                if other.flat:
                    owner, repeat = (other, twin) if station.is_crossing and not twin.is_crossing else (track, station)
                    owner.predicted -= repeat.multiplicity * repeat.is_crossing
                    repeat.kind, repeat.multiplicity = "step", 0
                    break

    def _accept(self, track: Track) -> None:
        if track.flat:
            self._list_once(track)
        self.tracks.append(track)
        special = sum(station.special for station in track.stations)
        say(f"branch {len(self.tracks)} ({track.origin}): {track.steps} points, {special} special; {track.end}")
        for first in track.offspring or []:
            flat = self.mesh.uniform and self.mesh.is_flat(first.point.u)
            origin = f"from branch {len(self.tracks)} near {self.course.name} = {first.point.parameter:.5g}"
            if not flat:
                self.waiting.append(Track([first], False, track.depth + 1, len(self.tracks) - 1, origin))
            elif track.flat:  # another flat branch, which is a seed like the first
                self.seed(first.point.u, first.point.parameter, first.defect, origin)

    def _trace(self, track: Track, limit: int) -> Track:
        first = track.stations[0].point
        settings = self.course, self.depth, self.budget, self.classify_last, limit
        known = [(other.origin, other.end, len(other.stations)) for other in self.tracks]
        key = "branch", settings, known, track.origin, first.parameter, first.u
        track = self.journal.recall(key) or track
        if track.offspring is not None:
            return track
        if (
            track.parent is None
            and not track.other_end
            and self.holds(widened(first, self.mesh.shape).u, first.parameter)
        ):
            track.end = "known"
        while not track.end:
            self._extend(track, LONGEST_BRANCH if track.flat else limit, key)
            if track.parent is None and not track.other_end and track.end != "closes on itself":
                track.stations.reverse()
                for station in track.stations:
                    station.point.tangent, station.point.slope = -station.point.tangent, -station.point.slope
                track.other_end, track.end = track.end, ""
        track.offspring = [] if track.end in _DROPPED or track.depth >= self.depth else self._offspring(track)
        self.journal.keep(key, track)
        return track

    def _extend(self, track: Track, limit: int, key: tuple[object, ...]) -> None:
        tracer = Tracer(self.mesh, self.course, track.flat, track.stations[0].point.u)
        saved, predicted = time.monotonic(), track.predicted
        share = limit if track.other_end or track.parent is not None else max(limit * 2 // 3, 1)
        classify = self.classify_last or track.depth < self.depth
        if track.steps == 1 and classify:
            try:
                track.stations[0].defect = tracer.first_defect(track.stations[0].point)
            except SolverError as error:
                warn(f"left out a branch ({track.origin}): {error}")
                track.end = track.other_end = UNUSABLE
                return
        last = track.stations[-1]
        for found in tracer.stations(last.point) if classify else tracer.bare_stations(last):
            for station in found:
                track.stations.append(station)
                track.end = self._ending(tracer, track, station)
                if track.end:
                    break
            track.predicted = predicted + tracer.predicted
            if not track.end and track.steps >= share:
                track.end = "out of budget"
            if track.end:
                return
            if time.monotonic() > saved + 1:
                self.journal.keep(key, track)
                saved = time.monotonic()
        end = track.stations[-1].point
        if end.parameter in (self.course.low, self.course.high):
            track.end = "leaves the range"
        elif tracer.stopped_vertical or not classify:
            track.end = "turns vertical" if tracer.stopped_vertical else "ends"
        else:
            track.end = STALLS
            with suppress(SolverError):
                if reached := tracer.at_bound(track.stations):
                    track.end = f"{reached[0]} reaches its bound"
                    track.stations.append(reached[1])

    def _ending(self, tracer: Tracer, track: Track, station: Station) -> str:
        point = station.point
        if station.kind in ("branch", "fold") and not track.flat:
            joined = next((other for other, _ in self._twins(station) if station.kind == "branch" or other.flat), None)
            if joined is not None:
                track.stations.pop()  # the point belongs to the branch that it was found on first
                track.stations.append(Station("step", point, station.defect))
                return f"joins branch {[other is joined for other in self.tracks].index(True) + 1}"
            if not station.is_crossing:
                return "meets a more symmetric branch"
        elif not station.special and track.parent is not None and track.steps == 3:
            return "known" if self.holds(point.u, point.parameter) else ""
        elif not station.special and tracer.has_closed(track.stations):
            return "closes on itself"
        return ""

    def _twins(self, station: Station) -> Iterator[tuple[Track, Station]]:
        """The branch points of known branches that lie at this station."""
        point, span = widened(station.point, self.mesh.shape), self.course.high - self.course.low
        reach = 1e-3 * min(abs(point.parameter) + 0.05 * span, span)
        for track in self.tracks:
            for other in track.stations:
                if other.kind == "branch" and abs(other.point.parameter - point.parameter) < reach:
                    u = widened(other.point, self.mesh.shape).u
                    if min(self.symmetries.distance(u, matrix @ point.u) for matrix in self.symmetries.maps) < 0.02:
                        yield track, other

    def _offspring(self, track: Track) -> list[Station]:
        problem = SteadyProblem(self.mesh, None, self.course.name, self.course.high - self.course.low)
        points = [
            x
            for x in track.stations
            if x.kind == "branch" and self.mesh.fault(widened(x.point, self.mesh.shape).u) is None
        ]
        # Each branch takes dozens of points, so the budget would never reach the branch points of higher defect.
        points = sorted(points, key=lambda station: station.defect)[: max(4, (self.budget - self.spent) // 40)]
        firsts: list[tuple[Point, int]] = [
            (point, station.defect)
            for station in points
            for point in departures(problem, self.symmetries, station, self.course.pace)
        ]
        return [
            Station("step", point, defect)
            for point, defect in firsts
            if self.course.low < point.parameter < self.course.high
        ]
