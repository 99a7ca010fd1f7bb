"""Refusing whatever in a model would otherwise be ignored.

The kernels are compiled once for a class, from its equations at a single point. So a derivative would be zero there, a
Python `if` on a parameter would always go one way, and anything read from the instance would keep its default.
"""

from __future__ import annotations

import copy
import difflib
import numbers
import sys
from dataclasses import astuple
from functools import cache
from typing import Any

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from vegfire.errors import InputError
from vegfire.models.base import Model
from vegfire.problem.hamiltonian import Hamiltonian, symbols

#: Parts of a control problem that vegfire cannot honour, by the names that a model would give them.
_UNSUPPORTED = {
    "flux": "a state moves by `diffusion` alone",
    "advection": "a state moves by `diffusion` alone",
    "boundary_flux": "boundaries are closed or periodic",
    "boundary_profit": "boundaries are closed or periodic",
    "boundary_conditions": "boundaries are closed or periodic",
    "constraints": "only controls have bounds that bind",
    "salvage": "the horizon is infinite",
}
#: A misspelling of one of these would leave its default in force.
_OPTIONAL = ("size", "regime", "optimal_control", "open_access_control")
#: How alike a name has to be to count as such a misspelling, from 0 to 1.
MISSPELLING = 0.85


def require_honoured(model: Model) -> None:
    """Raises an InputError that names the first part of the model that would be ignored."""
    trace, name = _Trace(model), type(model).__name__
    for method, expression in trace.parts:
        for node in unique_pre_traversal(expression):
            if what := _foreign(node, trace.symbols):
                raise InputError(f"model {name}: `{method}` holds {what}")
    _require_used(model, trace.used)
    kind: type = type(model)
    if len({trace.signature, _signature(kind), _Trace(_nudged(model)).signature}) > 1:
        raise InputError(
            f"model {name}: its equations depend on something besides u and p, such as self.values or an attribute "
            "that was changed; declare that as a parameter, and read it from p"
        )


def equations(model: Model) -> list[Any]:
    """Plain data that changes whenever the model's equations or declarations do."""
    declared = [[name, *astuple(x)] for name, x in model.states.items()]
    declared += [[name, *astuple(x)] for name, x in model.controls.items()]
    limits = [[name, *astuple(model.limits(name))] for name in model.parameters]
    kind: type = type(model)
    return [_signature(kind), model.regime, declared, limits]


@cache
def _signature(kind: type) -> str:
    """That of the equations as they are compiled."""
    try:
        default = kind()
    except TypeError as error:
        raise InputError(f"model {kind.__name__} must take only its parameters as arguments: {error}") from None
    return _Trace(default, watch=False).signature


def _nudged(model: Model) -> Model:
    """The same instance with other values, as continuation will give it."""
    other = copy.copy(model)
    other.values = {name: x if isinstance(x, str) else 1.001 * x + 1e-9 for name, x in model.values.items()}
    return other


def _foreign(node: Any, allowed: Any) -> str:
    if isinstance(node, classes.Derivative) and not isinstance(node, classes.VariableDerivative):
        return "a spatial derivative (dx, grad or div), which vegfire cannot honour; states move by `diffusion` alone"
    if isinstance(node, classes.GeometricQuantity):
        return f"the coordinates or the geometry ({type(node).__name__}); give a parameter a formula in x and y instead"
    is_known = isinstance(node, classes.ConstantValue | classes.MultiIndex | classes.Label) or node is allowed
    if isinstance(node, classes.Restricted | classes.CellAvg | classes.FacetAvg) or (
        node._ufl_is_terminal_ and not (is_known and type(node).__module__.startswith("ufl"))
    ):
        return f"a {type(node).__name__}, but may depend on u and p alone; declare a parameter instead"
    return ""


def _require_used(model: Model, used: set[str]) -> None:
    """A model may have any helpers of its own, but not an idle one that looks like a part of the problem."""
    kind = type(model)
    defaults = [name for name in _OPTIONAL if getattr(kind, name) is getattr(Model, name)]
    for name in sorted(set(dir(model)) - set(dir(Model)) - used):
        if name in _UNSUPPORTED:
            raise InputError(f"model {kind.__name__} has `{name}`, which vegfire cannot honour: {_UNSUPPORTED[name]}")
        if not name.startswith("_") and (near := difflib.get_close_matches(name, defaults, 1, cutoff=MISSPELLING)):
            raise InputError(f"model {kind.__name__} has `{name}`, which nothing uses; did you mean `{near[0]}`?")


class _Trace:
    """Calls each of a model's methods once. `parts` pairs them with their expressions, and `used` has the names of
    the attributes that were read."""

    def __init__(self, model: Model, watch: bool = True) -> None:
        self.used: set[str] = set()
        states, controls = 2 * len(model.states), len(model.controls)
        self.symbols = symbols(states + controls + len(model.parameters))
        w = list(self.symbols)
        values = zip(w[states + controls :], model.values.items(), strict=True)
        p = [_Parameter(symbol, name, value if watch else None) for symbol, (name, value) in values]
        probe, k = self._recording(model), w[states : states + controls]
        h = Hamiltonian(probe, "social", w[:states], p)
        methods = {"dynamics": h.dynamics(k), "diffusion": h.diffusion(), "profit": [h.profit(k)]}
        methods["optimal_control"] = h.stated_controls() or []
        methods["open_access_control"] = h.open_access_controls() or []
        methods["controls"] = h.clamp(k)
        self.parts = [(method, entry) for method, entries in methods.items() for entry in entries]

    @property
    def signature(self) -> str:
        space = symbols(len(self.parts)).ufl_function_space()
        integrand = ufl.dot(ufl.as_vector([entry for _, entry in self.parts]), ufl.TestFunction(space))
        return str((integrand * ufl.dx(space.ufl_domain())).signature())

    def _recording(self, model: Model) -> Model:
        def read(probe: Model, name: str) -> Any:
            self.used.add(name)
            return object.__getattribute__(probe, name)

        probe = copy.copy(model)
        probe.__class__ = type(type(model).__name__, (type(model),), {"__getattribute__": read})
        return probe


class _Parameter(classes.Variable):
    """A symbol that objects when a model tests it in Python, and the answer differs from that for its `value`."""

    def __init__(self, symbol: Any, name: str, value: float | str | None) -> None:
        super().__init__(symbol)
        self.name, self.value = name, value

    __hash__ = classes.Variable.__hash__

    def __eq__(self, other: object) -> bool:
        return self._equals(other) if isinstance(other, numbers.Real) else bool(super().__eq__(other))

    def __ne__(self, other: object) -> bool:
        return not (self._equals(other) if isinstance(other, numbers.Real) else super().__eq__(other))

    def __bool__(self) -> bool:
        return not self._equals(0)

    def _equals(self, number: object) -> bool:
        asker = sys._getframe(2).f_globals.get("__name__", "")  # noqa: SLF001  (inspect.stack would take half a second)
        if (isinstance(self.value, str) or self.value == number) and asker.partition(".")[0] != "ufl":
            raise TypeError(f"Python cannot see that the symbol p.{self.name} is {number}; use ufl.conditional")
        return False
