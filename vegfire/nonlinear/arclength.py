"""Pseudo-arclength continuation of F(u, parameter) = 0: the corrector, and following a curve step by step."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array, Cache
from vegfire.checkpoints import storable
from vegfire.nonlinear.newton import NonlinearProblem, newton
from vegfire.parallel import total

#: A change of u and of the parameter.
Direction = tuple[Array, float]

#: A corrector that needs more Newton steps than this is better served by a shorter step along the curve.
CORRECTOR_STEPS = 8
#: For dF/d(parameter) by a forward difference; about the root of the rounding error.
DIFFERENCE_STEP = 1e-7


class ParametrisedProblem(NonlinearProblem):
    @abstractmethod
    def move_to(self, parameter: float) -> None: ...

    @abstractmethod
    def metric(self, u: Array, parameter: float) -> tuple[Array, float]:
        """The weights of the squares of du and of d(parameter) in the arclength; independent of the mesh."""

    def admits(self, u: Array) -> bool:
        """Whether a solution of the equations may lie on the curve."""
        return True


@storable
@dataclass
class Point:
    """A solution with its unit tangent, du/ds = `tangent` and d(parameter)/ds = `slope`, and the next `step` in s."""

    u: Array
    parameter: float
    tangent: Array
    slope: float
    step: float

    @property
    def direction(self) -> Direction:
        return self.tangent, self.slope


@dataclass(frozen=True)
class StepControl:
    """Limits on the steps along a curve. Lengths are in the problem's metric, and angles in radians."""

    longest: float = 0.1
    shortest: float = 1e-5
    #: The turn of the tangent that steps aim at. One that turns twice as far is rejected.
    turn: float = 0.25
    #: Of the corrector.
    tolerance: float = 1e-8
    #: A turn that is still sharp at this step length is a kink, as where a bound becomes active, and is accepted
    #: unless it comes near a reversal.
    kink: float = 2e-4
    sharpest_kink: float = 2.5
    #: Multiples of the step to try across a sudden turn. A mesh breaks the hidden symmetries of a pattern, such as a
    #: hexagon's turns, and so parts each of their pitchforks into two sharp bends; the branch proper goes straight on.
    leaps: tuple[float, ...] = ()
    #: The most that the next step may grow after a corrector of up to 3 Newton steps, of 4, and of more.
    growth: tuple[float, float, float] = (2, 1.3, 0.9)
    #: What a step is multiplied by when it is rejected, and at least when it is accepted.
    shrink_on_failure: float = 0.4
    shrink_on_turn: float = 0.5
    #: A jump to another curve shows in the angle between chord and tangent, which on one curve is half the turn.
    chord_weight: float = 1.5

    def rejects(self, step: float, turn: float) -> bool:
        return turn > (2 * self.turn if step > self.kink else self.sharpest_kink)

    def next_step(self, step: float, turn: float, newton_steps: int) -> float:
        by_effort = self.growth[min(max(newton_steps - 3, 0), 2)]
        by_turn = max(self.shrink_on_turn, self.turn / turn) if turn and step > self.kink else math.inf
        return min(self.longest, step * min(by_effort, by_turn))


class _Bordered(NonlinearProblem):
    """F = 0 on the hyperplane through (u, parameter) with the given normal. Rank 0's last unknown is the parameter,
    in a unit that makes it weigh like the others."""

    def __init__(self, problem: ParametrisedProblem, u: Array, parameter: float, normal: Direction) -> None:
        self.problem, self.comm, self.rtol, self.n = problem, problem.comm, problem.rtol, u.size
        self.prefix = problem.prefix + "arclength_"
        weights, weight = problem.metric(u, parameter)
        self.unit = weight**-0.5
        self.origin = self.pack(u, parameter)
        self.normal = self.pack(weights * normal[0], weight * normal[1] * self.unit**2)
        self._column, self._solved_column = np.empty(self.n), np.empty(self.n)

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self.problem.exact

    @property
    def solvers(self) -> Cache:
        return self.problem.solvers

    def pack(self, u: Array, parameter: float) -> Array:
        return np.r_[u.ravel(), [parameter / self.unit] * (self.comm.rank == 0)]

    def last(self, x: Array) -> float:
        return float(total(self.comm, x[self.n :].sum()))

    def residual(self, u: Array, out: Array) -> None:
        for shift, target in ((DIFFERENCE_STEP, self._column), (0, out[: self.n])):
            self.problem.move_to((self.last(u) + shift) * self.unit)
            self.problem.residual(u[: self.n], target)
        self._column -= out[: self.n]
        self._column /= DIFFERENCE_STEP
        out[self.n :] = total(self.comm, self.normal @ (u - self.origin))

    def prepare(self, u: Array) -> None:
        self.problem.prepare(u[: self.n])
        self.problem.precondition(self._column, self._solved_column)

    def multiply(self, z: Array, out: Array) -> None:
        self.problem.multiply(z[: self.n], out[: self.n])
        out[: self.n] += self.last(z) * self._column
        out[self.n :] = total(self.comm, self.normal @ z)

    def precondition(self, r: Array, out: Array) -> None:
        """Block elimination of the parameter."""
        n, normal = self.n, self.normal
        self.problem.precondition(r[:n], out[:n])
        local = [r[n:].sum() - normal[:n] @ out[:n], normal[n:].sum() - normal[:n] @ self._solved_column]
        change = np.divide(*total(self.comm, np.array(local)))
        out[:n] -= change * self._solved_column
        out[n:] = change

    def limit_step(self, u: Array, step: Array) -> bool:
        return self.problem.limit_step(u[: self.n], step[: self.n])

    def count_work(self, newton_steps: int, krylov_iterations: int | None) -> None:
        self.problem.count_work(newton_steps, krylov_iterations)

    def invalidate_preconditioner(self) -> None:
        self.problem.invalidate_preconditioner()

    def strengthen_preconditioner(self) -> bool:
        return self.problem.strengthen_preconditioner()


def inner(problem: ParametrisedProblem, at: Point, a: Direction, b: Direction) -> float:
    """The inner product in the problem's metric at a point."""
    weights, weight = problem.metric(at.u, at.parameter)
    return float(total(problem.comm, np.vdot(weights * a[0], b[0]))) + weight * a[1] * b[1]


def chord(a: Point, b: Point) -> Direction:
    return b.u - a.u, b.parameter - a.parameter


def distance(problem: ParametrisedProblem, a: Point, b: Point) -> float:
    difference = chord(a, b)
    return math.sqrt(inner(problem, a, difference, difference))


def correct(
    problem: ParametrisedProblem,
    u: Array,
    parameter: float,
    normal: Direction,
    control: StepControl,
    max_steps: int = CORRECTOR_STEPS,
) -> Point | None:
    """The solution on the hyperplane through (u, parameter) with this normal, to whose side its tangent points."""
    return _correct(problem, u, parameter, normal, control, max_steps)[0]


def solve_at(
    problem: ParametrisedProblem,
    u: Array,
    parameter: float,
    heading: float,
    control: StepControl,
    max_steps: int = CORRECTOR_STEPS,
) -> Point | None:
    """The solution near u at exactly this parameter; its slope has the sign of `heading`."""
    point = correct(problem, u, parameter, (0 * u, math.copysign(1, heading)), control, max_steps)
    if point is not None:
        point.parameter = parameter
    return point


def _correct(
    problem: ParametrisedProblem, u: Array, parameter: float, normal: Direction, control: StepControl, max_steps: int
) -> tuple[Point | None, int]:
    """Also gives the number of Newton steps."""
    bordered = _Bordered(problem, u, parameter, normal)
    attempt = newton(bordered, bordered.origin, control.tolerance, max_steps, strict=max_steps <= CORRECTOR_STEPS)
    found = attempt.u[: u.size].reshape(u.shape)
    if not attempt or not problem.admits(found):
        return None, attempt.steps
    if problem.exact:
        bordered.prepare(attempt.u)
    with np.errstate(all="ignore"):
        tangent = bordered.solve_linear(bordered.pack(0 * u, bordered.unit))
    if tangent is None:
        return None, attempt.steps
    reached, slope = (bordered.last(x) * bordered.unit for x in (attempt.u, tangent))
    point = Point(found, reached, tangent[: u.size].reshape(u.shape), slope, 0)
    length = math.sqrt(inner(problem, point, point.direction, point.direction))
    if not 0 < length < math.inf:
        return None, attempt.steps
    point.tangent, point.slope = point.tangent / length, point.slope / length
    return point, attempt.steps


def follow(
    problem: ParametrisedProblem, point: Point, low: float, high: float, control: StepControl
) -> Iterator[Point]:
    """The next points of the curve. It ends exactly on `low` or `high`, or where the steps become too short.

    The predictor is quadratic, with the second derivatives taken from the last step.
    """
    straight: Direction = 0 * point.u, 0.0
    step, second_derivatives, curvature = point.step, straight, math.inf
    while step >= control.shortest:
        u = point.u + step * point.tangent + step**2 / 2 * second_derivatives[0]
        parameter = point.parameter + step * point.slope + step**2 / 2 * second_derivatives[1]
        if (point.parameter == low and parameter < low) or (point.parameter == high and parameter > high):
            return
        new, newton_steps = _correct_within(problem, point, u, parameter, (low, high), control)
        turn = math.inf if new is None else _turn(problem, point, new, control)
        is_sudden = turn > max(control.turn, 2 * curvature * step)
        if is_sudden and (beyond := _leap(problem, point, step, control)) and low < beyond.parameter < high:
            new, turn = beyond, _turn(problem, point, beyond, control)
        if new is None or control.rejects(step, turn):
            step, second_derivatives = control.shrink_on_failure * step, straight
            continue
        length, is_kink = distance(problem, point, new), turn > 2 * control.turn
        changes = (new.tangent - point.tangent) / length, (new.slope - point.slope) / length
        second_derivatives, curvature = straight if is_kink else changes, turn / length
        step = new.step = control.next_step(step, turn, newton_steps)
        yield (point := new)
        if point.parameter in (low, high):
            return


def _correct_within(
    problem: ParametrisedProblem,
    last: Point,
    u: Array,
    parameter: float,
    limits: tuple[float, float],
    control: StepControl,
) -> tuple[Point | None, int]:
    """Corrects the prediction (u, parameter); if it or its correction is beyond a limit, solves on that limit."""
    low, high = limits
    if low <= parameter <= high:
        new, steps = _correct(problem, u, parameter, last.direction, control, CORRECTOR_STEPS)
        if new is None or low <= new.parameter <= high:
            return new, steps
        u, parameter = new.u, new.parameter
    limit = min(max(parameter, low), high)
    share = (limit - last.parameter) / (parameter - last.parameter)
    return solve_at(problem, last.u + share * (u - last.u), limit, parameter - limit, control), 0


def _leap(problem: ParametrisedProblem, point: Point, step: float, control: StepControl) -> Point | None:
    for length in (factor * step for factor in control.leaps):
        u, parameter = point.u + length * point.tangent, point.parameter + length * point.slope
        new = correct(problem, u, parameter, point.direction, control)
        if new is not None and _turn(problem, point, new, control) < control.turn:
            return new
    return None


def _turn(problem: ParametrisedProblem, a: Point, b: Point, control: StepControl) -> float:
    """The angle between two tangents, or the weighted one between the chord and either if that is larger."""

    def angle(x: Direction, y: Direction) -> float:
        sizes = inner(problem, a, x, x) * inner(problem, a, y, y)
        return math.acos(np.clip(inner(problem, a, x, y) / math.sqrt(sizes), -1, 1)) if sizes else math.inf

    between = chord(a, b)
    to_chord = max(angle(a.direction, between), angle(b.direction, between))
    return max(angle(a.direction, b.direction), control.chord_weight * to_chord)
