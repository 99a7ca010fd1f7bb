"""The inputs that a problem's structure takes from the mesh: slopes, and the weights of the nodes on its sides."""

from __future__ import annotations

from functools import partial

import numpy as np

from vegfire.arrays import TINY, Array
from vegfire.errors import InputError
from vegfire.geometry.domain import WHOLE_BOUNDARY
from vegfire.parallel import collectively
from vegfire.problem.conditions import Exchange, side_named
from vegfire.problem.control_problem import ControlProblem
from vegfire.problem.pointwise import Pointwise
from vegfire.readers.formula import Formula
from vegfire.spaces.space import Space

#: A value is held by an exchange this many times as fast as the state's own transport, and so to the inverse of this.
#: The costate then vanishes there by itself, and no solver needs to know of rows without a time derivative.
HOLDING = 1e7
#: What is left of a weight, as a share of it, once that of a named side is taken from that of the whole boundary.
CANCELLED = 1e-9


def land_inputs(problem: ControlProblem, space: Space) -> dict[str, Array]:
    """At this rank's nodes. Collective."""
    structure, fields = problem.structure, dict[str, Array]()

    def height(name: str, points: Array) -> Array:
        return collectively(space.comm, partial(problem.parameters.maps[name].at, points))

    for name in structure.sloping:
        slopes = space.slopes(partial(height, name))
        fields |= {f"slope:{name}:{axis}": np.array(x) for axis, x in enumerate(slopes.T)}
    for side in structure.sides:
        fields[f"side:{side}"] = space.side_weights(side_named(space.domain, side, "the model", may_be_empty=True))
    for state in structure.exchanging:
        fields[f"exchange:{state}"], fields[f"outside:{state}"] = _exchange(problem, space, state)
    return fields


def _exchange(problem: ControlProblem, space: Space, state: str) -> tuple[Array, Array]:
    """The weighted rate over all sides, and the mean of what lies outside. A named side overrides the whole."""
    given = [x for x in problem.conditions.exchanges if x.state == state]
    weights = {x.side: space.side_weights(x.side) for x in given}
    if WHOLE_BOUNDARY in weights and WHOLE_BOUNDARY not in space.domain.tags:
        rest = 2 * weights[WHOLE_BOUNDARY] - sum(weights.values())
        weights[WHOLE_BOUNDARY] = np.where(abs(rest) > CANCELLED * abs(weights[WHOLE_BOUNDARY]), rest, 0)
    rates, supplies = np.zeros((2, len(space.own)))
    for x in given:
        on_side = np.flatnonzero(weights[x.side])
        rate, outside = collectively(
            space.comm, partial(_numbers, problem, x, space.points[on_side], space.domain.width)
        )
        rates[on_side] += weights[x.side][on_side] * rate
        supplies[on_side] += weights[x.side][on_side] * rate * outside
    return rates, supplies / (rates + TINY)


def _numbers(problem: ControlProblem, exchange: Exchange, points: Array, width: float) -> list[Array]:
    """The rate and the value outside."""
    rate, numbers = _holding_rate(problem, exchange.state, width) if exchange.rate is None else exchange.rate, []
    for value, least in ((rate, 0), (exchange.outside, problem.model.states[exchange.state].lower)):
        try:
            numbers.append(Formula(value).at(points) if isinstance(value, str) else np.full(len(points), value))
            if isinstance(value, str) and (numbers[-1] < least).any():
                raise InputError(f"'{value}' must be at least {least:g}, but gives {numbers[-1].min():.6g}")
        except InputError as error:
            raise InputError(f"boundary.{exchange.side}.{exchange.state}: {error}") from None
    return numbers


def _holding_rate(problem: ControlProblem, state: str, width: float) -> float:
    model, scales, i = problem.model, problem.scales, list(problem.model.states).index(state)
    reaction = Pointwise(model, model.regime, scales.size, problem.parameters.values)
    diffusion, speed = reaction.diffusion()[0, i], reaction.speeds()[0, i]
    return HOLDING * float(diffusion / width + np.sqrt(diffusion * scales.rate) + speed + scales.length * scales.rate)
