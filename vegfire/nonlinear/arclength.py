"""Pseudo-arclength continuation of F(u, parameter) = 0."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from vegfire.discrete.nodes import Array
from vegfire.files.journal import storable
from vegfire.nonlinear.newton import Problem, newton
from vegfire.ranks import total


class Family(Problem):
    """A problem with a parameter."""

    def move_to(self, parameter: float) -> None:
        raise NotImplementedError

    def metric(self, u: Array, parameter: float) -> tuple[Array, float]:
        """The weights of the squares of du and of d(parameter) in the arclength; independent of the mesh."""
        raise NotImplementedError

    def admits(self, u: Array) -> bool:
        return True


@storable
@dataclass
class Point:
    """A solution with its unit tangent (`tangent`, `slope`), and the length of the step to try next."""

    u: Array
    parameter: float
    tangent: Array
    slope: float
    step: float


@dataclass(frozen=True)
class Pace:
    """Limits on the steps: their length, the turn of the tangent in radians, and the corrector's tolerance."""

    longest: float = 0.1
    shortest: float = 1e-5
    turn: float = 0.25
    tolerance: float = 1e-8
    #: A turn that is still sharp at this step length is a kink, as where a bound becomes active, and is accepted.
    kink: float = 2e-4
    #: Whether to try a longer step across a sudden turn. A mesh breaks the hidden symmetries of a pattern, such as a
    #: hexagon's turns, and so parts each of their pitchforks into two sharp bends; the branch proper goes straight on.
    leap: bool = False


class _Bordered(Problem):
    """F = 0 on the hyperplane through (u, parameter) with the given normal. Rank 0's last unknown is the parameter."""

    def __init__(self, family: Family, u: Array, parameter: float, normal: Array, lean: float) -> None:
        self.family, self.comm, self.rtol, self.n = family, family.comm, family.rtol, u.size
        weights, weight = family.metric(u, parameter)
        self.unit = weight**-0.5
        self.origin, self.normal = self.pack(u, parameter), self.pack(weights * normal, weight * lean * self.unit**2)
        self._column, self._solved = np.empty(self.n), np.empty(self.n)

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self.family.exact

    def pack(self, u: Array, parameter: float) -> Array:
        return np.r_[u.ravel(), [parameter / self.unit] * (self.comm.rank == 0)]

    def last(self, x: Array) -> float:
        return float(total(self.comm, x[self.n :].sum()))

    def residual(self, u: Array, out: Array) -> None:
        for shift, target in ((1e-7, self._column), (0, out[: self.n])):
            self.family.move_to((self.last(u) + shift) * self.unit)
            self.family.residual(u[: self.n], target)
        self._column -= out[: self.n]
        self._column /= 1e-7
        out[self.n :] = total(self.comm, self.normal @ (u - self.origin))

    def prepare(self, u: Array) -> None:
        self.family.prepare(u[: self.n])
        self.family.precondition(self._column, self._solved)

    def multiply(self, z: Array, out: Array) -> None:
        self.family.multiply(z[: self.n], out[: self.n])
        out[: self.n] += self.last(z) * self._column
        out[self.n :] = total(self.comm, self.normal @ z)

    def precondition(self, r: Array, out: Array) -> None:
        n = self.n
        self.family.precondition(r[:n], out[:n])
        local = [r[n:].sum() - self.normal[:n] @ out[:n], self.normal[n:].sum() - self.normal[:n] @ self._solved]
        change = np.divide(*total(self.comm, np.array(local)))
        out[:n] -= change * self._solved
        out[n:] = change

    def limit(self, u: Array, step: Array) -> bool:
        return self.family.limit(u[: self.n], step[: self.n])

    def record(self, krylov_iterations: int) -> None:
        self.family.record(krylov_iterations)

    def distrust(self) -> None:
        self.family.distrust()

    def recover(self) -> bool:
        return self.family.recover()


def inner(family: Family, at: Point, a: tuple[Array, float], b: tuple[Array, float]) -> float:
    weights, weight = family.metric(at.u, at.parameter)
    return float(total(family.comm, np.vdot(weights * a[0], b[0]))) + weight * a[1] * b[1]


def distance(family: Family, a: Point, b: Point) -> float:
    difference = b.u - a.u, b.parameter - a.parameter
    return math.sqrt(inner(family, a, difference, difference))


def correct(
    family: Family, u: Array, parameter: float, normal: Array, lean: float, pace: Pace, max_steps: int = 8
) -> tuple[Point | None, int]:
    """The solution on the hyperplane through (u, parameter) with the normal (`normal`, `lean`), and the number of
    Newton steps. Its tangent points to the normal's side."""
    bordered = _Bordered(family, u, parameter, normal, lean)
    attempt = newton(bordered, bordered.origin, pace.tolerance, max_steps, strict=max_steps <= 8)
    family.newton_iterations += attempt.steps
    found = attempt.u[: u.size].reshape(u.shape)
    if not attempt or not family.admits(found):
        return None, attempt.steps
    if family.exact:
        bordered.prepare(attempt.u)
    with np.errstate(all="ignore"):
        direction = bordered.solve_linear(bordered.pack(0 * u, bordered.unit), family.rtol)
    if direction is None:
        return None, attempt.steps
    reached = (
        parameter
        if lean and not total(family.comm, np.count_nonzero(normal))
        else bordered.last(attempt.u) * bordered.unit
    )
    point = Point(found, reached, direction[: u.size].reshape(u.shape), bordered.last(direction) * bordered.unit, 0)
    length = math.sqrt(inner(family, point, (point.tangent, point.slope), (point.tangent, point.slope)))
    if not 0 < length < math.inf:
        return None, attempt.steps
    point.tangent, point.slope = point.tangent / length, point.slope / length
    return point, attempt.steps


def settle(
    family: Family, u: Array, parameter: float, direction: float, pace: Pace, max_steps: int = 8
) -> Point | None:
    """The solution near u at exactly this parameter, heading up or down as `direction` says."""
    return correct(family, u, parameter, 0 * u, math.copysign(1, direction), pace, max_steps)[0]


def follow(family: Family, point: Point, low: float, high: float, pace: Pace) -> Iterator[Point]:
    """The next points of the curve. It ends exactly on `low` or `high`, or where the steps become too short."""
    step, bend, sway, curvature = point.step, 0 * point.u, 0.0, math.inf
    while step >= pace.shortest:
        u = point.u + step * point.tangent + step**2 / 2 * bend
        parameter = point.parameter + step * point.slope + step**2 / 2 * sway
        bound = min(max(parameter, low), high)
        if bound == point.parameter != parameter:
            return
        if bound == parameter:
            new, steps = correct(family, u, parameter, point.tangent, point.slope, pace)
            if new is not None:
                u, parameter, bound = new.u, new.parameter, min(max(new.parameter, low), high)
        if bound != parameter:
            share = (bound - point.parameter) / (parameter - point.parameter)
            new, steps = settle(family, point.u + share * (u - point.u), bound, parameter - bound, pace), 0
        turn = math.inf if new is None else _turn(family, point, new)
        if pace.leap and turn > max(pace.turn, 2 * curvature * step) and (over := _leap(family, point, step, pace)):
            new, turn = (over, _turn(family, point, over)) if low < over.parameter < high else (new, turn)
        if new is None or turn > (2 * pace.turn if step > pace.kink else 2.5):
            step *= 0.4
            bend, sway = 0 * bend, 0.0
            continue
        length = distance(family, point, new)
        curvature = turn / length
        bend, sway = (new.tangent - point.tangent) / length, (new.slope - point.slope) / length
        growth = min(
            2 if steps <= 3 else 1.3 if steps <= 4 else 0.9,
            max(0.5 if step > pace.kink else 2, pace.turn / max(turn, 1e-9)),
        )
        step = new.step = min(pace.longest, step * growth)
        if turn > 2 * pace.turn:
            bend, sway = 0 * bend, 0.0
        yield (point := new)
        if point.parameter in (low, high):
            return


def _leap(family: Family, point: Point, step: float, pace: Pace) -> Point | None:
    for length in (1.6 * step, 2.5 * step):
        u, parameter = point.u + length * point.tangent, point.parameter + length * point.slope
        new = correct(family, u, parameter, point.tangent, point.slope, pace)[0]
        if new is not None and _turn(family, point, new) < pace.turn:
            return new
    return None


def _turn(family: Family, a: Point, b: Point) -> float:
    """The angle between two tangents, or twice that between the chord and either: a jump to another curve shows
    there."""

    def angle(x: tuple[Array, float], y: tuple[Array, float]) -> float:
        sizes = inner(family, a, x, x) * inner(family, a, y, y)
        return math.acos(np.clip(inner(family, a, x, y) / math.sqrt(sizes), -1, 1)) if sizes else math.inf

    chord, first, second = (b.u - a.u, b.parameter - a.parameter), (a.tangent, a.slope), (b.tangent, b.slope)
    return max(angle(first, second), 1.5 * angle(first, chord), 1.5 * angle(second, chord))


def interpolate(family: Family, a: Point, b: Point, share: float) -> tuple[Array, float]:
    """Hermite's cubic between neighbouring points."""
    w = _hermite(share, distance(family, a, b))
    u = w[0] * a.u + w[1] * a.tangent + w[2] * b.u + w[3] * b.tangent
    return u, float(w @ [a.parameter, a.slope, b.parameter, b.slope])


def _hermite(t: Array | float, length: float) -> Array:
    return np.array(
        [(1 + 2 * t) * (1 - t) ** 2, t * (1 - t) ** 2 * length, t**2 * (3 - 2 * t), t**2 * (t - 1) * length]
    )


def turning(family: Family, a: Point, b: Point) -> float:
    """The share of the step at which Hermite's cubic for the parameter turns."""
    shares = np.linspace(0, 1, 2001)
    values = [0, a.slope, b.parameter - a.parameter, b.slope] @ _hermite(shares, distance(family, a, b))
    return float(shares[np.argmax(values * a.slope)])


def between(family: Family, a: Point, b: Point, share: float, pace: Pace) -> Point | None:
    return correct(family, *interpolate(family, a, b, share), b.u - a.u, b.parameter - a.parameter, pace)[0]


def locate(
    family: Family,
    a: Point,
    b: Point,
    test: Callable[[Point], float],
    ends: tuple[float, float],
    pace: Pace,
    width: float = 1e-4,
) -> Point:
    """Where `test`, which is `ends` at a and b, changes sign, to `width` of the step (Anderson-Bjorck's regula falsi).

    Very near a branch point the corrector fails; the best point so far is then close enough, and is returned.
    """
    (s0, s1), (g0, g1) = (0.0, 1.0), ends
    best, least = (a, abs(g0)) if abs(g0) < abs(g1) else (b, abs(g1))
    for _ in range(25):
        if g0 == g1:
            break
        share = s1 - g1 * (s1 - s0) / (g1 - g0)
        point = between(family, a, b, share, pace)
        if point is None:
            share = (s0 + s1) / 2
            if (point := between(family, a, b, share, pace)) is None:
                break
        g = test(point)
        if abs(g) <= least:
            best, least = point, abs(g)
        if abs(s1 - s0) < width or abs(g) < 0.1 * width * min(
            abs(ends[0] - ends[1]), abs((g - g1) / (share - s1 + 1e-300))
        ):
            break
        if g * g1 < 0:
            s0, g0 = s1, g1
        else:
            g0 *= 1 - g / g1 if abs(g) < abs(g1) else 0.5
        s1, g1 = share, g
    return best


def crossings(family: Family, a: Point, b: Point, value: float, pace: Pace) -> list[Point]:
    """The points between two neighbours where the parameter is exactly `value`; two if a fold lies between them."""
    if (a.parameter - value) * (b.parameter - value) > 0 and a.slope * b.slope > 0:
        return []
    shares, length = np.linspace(0, 1, 33), distance(family, a, b)
    offsets = [a.parameter - value, a.slope, b.parameter - value, b.slope] @ _hermite(shares, length)
    found = [b] if b.parameter == value else []
    for i in np.flatnonzero(offsets[:-1] * offsets[1:] < 0):
        share = shares[i] + offsets[i] / (offsets[i] - offsets[i + 1]) / 32
        point = settle(family, interpolate(family, a, b, share)[0], value, offsets[i + 1], pace, 12)
        if point is not None and distance(family, a, point) < 1.5 * length:
            found.append(point)
    return found
