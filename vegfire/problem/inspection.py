"""Refusing whatever in a model would otherwise be ignored.

The kernels are compiled once for a class, from its equations at a single point. So a Python `if` on a parameter would
always go one way, and anything read from the instance would keep its default.
"""

from __future__ import annotations

import copy
import difflib
import numbers
import sys
from collections.abc import Collection, Iterator
from dataclasses import astuple, dataclass
from functools import cache
from typing import Any

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from vegfire.errors import InputError
from vegfire.models.base import Model
from vegfire.problem.implicit import FAR
from vegfire.problem.statement import Statement
from vegfire.problem.symbols import holds, is_spatial_derivative, is_zero, symbols

#: Parts of a control problem that vegfire cannot honour, by the names that a model would give them.
_UNSUPPORTED = {
    "advection": "make it a part of `flux`",
    "boundary_conditions": "write `boundary_flux`, or give [boundary] in the study",
    "constraints": "give [constraints] in the study",
}
_PARTS = ("flux", "boundary_flux", "boundary_profit", "salvage")
#: A misspelling of one of these would leave its default in force.
_OPTIONAL = ("size", "regime", "quantities", "optimal_control", "open_access_control", *_PARTS)
#: How alike a name has to be to count as such a misspelling, from 0 to 1.
MISSPELLING = 0.85


@dataclass(frozen=True)
class Inspection:
    """Which optional `methods` a model has, and the `sides` on which they act. It takes the gradients of the
    parameters that are `differentiated`."""

    methods: tuple[str, ...]
    sides: tuple[str, ...]
    has_gradients: bool
    timed: bool
    differentiated: frozenset[str]


def inspected(model: Model, dimension: int) -> Inspection:
    """Raises an InputError that names the first part of the model that would be ignored."""
    trace, name, has_gradients = _Trace(model, dimension), type(model).__name__, False
    differentiated: set[str] = set()
    for method, side, expression in trace.parts:
        for node in unique_pre_traversal(expression):
            if is_spatial_derivative(node) and method in ("dynamics", "profit", "flux"):
                has_gradients = True
                differentiated |= {x.name for x in unique_pre_traversal(node) if isinstance(x, _Parameter)}
            elif what := _foreign(node, trace.symbols):
                raise InputError(f"model {name}: `{method}` holds {what}")
        for (control, declared), symbol in zip(model.controls.items(), trace.controls, strict=True):
            if declared.on != side and holds(expression, symbol):
                raise InputError(
                    f"model {name}: `{method}` uses {control} {_place(side)}, but that control acts "
                    f"{_place(declared.on)}; see `on` in its declaration"
                )
    for control, declared in model.controls.items():
        if declared.on is not None and declared.on not in trace.sides:
            raise InputError(f"model {name}: {control} acts {_place(declared.on)}, where the model has no terms")
    _require_used(model, trace.used)
    kind: type = type(model)
    if len({trace.signature, _signature(kind, dimension), _Trace(_nudged(model), dimension).signature}) > 1:
        raise InputError(
            f"model {name}: its equations depend on something besides u and p, such as self.values or an attribute "
            "that was changed; declare that as a parameter, and read it from p"
        )
    has_gradients |= "flux" in trace.methods
    return Inspection(trace.methods, trace.sides, has_gradients, trace.is_timed, frozenset(differentiated))


def equations(model: Model, dimension: int = 2) -> list[Any]:
    """Plain data that changes whenever the model's equations or declarations do."""
    declared = [[name, *astuple(x)] for name, x in model.states.items()] + [[name] for name in model.controls]
    limits = [[name, *astuple(model.limits(name))] for name in model.parameters]
    kind: type = type(model)
    return [_signature(kind, dimension), model.regime, declared, limits]


def states_optimal_control(model: Model) -> bool:
    """Whether `optimal_control` gives the controls. Where it returns None, they are derived."""
    s = len(model.states)
    w = list(symbols(2 * s + len(model.parameters) + 1))
    return Statement(model, w[:s], w[2 * s :]).optimal_controls(w[s : 2 * s]) is not None


def _place(side: str | None) -> str:
    return "inside the domain" if side is None else f"on the side '{side}'"


@cache
def _signature(kind: type, dimension: int) -> str:
    """That of the equations as they are compiled."""
    try:
        default = kind()
    except TypeError as error:
        raise InputError(f"model {kind.__name__} must take only its parameters as arguments: {error}") from None
    return _Trace(default, dimension, watch=False).signature


def _nudged(model: Model) -> Model:
    """The same instance with other values, as continuation will give it."""
    other = copy.copy(model)
    other.values = {name: x if isinstance(x, str) else 1.001 * x + 1e-9 for name, x in model.values.items()}
    return other


def _foreign(node: Any, allowed: Any) -> str:
    if is_spatial_derivative(node):
        return "a spatial derivative (dx, grad or div), which only `dynamics`, `profit` and `flux` may"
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
    """Calls each of a model's methods once. `parts` has each expression with its method and its side, and `used` has
    the names of the attributes that were read."""

    def __init__(self, model: Model, dimension: int, watch: bool = True) -> None:
        self.used: set[str] = set()
        s, controls, self._dimension = len(model.states), len(model.controls), dimension
        self.symbols = symbols(2 * s + controls + len(model.parameters) + 1, dimension)
        w = list(self.symbols)
        values = zip(w[2 * s + controls : -1], model.values.items(), strict=True)
        p = [_Parameter(symbol, name, value if watch else None) for symbol, (name, value) in values]
        p.append(time := _Parameter(w[-1], "t", "any time"))
        self.controls, statement = w[2 * s : 2 * s + controls], Statement(self._recording(model), w[:s], p, _PARTS)
        methods = {"dynamics": statement.dynamics(self.controls), "profit": [statement.profit(self.controls)]}
        methods["optimal_control"] = statement.optimal_controls(w[s : 2 * s]) or []
        methods["open_access_control"] = statement.open_access_controls() or []
        methods["controls"] = [ufl.as_ufl(FAR if x is None else x) for pair in statement.bounds() for x in pair]
        statement.diffusion(optional=model.states)  # so that its helpers count as used
        self.parts: list[tuple[str, str | None, Any]] = [(name, None, x) for name in methods for x in methods[name]]
        self._fluxes: Collection[str] = ()
        self.parts += self._optional_parts(statement, set(self.used))
        self.parts += [("diffusion", None, entry) for entry in statement.diffusion(self._fluxes)]
        self.methods = tuple(name for name in _PARTS if any(method == name for method, _, _ in self.parts))
        self.is_timed = any(x is time for _, _, part in self.parts for x in unique_pre_traversal(part))
        self.sides = tuple(dict.fromkeys(side for _, side, _ in self.parts if side is not None))

    @property
    def signature(self) -> str:
        space = symbols(len(self.parts), self._dimension).ufl_function_space()
        integrand = ufl.dot(ufl.as_vector([entry for _, _, entry in self.parts]), ufl.TestFunction(space))
        return str((integrand * ufl.dx(space.ufl_domain())).signature())

    def _optional_parts(self, statement: Statement, helpers: set[str]) -> Iterator[tuple[str, str | None, Any]]:
        """A method that the others call, and that does not fit the part of its name, is a mere helper."""
        for method in (*_PARTS, "quantities"):
            try:
                yield from ((method, *entry) for entry in self._entries(statement, method))
            except InputError:
                if method not in helpers:
                    raise

    def _entries(self, statement: Statement, method: str) -> list[tuple[str | None, Any]]:
        if method == "salvage":
            return [] if is_zero(worth := statement.salvage()) else [(None, worth)]
        if method == "quantities":
            return [(None, x) for x in statement.quantities(self.controls).values()]
        if method == "boundary_profit":
            return list(statement.boundary_profits(self.controls).items())
        if method == "boundary_flux":
            return [(side, x) for side, outflows in statement.outflows(self.controls).items() for x in outflows]
        self._fluxes = fluxes = statement.fluxes(self.controls, self._dimension)
        return [(None, flux[axis]) for flux in fluxes.values() for axis in range(self._dimension)]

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
