"""The derivatives of a Hamiltonian's constraints that pointwise.py compiles."""

from __future__ import annotations

from typing import Any

import ufl

from vegfire.models.base import Model
from vegfire.problem.hamiltonian import AT_BOUND, KEEPING, Hamiltonian
from vegfire.problem.optimality import NUDGE
from vegfire.problem.structure import Constraint, structure_of
from vegfire.problem.symbols import derivative


def priced_in(model: Model, regime: str) -> tuple[Constraint, ...]:
    return structure_of(model).priced if regime in KEEPING["price"] else ()


def gauged_in(model: Model) -> list[str]:
    """The quantities without controls that are constrained."""
    names = (x.bounded for x in structure_of(model).kept_by("multipliers"))
    return list(dict.fromkeys(name for name in names if name not in model.states))


def pressing_in(model: Model, regime: str) -> tuple[Constraint, ...]:
    """Those that bound a control and have a multiplier."""
    return structure_of(model).kept_by("bound") if regime == "social" else ()


def outputs(h: Hamiltonian) -> dict[str, list[Any]]:
    """By kernel. `slacks` has each priced one's gradient in the prices, and then itself. `bordered` is the
    matrix of the derivatives of those slacks and of the rates, in the prices and the unknowns, without the block of the
    rates in the unknowns. `gauges` has each such quantity with its gradient and its Hessian in the states."""
    priced, gauges = priced_in(h.model, h.regime), []
    prices, slacks = [h.inputs[f"price:{x.name}"] for x in priced], [h.constraints.slack(x, h.controls) for x in priced]
    bordered = [derivative(slack, x) for slack in slacks for x in (*prices, *h.u)]
    for rate in h.rates() if priced else ():
        bordered += [*(derivative(rate, x) for x in prices), *[0.0] * len(h.u)]
    for field in map(h.constraints.field, gauged_in(h.model)):
        gradient = [derivative(field, x) for x in h.states]
        gauges += [field, *gradient, *(derivative(slope, x) for slope in gradient for x in h.states)]
    return {
        "slacks": [entry for slack in slacks for entry in (*(derivative(slack, x) for x in prices), slack)],
        "bordered": bordered,
        "gauges": gauges,
        "pressures": [_pressure(h, x) for x in pressing_in(h.model, h.regime)],
    }


def _pressure(h: Hamiltonian, x: Constraint) -> Any:
    """The multiplier of a constraint that bounds a control: what H would gain for a unit less of it."""
    (i, limits), controls, pressure = h.constraints.limits(x), [ufl.variable(k + NUDGE) for k in h.controls], 0.0
    ratio = -derivative(h.density(controls), controls[i]) / derivative(h.constraints.slack(x, controls), controls[i])
    if (side := list(h.model.controls.values())[i].on) is not None:  # for each unit of its length
        ratio /= h.inputs[f"side:{side}"]
    for limit in (x for x in limits if x is not None):
        is_there = ufl.le(abs(h.controls[i] - limit), AT_BOUND * abs(limit))
        pressure = ufl.conditional(is_there, ratio if x.is_equality else ufl.max_value(ratio, 0), pressure)
    return h.where_acting([pressure] * len(controls), 0.0)[i]
