"""The description of a control problem."""

from __future__ import annotations

import difflib
import math
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from vegfire.errors import InputError
from vegfire.readers.references import Reference

#: A number, the name of a parameter or of a state, or a function of the states `u` and the parameters `p`.
Bound = float | str | Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Parameter:
    """A parameter of a model.

    Args:
        default: Its value unless another is given.
        above, at_least, below: The limits beyond which a value is refused.
    """

    default: float
    above: float = -math.inf
    at_least: float = -math.inf
    below: float = math.inf

    def admits(self, value: float) -> bool:
        return self.above < value < self.below and value >= self.at_least

    def requirement(self) -> str:
        limits = {"above": self.above, "at least": self.at_least, "below": self.below}
        return " and ".join(f"{word} {x:g}" for word, x in limits.items() if math.isfinite(x)) or "a finite number"


@dataclass(frozen=True)
class State:
    """A state variable.

    Args:
        typical: Its order of magnitude.
        lower: The bound under which it makes no sense, such as 0. Paths keep it.
        costate: The name of its costate; by default lambda_NAME.
        label, unit: What figures call it, and its unit.
    """

    typical: float = 1.0
    lower: float = -math.inf
    costate: str = ""
    label: str = ""
    unit: str = ""


@dataclass(frozen=True)
class Control:
    """A control variable.

    Args:
        lower, upper: Its bounds: numbers, names of parameters or states, or functions of `u` and `p`.
        on: The side of the land at which it acts, if it acts only there.
        label, unit: What figures call it, and its unit.
    """

    lower: Bound = -math.inf
    upper: Bound = math.inf
    on: str | None = None
    label: str = ""
    unit: str = ""


class ParameterError(InputError):
    """A bad parameter; `name` lets the caller say where it was set."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(name, message)
        self.name = name

    def __str__(self) -> str:
        return str(self.args[1])


class Model:
    """Maximise the mean of `profit`, discounted at the rate `rho`, subject to x_t = -div(flux) + dynamics.

    A subclass declares `parameters`, `states` and `controls`, and writes its methods in UFL. In them `u` holds the
    states and controls and `p` the parameters and the time `t`, as attributes.

    Args:
        **values: Each parameter that differs from its default: a number, a formula in x, y and t, the path of a
            file, or a dictionary with a `file` and its options.
    """

    parameters: ClassVar[Mapping[str, Parameter | float]] = {}
    states: ClassVar[Mapping[str, State]] = {}
    controls: ClassVar[Mapping[str, Control]] = {}
    #: The box used when a study names no domain; () for no space.
    size: ClassVar[tuple[float, ...]] = (10.0,)
    #: Who sets the controls: "social" (the planner), "private" (harvesters who ignore the future) or "open-access".
    regime: ClassVar[str] = "social"

    def __init__(self, **values: float | str | os.PathLike[str] | Mapping[str, Any]) -> None:
        self._check_declaration()
        self.values: dict[str, float | str] = {name: self.limits(name).default for name in self.parameters}
        for typed, value in values.items():
            name = self.parameter_name(typed)
            self.values[name] = self._checked(name, value)

    def dynamics(self, u: Any, p: Any) -> Mapping[str, Any]:
        """The rate of change of each state, without its flux."""
        raise NotImplementedError

    def diffusion(self, p: Any) -> Mapping[str, Any]:
        """The coefficient D of each state whose flux is -D grad x."""
        return {}

    def flux(self, u: Any, p: Any) -> Mapping[str, Any]:
        """For each state that it names, the whole flux as a vector, in place of its `diffusion`."""
        return {}

    def boundary_flux(self, u: Any, p: Any) -> Mapping[str, Mapping[str, Any]]:
        """For each side that it names, the outflow of some states. Elsewhere nothing crosses the boundary."""
        return {}

    def boundary_profit(self, u: Any, p: Any) -> Mapping[str, Any]:
        """For each side that it names, the profit per unit of its length and of time."""
        return {}

    def profit(self, u: Any, p: Any) -> Any:
        """The profit per unit of area and time."""
        raise NotImplementedError

    def salvage(self, u: Any, p: Any) -> Any:
        """What the states are worth at the end of a finite horizon, per unit of area and before discounting."""
        return 0

    def quantities(self, u: Any, p: Any) -> Mapping[str, Any]:
        """Further fields, by name, which are stored, drawn and exported with the states and the controls."""
        return {}

    def optimal_control(self, u: Any, costate: Any, p: Any) -> Mapping[str, Any] | None:
        """The controls that maximise the Hamiltonian, before their bounds; None has vegfire derive them.

        `costate` holds each costate under the name of its state.
        """
        return None

    def open_access_control(self, u: Any, p: Any) -> Mapping[str, Any] | None:
        """The controls at which free entry has driven the profit to zero, if the model has such a regime."""
        return None

    def __repr__(self) -> str:
        changed = (f"{name}={x!r}" for name, x in self.values.items() if x != self.limits(name).default)
        return f"{type(self).__name__}({', '.join(changed)})"

    def replace(self, **values: float | str) -> Self:
        """The same model with some parameters changed."""
        return type(self)(**{**self.values, **{self.parameter_name(name): x for name, x in values.items()}})

    @classmethod
    def limits(cls, name: str) -> Parameter:
        declared = cls.parameters.get(name, 0.0)  # any other input has none
        if isinstance(declared, Parameter):
            return declared
        return Parameter(float(declared), above=0 if name == "rho" else -math.inf)

    @classmethod
    def costate_names(cls) -> tuple[str, ...]:
        return tuple(state.costate or f"lambda_{name}" for name, state in cls.states.items())

    @classmethod
    def parameter_name(cls, typed: str) -> str:
        """The declared name that `typed` means; letter case matters only where it tells two names apart."""
        alike = [name for name in cls.parameters if name.casefold() == typed.strip().casefold()]
        if typed.strip() in alike:
            return typed.strip()
        if len(alike) == 1:
            return alike[0]
        near = alike or difflib.get_close_matches(typed, list(cls.parameters), 1, 0.5)
        hint = f" (did you mean '{near[0]}'?)" if near else ""
        raise ParameterError(typed, f"unknown parameter '{typed}'{hint}; the model has {' '.join(cls.parameters)}")

    @classmethod
    def _checked(cls, name: str, value: object) -> float | str:
        if isinstance(value, Mapping) and "file" in value:
            value = Reference.text(os.fspath(value["file"]), {key: x for key, x in value.items() if key != "file"})
        if isinstance(value, str | os.PathLike):
            if name == "rho":
                raise ParameterError(name, f"parameter rho must be one number for the whole domain, not '{value}'")
            return os.fspath(value)
        limits = cls.limits(name)
        if name == "rho" and value == 0 == limits.above and not isinstance(value, bool):
            return 0.0  # a system refuses it, unless its horizon is finite
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not limits.admits(float(value)):
            raise ParameterError(name, f"parameter {name} must be {limits.requirement()}, not {value}")
        return float(value)

    @classmethod
    def _check_declaration(cls) -> None:
        def need(condition: object, what: str) -> None:
            if not condition:
                raise InputError(f"model {cls.__name__} {what}")

        for label, kind in (("states", State), ("controls", Control), ("parameters", (Parameter, numbers.Real))):
            table = getattr(cls, label)
            need(isinstance(table, Mapping) and table, f"needs a dictionary `{label}` with at least one entry")
            for name, entry in table.items():
                need(isinstance(name, str) and name.isidentifier(), f"has {name!r} in `{label}`, which is no name")
                need(isinstance(entry, kind), f"has an entry of the wrong type for {name} in `{label}`")
        need("rho" in cls.parameters, "needs the discount rate `rho` among its parameters")
        names = [*cls.states, *cls.costate_names(), *cls.controls, "profit"]
        for name in names:
            need(names.count(name) == 1, f"uses the name '{name}' twice, or for something other than the profit")
        for name, control in cls.controls.items():
            for bound in (control.lower, control.upper):
                is_known = isinstance(bound, numbers.Real) or callable(bound) or bound in (*cls.parameters, *cls.states)
                need(is_known, f"bounds {name} by the unknown '{bound}'")
            need(isinstance(control.on, str | None), f"must give `on` of {name} as the name of one side")
            if isinstance(control.lower, int | float) and isinstance(control.upper, int | float):
                need(control.lower <= control.upper, f"gives {name} a lower bound above its upper one")
        fields: dict[str, State | Control] = {**cls.states, **cls.controls}
        for name, x in fields.items():
            need(
                isinstance(x.label, str) and isinstance(x.unit, str), f"must give the label and unit of {name} as text"
            )
        for name, state in cls.states.items():
            need(state.typical != 0 and state.typical > state.lower, f"needs a nonzero, admissible typical {name}")
        for method in ("dynamics", "profit"):
            need(getattr(cls, method) is not getattr(Model, method), f"does not define `{method}`")
        need(cls.regime in ("social", "private", "open-access"), f"has the unknown regime '{cls.regime}'")
