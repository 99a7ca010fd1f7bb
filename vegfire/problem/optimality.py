"""Checking that controls maximise the Hamiltonian, however they were found."""

from __future__ import annotations

from typing import Any

import ufl

from vegfire.problem.hamiltonian import FREE, Hamiltonian
from vegfire.problem.power_domain import BEYOND_SHARED_EDGE, INSIDE, standing
from vegfire.problem.symbols import derivative

#: A control counts as optimal if H has a maximum within this share of its size.
CONTROL_ACCURACY = 1e-6
#: That size is taken as at least this.
SMALLEST_CONTROL = 1e-3
#: Added to a control at its bound, so that an infinite slope at zero, as of log or a root, shows its sign.
NUDGE = 1e-60
#: H counts as higher at a bound only by more than this share of its size, which rounding cannot cause.
ROUNDING = 1e-9


def optimality(h: Hamiltonian) -> list[Any]:
    """For each control: its distance to its nearer bound; then for each, 1 if it maximises H with the others held,
    else 0; then the second derivatives of H in the controls, row by row. Imposed ones need only be in H's domain."""
    count = len(h.controls)
    if h.regime == FREE:
        return [0.0] * count * (2 + count)
    if h.regime == "effort":
        is_inside = ufl.conditional(ufl.eq(standing(h, h.controls), INSIDE), 1.0, 0.0)
        return [1.0] * count + [is_inside] * count + [0.0] * count**2
    controls = [ufl.variable(k + NUDGE) for k in h.controls]
    slopes = [derivative(h.density(controls), k) for k in controls]
    room, verdicts = zip(*(_verdict(h, i) for i in range(count)), strict=True)
    curvatures = (derivative(slope, k) for slope in slopes for k in controls)
    return [*h.where_acting(room, 1.0), *h.where_acting(verdicts, 1.0), *curvatures]


def _verdict(h: Hamiltonian, i: int) -> tuple[Any, Any]:
    """H must fall on both sides of control i, where its bounds leave room, and be no higher at either bound."""

    def controls_with(value: Any) -> list[Any]:
        return [value if j == i else other + NUDGE for j, other in enumerate(h.controls)]

    def is_allowed(value: Any) -> Any:
        return ufl.gt(standing(h, controls_with(value)), BEYOND_SHARED_EDGE)

    def moved(value: Any) -> tuple[Any, Any, Any]:
        """H, and its first two derivatives, with the control at this value."""
        density = h.density(controls_with(k := ufl.variable(value)))
        return density, derivative(density, k), derivative(derivative(density, k), k)

    k, room = h.controls[i], ufl.as_ufl(1.0)
    verdict = ufl.conditional(is_allowed(k + NUDGE), 1.0, 0.0)
    step, best = CONTROL_ACCURACY * (abs(k) + SMALLEST_CONTROL), moved(k + NUDGE)[0]
    rounding = ROUNDING * (abs(best) + abs(h.profit(h.controls)))
    for side, bound in zip((-1, 1), h.bounds()[i], strict=True):
        falls = ufl.le(side * moved(k + side * step)[1], 0)
        if bound is not None:
            there, _, curvature = moved(bound - side * NUDGE)
            # A fractional power of a negative number is taken as zero. That is no gain, and it has no curvature.
            gains = ufl.And(ufl.gt(there - best, rounding), ufl.gt(abs(curvature), 0))
            gains = ufl.And(gains, is_allowed(bound - side * NUDGE))
            verdict *= ufl.conditional(ufl.And(gains, ufl.gt(side * (bound - k), step)), 0.0, 1.0)
            falls, room = ufl.Or(falls, ufl.le(side * (bound - k), step)), ufl.min_value(room, side * (bound - k))
        verdict *= ufl.conditional(falls, 1.0, 0.0)
    return room, verdict
