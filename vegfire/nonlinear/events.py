"""Locating what happens between two neighbouring points of a curve. A place there is a share of the step, 0 to 1."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vegfire.arrays import TINY, Array
from vegfire.nonlinear.arclength import ParametrisedProblem, Point, StepControl, chord, correct, distance, solve_at

#: Regula falsi needs far fewer, unless the test function is noise.
MAX_TRIALS = 25
#: It also stops when the secant puts the root within this share of the width that was asked for.
SECANT_MARGIN = 0.1
#: The parameter's cubic is sampled at this many places for its turn, and for its passes through a value.
TURN_SAMPLES, CROSSING_SAMPLES = 2001, 33
#: At a fixed parameter Newton's method is slow near a fold, so it gets this many steps. If it ends more than this many
#: step lengths away, it has gone to another part of the curve.
CROSSING_STEPS, CROSSING_REACH = 12, 1.5


def interpolate(problem: ParametrisedProblem, a: Point, b: Point, share: float) -> tuple[Array, float]:
    """u and the parameter on Hermite's cubic."""
    w = _hermite(share, distance(problem, a, b))
    u = w[0] * a.u + w[1] * a.tangent + w[2] * b.u + w[3] * b.tangent
    return u, float(w @ [a.parameter, a.slope, b.parameter, b.slope])


def _hermite(t: Array | float, length: float) -> Array:
    return np.array(
        [(1 + 2 * t) * (1 - t) ** 2, t * (1 - t) ** 2 * length, t**2 * (3 - 2 * t), t**2 * (t - 1) * length]
    )


def turning_share(problem: ParametrisedProblem, a: Point, b: Point) -> float:
    """Where Hermite's cubic for the parameter turns."""
    shares = np.linspace(0, 1, TURN_SAMPLES)
    values = [0, a.slope, b.parameter - a.parameter, b.slope] @ _hermite(shares, distance(problem, a, b))
    return float(shares[np.argmax(values * a.slope)])


def between(problem: ParametrisedProblem, a: Point, b: Point, share: float, control: StepControl) -> Point | None:
    """The point of the curve at this share."""
    return correct(problem, *interpolate(problem, a, b, share), chord(a, b), control)


def locate(
    problem: ParametrisedProblem,
    a: Point,
    b: Point,
    test: Callable[[Point], float],
    ends: tuple[float, float],
    control: StepControl,
    width: float = 1e-4,
) -> Point:
    """Where `test`, which is `ends` at a and b, changes sign, to `width` of the step (Anderson-Bjorck's regula falsi).

    Very near a branch point the corrector fails; the best point so far is then close enough, and is returned.
    """
    (s0, s1), (g0, g1) = (0.0, 1.0), ends
    best, least = (a, abs(g0)) if abs(g0) < abs(g1) else (b, abs(g1))
    for _ in range(MAX_TRIALS):
        if g0 == g1:
            break
        share = s1 - g1 * (s1 - s0) / (g1 - g0)
        point = between(problem, a, b, share, control)
        if point is None:
            share = (s0 + s1) / 2
            if (point := between(problem, a, b, share, control)) is None:
                break
        g = test(point)
        if abs(g) <= least:
            best, least = point, abs(g)
        slope = min(abs(ends[0] - ends[1]), abs((g - g1) / (share - s1 + TINY)))
        if abs(s1 - s0) < width or abs(g) < SECANT_MARGIN * width * slope:
            break
        if g * g1 < 0:
            s0, g0 = s1, g1
        else:
            g0 *= 1 - g / g1 if abs(g) < abs(g1) else 0.5
        s1, g1 = share, g
    return best


def crossings(problem: ParametrisedProblem, a: Point, b: Point, value: float, control: StepControl) -> list[Point]:
    """The points where the parameter is exactly `value`; two if a fold lies between them."""
    if (a.parameter - value) * (b.parameter - value) > 0 and a.slope * b.slope > 0:
        return []
    shares, length = np.linspace(0, 1, CROSSING_SAMPLES), distance(problem, a, b)
    offsets = [a.parameter - value, a.slope, b.parameter - value, b.slope] @ _hermite(shares, length)
    found = [b] if b.parameter == value else []
    for i in np.flatnonzero(offsets[:-1] * offsets[1:] < 0):
        share = shares[i] + offsets[i] / (offsets[i] - offsets[i + 1]) * shares[1]
        point = solve_at(problem, interpolate(problem, a, b, share)[0], value, offsets[i + 1], control, CROSSING_STEPS)
        if point is not None and distance(problem, a, point) < CROSSING_REACH * length:
            found.append(point)
    return found
