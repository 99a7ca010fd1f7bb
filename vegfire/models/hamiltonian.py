"""Pontryagin's principle in UFL: from a model to the right-hand side of its canonical system, point by point."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives

from vegfire.errors import InputError
from vegfire.models.base import Model
from vegfire.models.loading import describe_fault


def inputs(model: Model, regime: str) -> tuple[str, ...]:
    """What a regime needs at each point beside its unknowns: the parameters, and a tax or effort if it imposes one."""
    imposed = {"tax": model.costate_names(), "effort": tuple(model.controls)}.get(regime, ())
    return (*model.parameters, *(f"{regime}:{name}" for name in imposed))


def unknowns(model: Model, regime: str) -> tuple[str, ...]:
    """The states, followed by the costates if a planner sets the controls."""
    return (*model.states, *(model.costate_names() if regime == "social" else ()))


class Hamiltonian:
    """The Hamiltonian density H = profit + costates . dynamics, and what follows from it by differentiation.

    `u` and `p` are UFL scalars in the order of `unknowns` and `inputs`. Diffusion is not part of the density.
    """

    def __init__(self, model: Model, regime: str, u: Sequence[Any], p: Sequence[Any]) -> None:
        self.model, self.regime = model, regime
        count, given = len(model.states), len(model.parameters)
        self.p = SimpleNamespace(**dict(zip(model.parameters, p, strict=False)))
        self.imposed = list(p[given:])
        self.u = [ufl.variable(x) for x in u]
        self.states = self.u[:count]
        self.costates = {"social": self.u[count:], "tax": self.imposed}.get(regime, [0.0] * count)

    def dynamics(self, controls: Sequence[Any]) -> list[Any]:
        return self._ordered("dynamics", self.model.states, self._point(controls), self.p)

    def diffusion(self) -> list[Any]:
        return self._ordered("diffusion", self.model.states, self.p)

    def profit(self, controls: Sequence[Any]) -> Any:
        return self._scalar("profit", self._ask("profit", self._point(controls), self.p))

    def density(self, controls: Sequence[Any]) -> Any:
        return self.profit(controls) + sum(a * f for a, f in zip(self.costates, self.dynamics(controls), strict=True))

    def bounds(self) -> list[tuple[Any, Any]]:
        """Each control's lower and upper bound; None where there is none."""

        def bound(x: float | str) -> Any:
            return getattr(self.p, x) if isinstance(x, str) else ufl.as_ufl(float(x)) if math.isfinite(x) else None

        return [(bound(control.lower), bound(control.upper)) for control in self.model.controls.values()]

    def clamp(self, controls: Sequence[Any]) -> list[Any]:
        clamped = []
        for k, (lower, upper) in zip(controls, self.bounds(), strict=True):
            k = k if lower is None else ufl.max_value(k, lower)
            clamped.append(k if upper is None else ufl.min_value(k, upper))
        return clamped

    def stated_controls(self) -> list[Any] | None:
        """The controls as the regime or the model gives them; None if they have to be derived."""
        if self.regime == "effort":
            return self.imposed
        if self.regime == "open-access":
            if self._ask("open_access_control", self._point(()), self.p) is None:
                raise InputError(f"model {type(self.model).__name__} defines no open_access_control")
            return self._ordered("open_access_control", self.model.controls, self._point(()), self.p)
        costate = SimpleNamespace(**dict(zip(self.model.states, map(ufl.as_ufl, self.costates), strict=True)))
        if self._ask("optimal_control", self._point(()), costate, self.p) is None:
            return None
        return self._ordered("optimal_control", self.model.controls, self._point(()), costate, self.p)

    @cached_property
    def controls(self) -> list[Any]:
        stated = self.stated_controls()
        if stated is None:
            from vegfire.models.maximiser import maximise

            return maximise(self)
        return self.clamp(stated)

    def rates(self) -> list[Any]:
        """dH/d(costate), then rho costate - dH/d(state), the controls held fixed (the envelope theorem)."""
        rates = self.dynamics(self.controls)
        if self.regime != "social":
            return rates
        # Fresh variables hide the controls' dependence on the states from this derivative, but not from later ones.
        fresh = Hamiltonian(self.model, self.regime, self.u, list(vars(self.p).values()))
        density = fresh.density(self.controls)
        return rates + [
            self.p.rho * costate - _derivative(density, state)
            for state, costate in zip(fresh.states, self.costates, strict=True)
        ]

    def jacobian(self) -> list[list[Any]]:
        return [[_derivative(rate, x) for x in self.u] for rate in self.rates()]

    def optimality(self) -> list[Any]:
        """The controls, the first and the second derivative of H in each, and their distances to their bounds."""
        # The nudge lets an infinite slope at a bound of zero, as of log or a root, show its sign.
        controls = [ufl.variable(k + 1e-60) for k in self.controls]
        slopes = [_derivative(self.density(controls), k) for k in controls]
        pairs = list(zip(self.controls, self.bounds(), strict=True))
        return [
            *self.controls,
            *slopes,
            *(_derivative(slope, k) for slope, k in zip(slopes, controls, strict=True)),
            *(1.0 if lower is None else k - lower for k, (lower, _) in pairs),
            *(1.0 if upper is None else upper - k for k, (_, upper) in pairs),
        ]

    def _point(self, controls: Sequence[Any]) -> SimpleNamespace:
        names = (*self.model.states, *self.model.controls)
        return SimpleNamespace(**dict(zip(names, (*self.states, *controls), strict=False)))

    def _ask(self, method: str, *arguments: Any) -> Any:
        function = getattr(self.model, method)
        try:
            return function(*arguments)
        except Exception as error:
            fault = describe_fault(error, function.__code__.co_filename).replace("'types.SimpleNamespace' object", "it")
            raise InputError(f"{fault} (in `{method}`, which must be written in UFL)") from error

    def _scalar(self, method: str, value: Any) -> Any:
        if not isinstance(value, int | float) and getattr(value, "ufl_shape", None) != ():
            raise InputError(f"{type(self.model).__name__}.{method} gave {value!r} where a scalar was expected")
        return ufl.as_ufl(value)

    def _ordered(self, method: str, names: Mapping[str, Any], *arguments: Any) -> list[Any]:
        answer = self._ask(method, *arguments)
        if not isinstance(answer, Mapping) or set(answer) != set(names):
            raise InputError(f"{type(self.model).__name__}.{method} must return a dictionary of {', '.join(names)}")
        return [self._scalar(method, answer[name]) for name in names]


def _derivative(expression: Any, variable: Any) -> Any:
    return expand_derivatives(ufl.diff(ufl.as_ufl(expression), variable))
