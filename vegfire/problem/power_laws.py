"""First-order conditions that balance two products of powers, as CRRA utility and Cobb-Douglas output give.

In logarithms they are linear. SymPy's general solver gives up on most of them when the exponents are parameters.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import sympy

#: A factor without controls, and the exponent of each control's base.
_Monomial = tuple[Any, tuple[Any, ...]]


class _NoPowerLaw(Exception):
    pass


def stationary_point(density: Any, controls: Sequence[Any]) -> dict[Any, Any] | None:
    """Where all derivatives of `density` vanish; None unless it is a power law with some fractional exponent."""
    bases = [_base(density, k) for k in controls]
    if all(base is None for base in bases):
        return None
    bases = [k if base is None else base for base, k in zip(bases, controls, strict=True)]
    try:
        terms: dict[tuple[Any, ...], Any] = {}
        for factor, exponents in _monomials(density, controls, bases):
            key = tuple(map(sympy.expand, exponents))
            terms[key] = terms.get(key, 0) + factor
        rows, ratios = zip(*(_balance(terms, i) for i in range(len(controls))), strict=True)
        inverse = sympy.Matrix(rows).inv().applyfunc(sympy.cancel)
    except (_NoPowerLaw, sympy.matrices.exceptions.NonInvertibleMatrixError):
        return None
    point = {}
    for i, (k, base) in enumerate(zip(controls, bases, strict=True)):
        powers = (
            sympy.Pow(ratio, inverse[i, j], evaluate=False) for j, ratio in enumerate(ratios) if inverse[i, j] != 0
        )
        point[k] = (sympy.Mul(*powers, evaluate=False) - base.subs(k, 0)) / base.diff(k)
    return point


def is_singular(density: Any, control: Any, value: Any) -> bool:
    """Whether the base of a fractional power vanishes when the control has this value."""
    base = _base(density, control)
    return base is not None and sympy.expand(base.subs(control, value)) == 0


def _base(density: Any, control: Any) -> Any:
    """What is raised to a fractional power, such as k or 1 - k; None if the control stands in no such power."""
    powers = [x for x in sympy.preorder_traversal(density) if x.is_Pow and not x.exp.is_Integer and x.base.has(control)]
    own = (x.base for x in powers if x.base.diff(control).diff(control) == 0 and not _other_controls(x.base, control))
    return next(own, control if powers else None)


def _other_controls(expression: Any, control: Any) -> bool:
    """Controls are the only symbols of the type Dummy."""
    return any(isinstance(x, sympy.Dummy) and x != control for x in expression.free_symbols)


def _monomials(e: Any, controls: Sequence[Any], bases: Sequence[Any]) -> list[_Monomial]:
    """`e` as a sum of products of powers of the bases."""
    held, none = [i for i, k in enumerate(controls) if e.has(k)], (sympy.S.Zero,) * len(controls)
    if not held:
        return [(e, none)]
    k, base = controls[held[0]], bases[held[0]]
    if len(held) == 1 and not e.diff(k).has(k):
        slope = e.diff(k) / base.diff(k)
        rest, linear = (
            sympy.expand(e.subs(k, 0) - slope * base.subs(k, 0)),
            tuple(sympy.S(int(x == k)) for x in controls),
        )
        return [(slope, linear), *([(rest, none)] if rest != 0 else [])]
    if e.is_Add:
        return [term for part in e.args for term in _monomials(part, controls, bases)]
    if e.is_Mul:
        product: list[_Monomial] = [(sympy.S.One, none)]
        for part in e.args:
            pairs = [(a, b) for a in product for b in _monomials(part, controls, bases)]
            product = [(a[0] * b[0], tuple(x + y for x, y in zip(a[1], b[1], strict=True))) for a, b in pairs]
        return product
    if e.is_Pow and not e.exp.has(*controls) and len(inner := _monomials(e.base, controls, bases)) == 1:
        return [(inner[0][0] ** e.exp, tuple(x * e.exp for x in inner[0][1]))]
    raise _NoPowerLaw


def _balance(terms: dict[tuple[Any, ...], Any], i: int) -> tuple[list[Any], Any]:
    """The condition for base i as: the product of the bases to these exponents equals this ratio."""
    involved = [(exponents, factor * exponents[i]) for exponents, factor in terms.items() if exponents[i] != 0]
    if len(involved) != 2:
        raise _NoPowerLaw
    (first, a), (second, b) = sorted(involved, key=lambda term: term[0][i] == 1)
    return [x - y for x, y in zip(first, second, strict=True)], -b / a
