"""Deriving the optimal control from the first-order condition, where SymPy finds a closed form."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable, Collection, Sequence
from functools import reduce
from typing import Any, Protocol

import sympy
import ufl
from ufl import classes

from vegfire.errors import InputError
from vegfire.models.base import Model
from vegfire.problem import power_laws

#: Stands for a bound that does not apply at some place. Its square is still finite.
OPEN = 1e101
#: Where H rises without end in a control that a price may ration, the control is this, so that the price sets in.
FAR = 1e30


class Objective(Protocol):
    """What `maximise` needs of a Hamiltonian."""

    model: Model
    regime: str

    @property
    def rationed(self) -> Collection[str]: ...

    def objective(self, controls: Sequence[Any]) -> Any: ...

    def bounds(self) -> list[tuple[Any, Any]]: ...

    def clamp(self, controls: Sequence[Any]) -> list[Any]: ...


_TO_SYMPY: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: operator.pow,
    classes.Sqrt: sympy.sqrt,
    classes.Exp: sympy.exp,
    classes.Ln: sympy.log,
}
_TO_UFL: dict[Any, Callable[..., Any]] = {
    sympy.Add: lambda *terms: reduce(operator.add, terms),
    sympy.Mul: lambda *factors: reduce(operator.mul, factors),
    sympy.Pow: operator.pow,
    sympy.exp: ufl.exp,
    sympy.log: ufl.ln,
}


class _NoStationaryPoint(NotImplementedError):
    pass


def maximise(hamiltonian: Objective) -> list[Any] | None:
    """The admissible controls of highest H among the stationary points on every face of the box of bounds; None if
    those have no closed form."""
    names = list(hamiltonian.model.controls)
    markers = [ufl.variable(ufl.as_ufl(1.0)) for _ in names]
    controls = [sympy.Dummy(name) for name in names]
    translator = Translator(dict(zip(markers, controls, strict=True)))
    try:
        density = translator.to_sympy(hamiltonian.objective(markers))
        best: dict[Any, Any] = {}
        for group in _coupled_groups(density, controls):
            best |= _best_of_group(hamiltonian, translator, density, controls, group)
    except _NoStationaryPoint as error:
        if hamiltonian.regime == "private" and any(x is None for pair in hamiltonian.bounds() for x in pair):
            model = type(hamiltonian.model).__name__
            raise InputError(f"model {model} has no private optimum: its profit alone has no maximum") from error
        return None
    except NotImplementedError:
        return None
    return [best[k] for k in controls]


def _coupled_groups(density: Any, controls: list[Any]) -> list[list[Any]]:
    """The controls in groups, each of which can be chosen without regard to the others."""
    groups: list[list[Any]] = []
    for k in controls:
        linked = [group for group in groups if density.diff(k).has(*group)]
        groups = [group for group in groups if group not in linked] + [[*itertools.chain(*linked), k]]
    return groups


def _best_of_group(
    hamiltonian: Objective, translator: Translator, density: Any, controls: list[Any], group: list[Any]
) -> dict[Any, Any]:
    """A control on its own is just clamped. A coupled one moves when another meets its bound."""
    density, bounds = _terms_with(density, group), dict(zip(controls, hamiltonian.bounds(), strict=True))
    faces = []
    for k in group:
        ends = [translator.to_sympy(bound) for bound in bounds[k] if bound is not None and len(group) > 1]
        # The slope of a fractional power is infinite where its base vanishes, so the maximum lies elsewhere.
        faces.append([None, *(end for end in ends if not power_laws.is_singular(density, k, end))])
    candidates = []
    for face in itertools.product(*faces):
        held = {k: end for k, end in zip(group, face, strict=True) if end is not None}
        for root in _roots(density.subs(held), [k for k in group if k not in held]):
            values = dict.fromkeys(controls, 1.0) | {k: translator.to_ufl(x) for k, x in (held | root).items()}
            clamped = dict(zip(controls, hamiltonian.clamp(list(values.values())), strict=True))
            candidates.append({k: clamped[k] for k in group})
    best = candidates[0]
    for other in candidates[1:]:
        better = ufl.gt(translator.to_ufl(density, other), translator.to_ufl(density, best))
        best = {k: ufl.conditional(better, other[k], best[k]) for k in group}
    (k, *others), upper = group, bounds[group[0]][1]
    if list(hamiltonian.model.controls)[controls.index(k)] in hamiltonian.rationed:
        upper = ufl.as_ufl(FAR) if upper is None else ufl.min_value(upper, FAR)
    if not others and upper is not None and (power_laws.stationary_point(density, group) or _saturates(density, k)):
        # Where a price has the other sign, a power has no stationary point and H rises all the way.
        rises = ufl.And(ufl.gt(translator.to_ufl(density.diff(k), {k: upper}), 0), ufl.lt(upper, OPEN))
        if not power_laws.is_singular(density, k, translator.to_sympy(upper)):
            best[k] = ufl.conditional(rises, upper, best[k])
    return best


def _saturates(density: Any, k: Any) -> bool:
    """Whether its slope has the control only in one negative whole power, as that of a logarithm has."""
    terms = {x.as_independent(k, as_Add=False)[1] for x in sympy.Add.make_args(density.diff(k).expand()) if x.has(k)}
    return len(terms) == 1 and all(x.is_Pow and x.base == k and x.exp.is_negative for x in terms)


def _terms_with(e: Any, controls: list[Any]) -> Any:
    """`e` without the terms that hold none of these controls."""
    if not e.has(*controls):
        return sympy.S.Zero
    if e.is_Add:
        return sympy.Add(*(_terms_with(term, controls) for term in e.args))
    factor, rest = e.as_independent(*controls, as_Add=False)
    return factor * _terms_with(rest, controls) if rest.is_Add else e


def _roots(density: Any, controls: list[Any]) -> list[dict[Any, Any]]:
    if not controls:
        return [{}]
    if point := power_laws.stationary_point(density, controls):
        return [point]
    slopes = {k: density.diff(k) for k in controls}
    equations = [sympy.powsimp(sympy.expand(slope), force=True) for slope in slopes.values()]
    if not all(_is_simple(equation, controls) for equation in equations):
        raise NotImplementedError
    found = sympy.solve(equations, list(slopes), dict=True, simplify=False, check=False)
    real = [root for root in found if len(root) == len(slopes) and not any(x.has(sympy.I) for x in root.values())]
    if not real:
        raise _NoStationaryPoint
    return real


def _is_simple(equation: Any, controls: list[Any]) -> bool:
    """Whether it is linear, has the controls in one term, or is a quadratic in the only one. SymPy may never finish
    with any other, or give real roots in complex terms."""
    terms = {x.as_independent(*controls, as_Add=False)[1] for x in sympy.Add.make_args(equation) if x.has(*controls)}
    if terms <= set(controls):
        return True
    if len(controls) == 1 and all(term.is_rational_function(*controls) for term in terms):
        return len(terms) == 1 or bool(sympy.degree(sympy.together(sum(terms) + 1).as_numer_denom()[0], *controls) <= 2)
    return len(controls) == len(terms) == 1


class Translator:
    """UFL to SymPy and back. Whatever holds no control becomes one symbol, so any function of the states may occur."""

    def __init__(self, controls: dict[Any, Any]) -> None:
        self.controls = controls
        self.symbols: dict[Any, Any] = {}

    def to_sympy(self, e: Any) -> Any:
        if e in self.controls:
            return self.controls[e]
        if isinstance(e, classes.ScalarValue | classes.Zero):
            return sympy.Rational(repr(float(e)))
        if type(e) not in (classes.Sum, classes.Product) and not self._has_control(e):
            return self.symbols.setdefault(e, sympy.Symbol(f"_{len(self.symbols)}"))
        if type(e) not in _TO_SYMPY:
            raise NotImplementedError(f"a control stands inside {type(e).__name__}")
        return _TO_SYMPY[type(e)](*map(self.to_sympy, e.ufl_operands))

    def to_ufl(self, e: Any, controls: dict[Any, Any] | None = None) -> Any:
        """`controls` gives the values of any that are left in `e`."""
        if controls and e in controls:
            return controls[e]
        if e.is_number and e.is_real and math.isfinite(float(e)):
            return ufl.as_ufl(float(e))
        for expression, symbol in self.symbols.items():
            if symbol == e:
                return expression
        if e.func not in _TO_UFL:
            raise NotImplementedError(f"it needs the function {e.func.__name__}")
        return _TO_UFL[e.func](*(self.to_ufl(x, controls) for x in e.args))

    def _has_control(self, e: Any) -> bool:
        return e in self.controls or any(self._has_control(operand) for operand in e.ufl_operands)
