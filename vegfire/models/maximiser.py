"""Deriving the optimal control from the first-order condition, where SymPy finds a closed form."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING, Any

import sympy
import ufl
from ufl import classes

from vegfire.errors import InputError

if TYPE_CHECKING:
    from vegfire.models.hamiltonian import Hamiltonian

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


def maximise(hamiltonian: Hamiltonian) -> list[Any]:
    """The admissible controls of highest H among the stationary points on every face of the box of bounds."""
    names = list(hamiltonian.model.controls)
    markers = [ufl.variable(ufl.as_ufl(1.0)) for _ in names]
    controls = [sympy.Symbol(name) for name in names]
    translator = _Translator(dict(zip(markers, controls, strict=True)))
    try:
        density = translator.to_sympy(hamiltonian.density(markers))
        slopes = [density.diff(k) for k in controls]
        coupled = any(slope.has(k) for slope, own in zip(slopes, controls, strict=True) for k in controls if k != own)
        # Independent controls are just clamped. A coupled one moves when another meets its bound.
        faces = [[None, *(b for b in bounds if coupled and b is not None)] for bounds in hamiltonian.bounds()]
        candidates = []
        for face in itertools.product(*faces):
            held = {k: translator.to_sympy(b) for k, b in zip(controls, face, strict=True) if b is not None}
            free = {k: slope.subs(held) for k, slope in zip(controls, slopes, strict=True) if k not in held}
            for root in _roots(free):
                candidates.append(hamiltonian.clamp([translator.to_ufl({**held, **root}[k]) for k in controls]))
    except NotImplementedError as error:
        if hamiltonian.regime == "private":
            model = type(hamiltonian.model).__name__
            raise InputError(f"model {model} has no private optimum: its profit alone has no maximum") from error
        raise InputError(
            f"model {type(hamiltonian.model).__name__}: no closed form for the optimal {', '.join(names)} was found "
            f"({error}); H must be strictly concave in the controls, and you can state them in `optimal_control`"
        ) from error
    best = candidates[0]
    for other in candidates[1:]:
        better = ufl.gt(hamiltonian.density(other), hamiltonian.density(best))
        best = [ufl.conditional(better, a, b) for a, b in zip(other, best, strict=True)]
    return best


def _roots(slopes: dict[Any, Any]) -> list[dict[Any, Any]]:
    if not slopes:
        return [{}]
    equations = [sympy.powsimp(sympy.expand(slope), force=True) for slope in slopes.values()]
    found = sympy.solve(equations, list(slopes), dict=True, simplify=False, check=False)
    real = [root for root in found if len(root) == len(slopes) and not any(x.has(sympy.I) for x in root.values())]
    if not real:
        raise NotImplementedError("the first-order condition does not determine it")
    return real


class _Translator:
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

    def to_ufl(self, e: Any) -> Any:
        if e.is_number and e.is_real and math.isfinite(float(e)):
            return ufl.as_ufl(float(e))
        for expression, symbol in self.symbols.items():
            if symbol == e:
                return expression
        if e.func not in _TO_UFL:
            raise NotImplementedError(f"it needs the function {e.func.__name__}")
        return _TO_UFL[e.func](*map(self.to_ufl, e.args))

    def _has_control(self, e: Any) -> bool:
        return e in self.controls or any(self._has_control(operand) for operand in e.ufl_operands)
