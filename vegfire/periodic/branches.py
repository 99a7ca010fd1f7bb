"""The branch of cycles that is born at a Hopf point, followed through its folds by one rank."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum

import numpy as np

from vegfire.arrays import Array, Complex
from vegfire.checkpoints import storable
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.lumped import flattened
from vegfire.errors import SolverError
from vegfire.linear.factorisation import factorise
from vegfire.nonlinear import events
from vegfire.nonlinear.arclength import Point, StepControl, correct, follow
from vegfire.parallel import Layout
from vegfire.periodic.cycle import ranges
from vegfire.periodic.floquet import floquet
from vegfire.periodic.orbit import Orbit
from vegfire.periodic.problem import INSTANTS, CycleProblem, more_instants, truncation


@dataclass(frozen=True)
class TracingSettings:
    control: StepControl
    most_steps: int
    #: Instants are added, up to the most, once the last harmonics are larger than the `truncation`.
    most_instants: int
    truncation: float


#: Flat cycles cost next to nothing.
FLAT_CYCLES = TracingSettings(StepControl(longest=0.1), most_steps=120, most_instants=121, truncation=1e-6)
PATTERNED_CYCLES = TracingSettings(
    StepControl(longest=0.2, turn=0.35, tolerance=1e-7), most_steps=20, most_instants=27, truncation=3e-4
)
#: The first cycle has one of these amplitudes, in scaled units.
FIRST_AMPLITUDES = (0.02, 0.005)
#: Inverse iterations for the Hopf point's eigenvector, at this share of the frequency beside its eigenvalue.
ITERATIONS, BESIDE = 6, 1e-5
#: An eigenvector of unit size is flat if it varies by less than this.
FLAT = 1e-3


class Stop(Enum):
    """Why a branch of cycles ends. Each value is what users are told."""

    RETURNS = "returns to a Hopf point"
    LEAVES_RANGE = "leaves the range"
    OUT_OF_BUDGET = "out of budget"
    TOO_SHARP = "grows too sharp in time"
    STALLS = "stalls"


@storable
@dataclass(frozen=True)
class CyclePoint:
    """`kind` is "hopf", "step", "exact" or "fold". `defect` is None at the first and the last of these, and where it
    could not be counted. An exact point keeps its unknowns `u`."""

    parameter: float
    period: float
    value: float
    profit: float
    defect: int | None
    mean: dict[str, float]
    min: dict[str, float]
    max: dict[str, float]
    kind: str
    u: Array | None = field(default=None, repr=False)


@storable
@dataclass(frozen=True)
class CycleBranch:
    """It leaves the branch of steady states `parent`. `ends` says how it begins and why it stops."""

    id: int
    parent: int
    flat: bool
    ends: Sequence[str]
    points: list[CyclePoint]


class CycleTracer:
    """From the steady state u of the `level`, which is at a Hopf point of this `frequency` in the parameter `name`. The
    branch stays within the `limits`, and has exact points at the `marks`."""

    def __init__(
        self,
        level: SemiDiscreteSystem,
        u: Array,
        frequency: float,
        name: str,
        limits: tuple[float, float],
        marks: Sequence[float],
    ) -> None:
        self._whole, self._name, self._limits, self._marks = level, name, limits, marks
        self._layout, wave = Layout.parts(level.comm), _eigenvector(level, u, frequency)
        mean = level.space.mean(wave.real) + 1j * level.space.mean(wave.imag)
        self.flat: bool = level.is_flat_state(u) and bool(abs(wave - mean).max() < FLAT)
        self._level: SemiDiscreteSystem = flattened(level) if self.flat else level
        nodes = slice(1 if self.flat else None)
        turns = np.exp(2j * np.pi * np.arange(INSTANTS[0]) / INSTANTS[0])
        self._settings = FLAT_CYCLES if self.flat else PATTERNED_CYCLES
        self._wave, self._control = np.multiply.outer(turns, wave[nodes]).real, self._settings.control
        self._hopf = Orbit(u[nodes] + 0 * self._wave, 2 * np.pi / frequency)
        #: What tells this Hopf point from any other.
        self.birth = np.array([level.parameters[name], frequency, *level.space.mean(u)])
        self.end, self._swing = Stop.STALLS, self._wave

    def points(self) -> Iterator[CyclePoint]:
        """Afterwards `end` says why it stops."""
        yield self._described(self._hopf, value := self._whole.parameters[self._name], "hopf")
        problem, last = self._first(value)
        for mark in self._marks if last else ():
            assert last is not None
            if (mark - value) * (mark - last.parameter) < 0:
                yield from self._near_birth(problem, last, (mark - value) / (last.parameter - value), mark)
        steps = 0
        while last is not None:
            yield self._point(problem, last, "step")
            for new in follow(problem, last, *self._limits, self._control):
                yield from self._between(problem, last, new)
                last, steps, orbit = new, steps + 1, problem.orbit(new.u)
                if end := self._reason_to_end(problem, new, steps):
                    self.end = end
                elif truncation(self._level, orbit) > self._settings.truncation:
                    problem, last = self._refined(problem, new)
                    break
                if new.parameter not in self._marks and end is not Stop.RETURNS:
                    yield self._point(problem, new, "step")
                if end:
                    last = None
                    break
            else:
                last = None
        problem.close()

    def _problem(self, like: Orbit) -> CycleProblem:
        return CycleProblem(self._level, self._layout, like, self._name, self._limits[1] - self._limits[0])

    def _first(self, value: float) -> tuple[CycleProblem, Point | None]:
        problem = self._problem(replace(self._hopf, u=self._hopf.u + self._wave))
        self._origin = problem.vector(self._hopf.u, math.log(self._hopf.period))
        self._heading = problem.vector(self._wave, 0.0)
        for amplitude in FIRST_AMPLITUDES:
            guess = self._origin + amplitude * self._heading
            if point := correct(problem, guess, value, (self._heading, 0.0), self._control):
                if self._limits[0] < point.parameter < self._limits[1]:
                    return problem, replace(point, step=amplitude)
                self.end = Stop.LEAVES_RANGE
        return problem, None

    def _near_birth(self, problem: CycleProblem, first: Point, share: float, mark: float) -> Iterator[CyclePoint]:
        """The amplitude grows as the root of the distance from the Hopf point."""
        guess = self._origin + share**0.5 * (first.u - self._origin)
        if point := correct(problem, guess, mark, (0 * guess, 1.0), self._control):
            yield self._point(problem, replace(point, parameter=mark), "exact")

    def _between(self, problem: CycleProblem, a: Point, b: Point) -> Iterator[CyclePoint]:
        found = [(x, "exact") for mark in self._marks for x in events.crossings(problem, a, b, mark, self._control)]
        if a.slope * b.slope < 0 and not self._has_vanished(problem, b):
            found.append((events.locate(problem, a, b, lambda x: x.slope, (a.slope, b.slope), self._control), "fold"))
        for point, kind in sorted(found, key=lambda x: np.linalg.norm(x[0].u - a.u)):
            yield self._point(problem, point, kind)

    def _has_vanished(self, problem: CycleProblem, point: Point) -> bool:
        """Whether its oscillation is nearly gone, or has passed through nothing to the opposite phase."""
        u = problem.orbit(point.u).u
        swing, before = u - u.mean(0), Orbit(self._swing, 1).resampled(len(u)).u
        size = self._level.space.mean((swing**2).sum(2).mean(0)) ** 0.5
        return bool(size < FIRST_AMPLITUDES[-1] / 4 or np.vdot(swing, before) < 0)

    def _reason_to_end(self, problem: CycleProblem, point: Point, steps: int) -> Stop | None:
        if self._has_vanished(problem, point):
            return Stop.RETURNS
        u = problem.orbit(point.u).u
        self._swing = u - u.mean(0)
        if point.parameter in self._limits:
            return Stop.LEAVES_RANGE
        return Stop.OUT_OF_BUDGET if steps >= self._settings.most_steps else None

    def _refined(self, problem: CycleProblem, point: Point) -> tuple[CycleProblem, Point | None]:
        orbit, (change, growth) = problem.orbit(point.u), problem.unpacked(point.tangent)
        if (count := more_instants(orbit)) is None or count > self._settings.most_instants:
            self.end = Stop.TOO_SHARP
            return problem, None
        problem.close()
        problem = self._problem(orbit := orbit.resampled(count))
        normal = problem.vector(Orbit(change, 1).resampled(count).u, growth), point.slope
        new = correct(problem, problem.vector(orbit.u, math.log(orbit.period)), point.parameter, normal, self._control)
        return problem, new and replace(new, step=point.step)

    def _point(self, problem: CycleProblem, point: Point, kind: str) -> CyclePoint:
        return self._described(problem.orbit(point.u), point.parameter, kind)

    def _described(self, orbit: Orbit, parameter: float, kind: str) -> CyclePoint:
        level, whole, defect = self._level.at(self._name, parameter), self._whole.at(self._name, parameter), None
        u = np.broadcast_to(orbit.u, (len(orbit.u), *whole.shape)).copy()
        try:
            defect = None if kind in ("hopf", "fold") else floquet(whole, self._layout, Orbit(u, orbit.period)).defect
        except SolverError:
            defect = None
        profit, (mean, low, high) = float(orbit.profits(level).mean()), ranges(level, orbit)
        kept = u if kind == "exact" else None
        return CyclePoint(parameter, orbit.period, profit / level.rho, profit, defect, mean, low, high, kind, kept)


def _eigenvector(level: SemiDiscreteSystem, u: Array, frequency: float) -> Complex:
    """That of the eigenvalue nearest to i frequency, of unit size."""
    real, signs = BESIDE * frequency, np.tile(level.signs, 2)
    shift = np.kron([[real, -frequency], [frequency, real]], np.diag(level.signs)).astype(float)
    factors = factorise(level.linearised(u).doubled().plus_mass(shift))
    x = np.random.default_rng(0).normal(size=(len(u), len(signs)))
    for _ in range(ITERATIONS):
        x = factors.solve(level.mass @ (signs * x))
        x /= level.space.norm(x)
    factors.close()
    return x[:, : u.shape[1]] + 1j * x[:, u.shape[1] :]
