"""What a study's constraints add to the Hamiltonian at one point, in UFL."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import ufl

from vegfire.models.base import Model
from vegfire.problem.maximiser import OPEN
from vegfire.problem.quantities import as_power, controls_in, field_at
from vegfire.problem.structure import IN_REGION, LEAK, SOFTNESS, Constraint, structure_of


class ConstraintTerms:
    """At these `states` and `inputs`."""

    def __init__(self, model: Model, states: Sequence[Any], inputs: Mapping[str, Any]) -> None:
        self._model, self._structure, self._states, self._inputs = model, structure_of(model), states, inputs

    def field(self, name: str, controls: Sequence[Any] = ()) -> Any:
        return field_at(self._model, name, [*self._states, *controls], self._inputs)

    def slack(self, x: Constraint, controls: Sequence[Any] = ()) -> Any:
        """How far it is inside its bound; 0 outside its region."""
        return self._weight(x) * x.sign * (self.field(x.bounded, controls) - self._inputs[f"bound:{x.name}"])

    def penalty(self) -> Any:
        """The cost by which steady states feel the constraints on states. It sets in by a shift before each bound."""
        given, cost = self._inputs, ufl.as_ufl(0.0)
        for x in (x for x in self._structure.constraints if x.is_penalised):
            excess = given[f"shift:{x.name}"] - self.slack(x)
            violation = excess if x.is_equality else ufl.max_value(excess, 0)
            cost += given[f"stiffness:{x.name}"] / (2 * given[SOFTNESS]) * violation**2
        return cost

    def prices(self, controls: Sequence[Any]) -> Any:
        """What the slacks are worth at their prices, which rationing.py finds."""
        return sum(self._inputs[f"price:{x.name}"] * self.slack(x, controls) for x in self._structure.priced)

    def counting(self, rates: Sequence[Any], controls: Sequence[Any], leaks: bool) -> list[Any]:
        """The states' `rates`, with those of the states that count totals."""
        rates = list(rates)
        for i, x in enumerate(self._structure.totals.values(), len(rates) - len(self._structure.totals)):
            rates[i] = self._weight(x) * self.field(x.subject, controls)
            rates[i] -= self._inputs[LEAK] * self._states[i] if leaks else 0
        return rates

    def tightened(self, bounds: Sequence[tuple[Any, Any]]) -> list[tuple[Any, Any]]:
        """The controls' own `bounds`, with those that constraints set within them."""
        tight = [list(pair) for pair in bounds]
        for x in self._structure.kept_by("bound"):
            i, limits = self.limits(x)
            for side, (tighter, wider) in enumerate([(ufl.max_value, ufl.min_value), (ufl.min_value, ufl.max_value)]):
                if (limit := limits[side]) is not None:
                    limit = limit if bounds[i][1 - side] is None else wider(limit, bounds[i][1 - side])
                    tight[i][side] = limit if tight[i][side] is None else tighter(limit, tight[i][side])
        return [(lower, upper) for lower, upper in tight]

    def limits(self, x: Constraint) -> tuple[int, list[Any]]:
        """The index of its control, and the lower and upper bound that it sets for that; None if it never does."""
        index = list(self._model.controls).index(controls_in(self._model, x.subject)[0])
        root, pushes = self._inputs[f"bound:{x.name}"], ufl.as_ufl(float(x.sign))
        if x.subject not in self._model.controls:
            factor, power, rest = as_power(self._model, x.subject, self._states, self._inputs)
            root, pushes = (root - rest) / ufl.conditional(ufl.eq(factor, 0), 1.0, factor), x.sign * factor * power
            if power != 1:
                root = ufl.conditional(ufl.gt(root, 0), root ** (1 / power), ufl.conditional(ufl.gt(power, 0), 0, OPEN))
        in_force = self._inputs[f"stiffness:{x.name}"] * self._weight(x)
        ways = ((way, abs(pushes) if x.is_equality else way * pushes) for way in (1, -1))
        return index, [
            None if _is_negative(push) else ufl.conditional(ufl.gt(in_force * push, 0), root, -way * OPEN)
            for way, push in ways
        ]

    def _weight(self, x: Constraint) -> Any:
        if not x.is_regional:
            return 1
        share = self._inputs[f"where:{x.name}"]
        return share if x.is_mean else ufl.conditional(ufl.gt(share, IN_REGION), 1.0, 0.0)


def _is_negative(expression: Any) -> bool:
    return isinstance(expression, ufl.classes.ScalarValue) and float(expression) < 0
