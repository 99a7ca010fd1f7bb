"""Finding the folds, branch points and Hopf points on one step of a branch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.nonlinear import events
from vegfire.nonlinear.arclength import Point, distance
from vegfire.spectrum.defect import mesh_waves
from vegfire.spectrum.dispersion import Waves
from vegfire.spectrum.slow import Spectrum
from vegfire.steady import excursions
from vegfire.steady.branches import Kind, ParameterRange, TracedPoint
from vegfire.steady.problem import SteadyProblem

#: A step is split at most this many times over; for a turn of the parameter, and for crowding, only this many.
MAX_SPLITS, SPLITS_AT_TURN, SPLITS_WHEN_CROWDED = 5, 2, 1
#: On a flat branch, the dispersion relation is looked at in this many places along each step.
SAMPLES = 9
#: On any other, a step is split if a parabola takes an eigenvalue this share of the way to the strip's edge; or if
#: there are eigenvalues within this share of rho on both sides of that edge.
NEAR_MISS, CROWDED = 0.5, 0.15
#: A step with a turn is split this share of the way there, from its farther end.
TOWARDS_TURN = 0.75
#: A crossing on such a step is the fold itself if its slope is under this share of that at the step's ends.
LEVEL_SLOPE = 0.1
#: A crossing is located to this share of its step.
SHARP = 1e-4
#: Where each trial takes a spectrum in two dimensions, this share is enough.
ROUGH = 5e-3
#: Eigenvalues cross together with the located one if they are this near it, relative to rho and to how far it moves
#: over the step. A frequency under the first is none.
TOGETHER, TOGETHER_IN_STEP = 2e-3, 0.02


@dataclass(frozen=True)
class Sample:
    point: Point
    spectrum: Spectrum


class BifurcationFinder:
    """For a branch of `problem`, whose `spectrum` at each point is taken on `level`."""

    def __init__(
        self,
        level: SemiDiscreteSystem,
        problem: SteadyProblem,
        varied: ParameterRange,
        flat: bool,
        spectrum: Callable[[Point], Spectrum],
    ) -> None:
        self._level, self._problem, self._varied, self._flat, self._spectrum = level, problem, varied, flat, spectrum
        #: On a flat branch: how many crossings of the strip's edge the dispersion relation has predicted.
        self.predicted = 0

    def on_step(self, earlier: Sample | None, a: Sample, b: Sample) -> list[TracedPoint]:
        """The special points between a and b. The `earlier` sample helps to see eigenvalues that cross and return."""
        if self._flat or earlier is None:
            return self._between(a, b, 0)
        behind = distance(self._problem, earlier.point, a.point) / distance(self._problem, a.point, b.point)
        indicators = [x.spectrum.indicators for x in (earlier, a, b)]
        distances = np.array([x[: min(map(len, indicators))] for x in indicators])
        return self._between(a, b, 0, excursions.turn_across(np.array([-behind, 0, 1]), distances, NEAR_MISS))

    def _between(self, a: Sample, b: Sample, splits: int, share: float | None = None) -> list[TracedPoint]:
        """Splits the step at `share`, or where it has to be, and else locates what is on it."""
        share = share or self._where_to_split(a, b, splits)
        point = None if share is None else events.between(self._problem, a.point, b.point, share, self._varied.control)
        if point is not None:
            middle = Sample(point, self._spectrum(point))
            return self._between(a, middle, splits + 1) + self._between(middle, b, splits + 1)
        if self._flat:
            counted = self._distances_by_mode(a.point, b.point, np.array([0.0, 1.0])) <= 0
            self.predicted += int(np.sum(counted[0] != counted[1]))
        found, (index, last) = [], sorted((a.spectrum.defect, b.spectrum.defect))
        while index < last:
            found.append(self._crossing(a, b, index))
            index += found[-1].multiplicity * (1 + (found[-1].kind is Kind.HOPF))
        if a.point.slope * b.point.slope < 0:
            found = self._with_turn(a, b, found)
        for x in found:
            if x.kind is Kind.BRANCH and x.is_crossing and not self._flat:
                x.solution = self._along_parent(a.point, b.point, x.solution)
        return found

    def _along_parent(self, a: Point, b: Point, point: Point) -> Point:
        """At a branch point the corrector's tangent is any mixture of both branches', so it is interpolated instead."""
        from_a, from_b = (distance(self._problem, end, point) for end in (a, b))
        share = from_a / (from_a + from_b)
        return replace(
            point, tangent=a.tangent + share * (b.tangent - a.tangent), slope=a.slope + share * (b.slope - a.slope)
        )

    def _with_turn(self, a: Sample, b: Sample, found: list[TracedPoint]) -> list[TracedPoint]:
        """Where the parameter turns, a crossing is a fold. Without one it is a pitchfork, seen from its daughter."""
        real = min((x for x in found if x.kind is Kind.BRANCH), key=lambda x: abs(x.solution.slope), default=None)
        if real is not None and abs(real.solution.slope) < LEVEL_SLOPE * max(abs(a.point.slope), abs(b.point.slope)):
            real.kind = Kind.FOLD
            return found
        share = events.turning_share(self._problem, a.point, b.point)
        u, parameter = events.interpolate(self._problem, a.point, b.point, share)
        point = Point(u, parameter, (a.point.tangent + b.point.tangent) / 2, 0.0, b.point.step)
        defect = min(a.spectrum.defect, b.spectrum.defect)
        return [*found, TracedPoint(Kind.BRANCH, point, defect, 1, kernel=np.zeros((0, *self._level.shape)))]

    def _where_to_split(self, a: Sample, b: Sample, splits: int) -> float | None:
        """For a step on which crossings in opposite directions could hide each other."""
        if splits >= MAX_SPLITS:
            return None
        if self._flat:
            shares = np.linspace(0, 1, SAMPLES)
            distances = self._distances_by_mode(a.point, b.point, shares)
            return excursions.between_opposite_crossings(shares, distances) or excursions.turn_across(shares, distances)
        turns_unexplained = a.point.slope * b.point.slope < 0 and (a.spectrum.defect - b.spectrum.defect) % 2 == 0
        if turns_unexplained and splits < SPLITS_AT_TURN:  # it may be a fold beside another crossing
            share = events.turning_share(self._problem, a.point, b.point)
            return TOWARDS_TURN * share if share > 0.5 else 1 - TOWARDS_TURN * (1 - share)
        near, spectra = CROWDED * self._level.rho, (a.spectrum, b.spectrum)
        is_crowded = all((-near < x.edges[x.edges <= 0]).any() and x.decay_rate < near for x in spectra)
        return 0.5 if is_crowded and splits < SPLITS_WHEN_CROWDED else None

    def _distances_by_mode(self, a: Point, b: Point, shares: Array) -> Array:
        """By the dispersion relation, the eigenvalues' distances to the strip's edge at these shares of a step, as an
        array (shares, modes times states). Negative ones count towards the defect."""
        name, reaction, rows = self._varied.name, self._level.without_maps, []
        squares = max((mesh_waves(self._level.at(name, x.parameter), x.u[0])[1] for x in (a, b)), key=len)
        for share in shares:
            u, parameter = events.interpolate(self._problem, a, b, share)
            waves = Waves.at(replace(reaction, values=reaction.values | {name: parameter}), u[0])
            rows.append(waves.distances(squares).ravel())
        return np.array(rows)

    def _crossing(self, a: Sample, b: Sample, index: int) -> TracedPoint:
        """Where the eigenvalue with this index among `Spectrum.edges` crosses, and those that cross with it."""
        seen = [a, b]

        def indicator(sample: Sample) -> float:
            return float(sample.spectrum.indicators[min(index, len(sample.spectrum.edges) - 1)])

        def test(point: Point) -> float:
            seen.append(Sample(point, self._spectrum(point)))
            return indicator(seen[-1])

        ends, width = (indicator(a), indicator(b)), SHARP if self._flat or self._level.dimension == 1 else ROUGH
        point = events.locate(self._problem, a.point, b.point, test, ends, self._varied.control, width)
        slow, rho = next(x.spectrum for x in seen if x.point is point), self._level.rho
        defect, higher_defect = sorted((a.spectrum.defect, b.spectrum.defect))
        crossing = slow.critical[min(index, len(slow.edges) - 1) : higher_defect]
        gaps = abs(crossing.real - crossing[0].real) + abs(abs(crossing.imag) - abs(crossing[0].imag))
        count = int(np.sum(gaps <= min(TOGETHER * rho, TOGETHER_IN_STEP * abs(ends[0] - ends[1]))))
        if (frequency := float(abs(crossing[0].imag))) > TOGETHER * rho:
            return TracedPoint(Kind.HOPF, point, defect, max(count // 2, 1), frequency)
        nearest = np.argsort(abs(slow.values))[slow.neutral : slow.neutral + count]
        return TracedPoint(Kind.BRANCH, point, defect, count, kernel=slow.vectors[nearest])
