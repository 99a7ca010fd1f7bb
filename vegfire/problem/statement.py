"""Calling a model's methods on UFL expressions, and checking the shape of what they give."""

from __future__ import annotations

import inspect
import math
from collections.abc import Collection, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import ufl

from vegfire.errors import InputError
from vegfire.models.base import Bound, Model
from vegfire.models.loading import describe_fault


def has_transport(model: Model) -> bool:
    kind = type(model)
    return kind.diffusion is not Model.diffusion or kind.flux is not Model.flux


class Statement:
    """The model at these `states` and `parameters`. Of its optional parts, only the `methods` are called.
    Whatever follows the model's own parameters is the time."""

    def __init__(
        self, model: Model, states: Sequence[Any], parameters: Sequence[Any], methods: Collection[str] = ()
    ) -> None:
        self.model, self.states, self._methods = model, states, methods
        names = dict.fromkeys([*model.parameters, "t"])
        self.p = SimpleNamespace(**dict(zip(names, parameters, strict=False)))

    def dynamics(self, controls: Sequence[Any]) -> list[Any]:
        return self._ordered("dynamics", self.model.states, self._point(controls), self.p)

    def profit(self, controls: Sequence[Any]) -> Any:
        return self._scalar("profit", self._ask("profit", self._point(controls), self.p))

    def diffusion(self, optional: Collection[str] = ()) -> list[Any]:
        """The states that are `optional` count as 0 where they are left out, as all do if nothing is said to move."""
        optional = optional if has_transport(self.model) else self.model.states
        answer = self._table("diffusion", self._ask("diffusion", self.p), self.model.states, optional)
        return [self._scalar("diffusion", answer.get(name, 0.0)) for name in self.model.states]

    def fluxes(self, controls: Sequence[Any], dimension: int) -> dict[str, Any]:
        """A vector for each state that `flux` names."""
        names, fluxes = self.model.states, {}
        for name, flux in self._table("flux", self._optional("flux", controls), names, names).items():
            shape = () if isinstance(flux, int | float) else getattr(flux, "ufl_shape", None)
            if shape != (dimension,) and not (shape == () and (dimension == 1 or flux == 0)):
                raise InputError(f"{self._label('flux')} must give {name} a vector with {dimension} component(s)")
            fluxes[name] = flux if shape else ufl.as_vector([flux] * dimension)
        return fluxes

    def outflows(self, controls: Sequence[Any]) -> dict[str, list[Any]]:
        """For each side, that of every state."""
        names, sides = self.model.states, self._by_side("boundary_flux", controls)
        tables = {side: self._table("boundary_flux", x, names, names) for side, x in sides.items()}
        return {side: [self._scalar("boundary_flux", x.get(name, 0.0)) for name in names] for side, x in tables.items()}

    def boundary_profits(self, controls: Sequence[Any]) -> dict[str, Any]:
        sides = self._by_side("boundary_profit", controls)
        return {side: self._scalar("boundary_profit", profit) for side, profit in sides.items()}

    def salvage(self) -> Any:
        is_stated = "salvage" in self._methods
        return self._scalar("salvage", self._ask("salvage", self._point(()), self.p) if is_stated else 0)

    def quantities(self, controls: Sequence[Any]) -> dict[str, Any]:
        """None if the model has something else of that name, which cannot be called with `u` and `p`."""
        model, label = self.model, self._label("quantities")
        try:
            inspect.signature(model.quantities).bind(None, None)
        except TypeError:
            return {}
        answer = self._ask("quantities", self._point(controls), self.p)
        if not isinstance(answer, Mapping) or not all(isinstance(x, str) and x.isidentifier() for x in answer):
            raise InputError(f"{label} must return a dictionary whose keys are names")
        for name in answer:
            if name in (*model.states, *model.costate_names(), *model.controls, "profit"):
                raise InputError(f"{label} gives '{name}', which is the name of another field")
        return {name: self._scalar("quantities", x) for name, x in answer.items()}

    def bounds(self) -> list[tuple[Any, Any]]:
        """Each control's lower and upper bound; None where there is none."""
        return [(self._bound(control.lower), self._bound(control.upper)) for control in self.model.controls.values()]

    def optimal_controls(self, costates: Sequence[Any]) -> list[Any] | None:
        costate = SimpleNamespace(**dict(zip(self.model.states, map(ufl.as_ufl, costates), strict=True)))
        return self._controls("optimal_control", self._point(()), costate, self.p)

    def open_access_controls(self) -> list[Any] | None:
        return self._controls("open_access_control", self._point(()), self.p)

    def _bound(self, bound: Bound) -> Any:
        if callable(bound):
            return self._scalar("controls", self._call("controls", bound, self._point(()), self.p))
        if isinstance(bound, str):
            return getattr(self.p if bound in self.model.parameters else self._point(()), bound)
        return ufl.as_ufl(float(bound)) if math.isfinite(bound) else None

    def _controls(self, method: str, *arguments: Any) -> list[Any] | None:
        is_stated = self._ask(method, *arguments) is not None
        return self._ordered(method, self.model.controls, *arguments) if is_stated else None

    def _optional(self, method: str, controls: Sequence[Any]) -> Any:
        return self._ask(method, self._point(controls), self.p) if method in self._methods else {}

    def _by_side(self, method: str, controls: Sequence[Any]) -> Mapping[str, Any]:
        answer = self._optional(method, controls)
        if not isinstance(answer, Mapping) or not all(isinstance(side, str) for side in answer):
            raise InputError(f"{self._label(method)} must return a dictionary whose keys are the names of sides")
        return answer

    def _point(self, controls: Sequence[Any]) -> SimpleNamespace:
        names = (*self.model.states, *self.model.controls)
        return SimpleNamespace(**dict(zip(names, (*self.states, *controls), strict=False)))

    def _label(self, method: str) -> str:
        return f"{type(self.model).__name__}.{method}"

    def _ask(self, method: str, *arguments: Any) -> Any:
        return self._call(method, getattr(self.model, method), *arguments)

    @staticmethod
    def _call(method: str, function: Any, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            file = function.__code__.co_filename if hasattr(function, "__code__") else "the model"
            fault = describe_fault(error, file).replace("'types.SimpleNamespace' object", "it")
            raise InputError(f"{fault} (in `{method}`, which must be written in UFL)") from error

    def _scalar(self, method: str, value: Any) -> Any:
        if not isinstance(value, int | float) and getattr(value, "ufl_shape", None) != ():
            raise InputError(f"{self._label(method)} gave {value!r} where a scalar was expected")
        return ufl.as_ufl(value)

    def _table(self, method: str, answer: Any, names: Collection[str], optional: Collection[str] = ()) -> Any:
        demand = f"{self._label(method)} must return a dictionary of {', '.join(names)}"
        demand += " for each side" * (method == "boundary_flux")
        if not isinstance(answer, Mapping):
            raise InputError(demand)
        faults = [f"has the unknown key {key!r}" for key in answer if key not in names]
        if faults := faults + [f"lacks {name!r}" for name in names if name not in answer and name not in optional]:
            raise InputError(f"{demand}, but it {' and '.join(faults)}")
        return answer

    def _ordered(self, method: str, names: Collection[str], *arguments: Any) -> list[Any]:
        answer = self._table(method, self._ask(method, *arguments), names)
        return [self._scalar(method, answer[name]) for name in names]
