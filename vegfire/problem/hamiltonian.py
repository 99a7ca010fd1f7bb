"""A model as one Hamiltonian in UFL. Everything that vegfire solves is a derivative of it.

`Hamiltonian.form` states the problem, and weak_form.py differentiates that. The other methods are its terms at a single
point, from which pointwise.py compiles the fast kernels.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import ufl

from vegfire.errors import InputError
from vegfire.models.base import Model
from vegfire.problem import implicit
from vegfire.problem.constraint_terms import ConstraintTerms
from vegfire.problem.maximiser import maximise
from vegfire.problem.quantities import controls_in
from vegfire.problem.statement import Statement
from vegfire.problem.structure import SOFTNESS, structure_of
from vegfire.problem.symbols import derivative, holds
from vegfire.problem.transport import highest_peclet, transport_of

#: The planner's regime with the controls left as unknowns, whose equations are the first-order conditions.
FREE = "free"
#: The regimes that keep the constraints on controls, by how those are kept. Harvesters on their own keep none.
KEEPING = {"bound": ("social", FREE, "tax", "effort"), "price": ("social", "tax")}
#: A control is at a bound if it is within this share of it, which allows for rounding.
AT_BOUND = 1e-13


def inputs(model: Model, regime: str) -> tuple[str, ...]:
    """What a regime needs at each point beside its unknowns: the parameters, the inputs of the model's structure, and
    a tax or effort if it imposes one."""
    imposed = {"tax": model.costate_names(), "effort": tuple(model.controls)}.get(regime, ())
    return (*model.parameters, *structure_of(model).inputs, *(f"{regime}:{name}" for name in imposed))


def unknowns(model: Model, regime: str) -> tuple[str, ...]:
    """The states, followed by the costates if a planner sets the controls."""
    costates = model.costate_names() if regime in ("social", FREE) else ()
    return (*model.states, *costates, *(model.controls if regime == FREE else ()))


@dataclass(frozen=True)
class Measures:
    """What a Hamiltonian integrates over. `nodes` is the lumped rule, for terms without derivatives; `cells` is for
    terms with them; `boundary(name)` is a side of a box or a named curve of a mesh. `degree` is the elements'."""

    nodes: Any
    cells: Any
    boundary: Callable[[str], Any]
    degree: int


class Hamiltonian:
    """The current-value Hamiltonian: the profit, plus the costates times the states' rates of change.

    `u` and `p` are UFL scalars in the order of `unknowns` and `inputs`, in the model's own units. Controls without a
    closed form also need what implicit.c has `chosen`.
    """

    def __init__(
        self, model: Model, regime: str, u: Sequence[Any], p: Sequence[Any], chosen: Sequence[Any] = ()
    ) -> None:
        self.model, self.regime, self.structure, self._chosen = model, regime, structure_of(model), chosen
        count, self.inputs = len(model.states), dict(zip(inputs(model, regime), p, strict=True))
        self.inputs |= {name: ufl.variable(x) for name, x in self.inputs.items() if name.startswith("price:")}
        self.imposed = list(p[len(inputs(model, "social")) :])
        self.u = [ufl.variable(x) for x in u]
        self.states = self.u[:count]
        self.costates = self.imposed if regime == "tax" else self.u[count : 2 * count] or [0.0] * count
        self.statement, self._transport = Statement(model, self.states, p, self.structure.methods), transport_of(model)
        self.p, self.constraints = self.statement.p, ConstraintTerms(model, self.states, self.inputs)

    def form(self, controls: Sequence[Any], measures: Measures) -> Any:
        """The Hamiltonian of the whole domain. Fluxes are integrated by parts, so they do not cross the boundary."""
        return self.density(controls) * measures.nodes + self.transport(measures) * measures.cells

    def transport(self, measures: Measures) -> Any:
        """The terms with the states' gradients."""
        if self._transport is None:
            pairs = zip(self.diffusion(), self.states, self.costates, strict=True)
            return -sum(d * ufl.dot(ufl.grad(state), ufl.grad(costate)) for d, state, costate in pairs)
        cell = ufl.Jacobian(measures.cells.ufl_domain()) / highest_peclet(measures.degree)
        return self._transport.density(self.states, self.costates, self.inputs, cell)

    def density(self, controls: Sequence[Any]) -> Any:
        """The terms at the nodes, which are all that the controls enter."""
        rates = zip(self.costates, self.dynamics(controls), strict=True)
        return self.profit(controls) + sum(a * f for a, f in rates) + self.softening(controls)

    def dynamics(self, controls: Sequence[Any]) -> list[Any]:
        """With what crosses the boundary."""
        rates = self._bulk(controls)[1]
        for side, outflows in self.statement.outflows(controls).items():
            rates = [f - self._on_side(side, outflow) for f, outflow in zip(rates, outflows, strict=True)]
        for i, name in enumerate(self.model.states):
            if name in self.structure.exchanging:
                rates[i] -= self.inputs[f"exchange:{name}"] * (self.states[i] - self.inputs[f"outside:{name}"])
        return rates

    def profit(self, controls: Sequence[Any]) -> Any:
        """With that on the boundary."""
        sides = self.statement.boundary_profits(controls)
        return self._bulk(controls)[0] + sum(self._on_side(side, profit) for side, profit in sides.items())

    def softening(self, controls: Sequence[Any]) -> Any:
        """What vegfire adds to the profit: a small quadratic cost for each linear control, and the constraints'
        penalty and prices."""
        term = self.constraints.prices(controls) - self.constraints.penalty()
        for (name, control), k in zip(self.model.controls.items(), controls, strict=True):
            term -= self._on_side(control.on, self._smoothing(name, k))
        return term

    def objective(self, controls: Sequence[Any]) -> Any:
        """It has the maximum of `density`, but no weights on the sides, which would hide a closed form."""
        outflows, (profit, rates) = self.statement.outflows(controls).values(), self._bulk(controls)
        profit += sum(self.statement.boundary_profits(controls).values())
        profit += self.constraints.prices(controls) - sum(map(self._smoothing, self.model.controls, controls))
        return profit + sum(
            a * (f - sum(x[i] for x in outflows)) for i, (a, f) in enumerate(zip(self.costates, rates, strict=True))
        )

    def terms(self, controls: Sequence[Any]) -> list[Any]:
        """Each expression of the model that the controls may enter."""
        (profit, rates), outflows = self._bulk(controls), self.statement.outflows(controls).values()
        priced = (self.constraints.field(x.subject, controls) for x in self.structure.priced)
        return [profit, *rates, *self.statement.boundary_profits(controls).values(), *chain(*outflows), *priced]

    def diffusion(self) -> list[Any]:
        """Under a flux, that which a small disturbance of a flat field feels."""
        return self.statement.diffusion() if self._transport is None else self._replaced(self._transport.diffusion)

    def speeds(self) -> list[Any]:
        """How fast such a disturbance drifts."""
        return [0.0] * len(self.states) if self._transport is None else self._replaced(self._transport.speeds)

    @property
    def rationed(self) -> set[str]:
        """The controls that answer the price of a constraint."""
        priced = self.structure.priced if self.regime in KEEPING["price"] else ()
        return {name for x in priced for name in controls_in(self.model, x.subject)}

    def bounds(self) -> list[tuple[Any, Any]]:
        """Each control's lower and upper bound; None where there is none."""
        own = self.statement.bounds()
        return self.constraints.tightened(own) if self.regime in KEEPING["bound"] else own

    def clamp(self, controls: Sequence[Any]) -> list[Any]:
        clamped = []
        for k, (lower, upper) in zip(controls, self.bounds(), strict=True):
            k = k if lower is None else ufl.max_value(k, lower)
            clamped.append(k if upper is None else ufl.min_value(k, upper))
        return clamped

    def where_acting(self, values: Sequence[Any], elsewhere: float) -> list[Any]:
        """One value for each control, which for one on the boundary holds on its side alone."""
        return [
            x if control.on is None else ufl.conditional(ufl.gt(self.inputs[f"side:{control.on}"], 0), x, elsewhere)
            for x, control in zip(values, self.model.controls.values(), strict=True)
        ]

    def held(self, controls: Sequence[Any]) -> list[Any]:
        """The controls as a derivative in the states must see them: fixed (the envelope theorem), except that one at a
        bound moves with it."""
        held = list(controls)
        for i, (k, bounds) in enumerate(zip(controls, self.bounds(), strict=True)):
            for side, bound in zip((-1, 1), bounds, strict=True):
                if bound is not None and holds(bound, *self.states):
                    held[i] = ufl.conditional(ufl.ge(side * (k - bound), -AT_BOUND * abs(bound)), bound, held[i])
        return held

    def stated_controls(self) -> list[Any] | None:
        """The controls as the regime or the model gives them; None if they have to be derived."""
        if self.regime == "effort":
            return self.imposed
        if self.regime == FREE:
            return self.u[2 * len(self.states) :]
        if self.regime == "open-access":
            if (controls := self.statement.open_access_controls()) is None:
                raise InputError(f"model {type(self.model).__name__} defines no open_access_control")
            return controls
        return self.statement.optimal_controls(self.costates)

    @cached_property
    def closed_form(self) -> list[Any] | None:
        """The control law of the regime, within the bounds; None if it takes Newton's method."""
        stated = self.stated_controls()
        if stated is None:
            return maximise(self)
        return stated if self.regime == FREE else self.clamp(stated)

    @cached_property
    def controls(self) -> list[Any]:
        law = self.closed_form or implicit.control_law(self, self._chosen)
        return law if self.regime == FREE else self.where_acting(law, 0.0)

    def rates(self) -> list[Any]:
        """dH/d(costate), then rho costate - dH/d(state), with the controls `held`."""
        rates = self.dynamics(self.controls)
        if self.regime not in ("social", FREE):
            return rates
        # Fresh variables hide the controls' dependence on the states from this derivative, but not from later ones.
        fresh = Hamiltonian(self.model, self.regime, self.u, list(self.inputs.values()))
        density = fresh.density(self.controls if self.regime == FREE else fresh.held(self.controls))
        rates += [
            self.p.rho * costate - derivative(density, state)
            for state, costate in zip(fresh.states, self.costates, strict=True)
        ]
        return rates + [derivative(density, k) for k in self.controls if self.regime == FREE]

    def maximised(self) -> list[Any]:
        """The `density` at the control law, without any penalty; and its gradient in the states."""
        pairs = zip(self.costates, self.rates()[len(self.states) :], strict=True)
        return [self.density(self.controls) + self.constraints.penalty(), *(self.p.rho * x - rate for x, rate in pairs)]

    def salvage(self) -> list[Any]:
        """The salvage value, its gradient in the states, and its Hessian row by row."""
        gradient = [derivative(worth := self.statement.salvage(), x) for x in self.states]
        return [worth, *gradient, *(derivative(slope, x) for slope in gradient for x in self.states)]

    def jacobian(self) -> list[list[Any]]:
        return [[derivative(rate, x) for x in self.u] for rate in self.rates()]

    def _bulk(self, controls: Sequence[Any]) -> tuple[Any, list[Any]]:
        """The profit and the dynamics, without the boundary and the states' gradients."""
        if self._transport is None:
            profit, rates = self.statement.profit(controls), self.statement.dynamics(controls)
        else:
            profit, *rates = self._replaced([self._transport.profit, *self._transport.dynamics], controls)
        return profit, self.constraints.counting(rates, controls, leaks=self.regime in ("social", FREE))

    def _replaced(self, terms: Sequence[Any], controls: Sequence[Any] = ()) -> list[Any]:
        assert self._transport is not None
        known = self._transport.at(self.states, controls, self.inputs)
        return [ufl.replace(ufl.as_ufl(term), known) for term in terms]

    def _on_side(self, side: str | None, term: Any) -> Any:
        """Off its side the term need not be finite."""
        if side is None:
            return term
        weight = self.inputs[f"side:{side}"]
        return ufl.conditional(ufl.gt(weight, 0), weight * term, 0.0)

    def _smoothing(self, name: str, k: Any) -> Any:
        if name not in self.structure.linear:
            return 0.0
        return self.inputs[SOFTNESS] * self.inputs[f"cost:{name}"] * (k - self.inputs[f"centre:{name}"]) ** 2
