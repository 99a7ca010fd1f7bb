"""Rewriting a kernel so that a power and its derivatives share one exponential, which is most of their cost."""

from __future__ import annotations

from typing import Any

import ufl
from ufl import classes
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

#: A base of no more than this size counts as zero, as in `power` of pointwise.c.
ZERO_BASE = 1e-100


def with_shared_powers(expression: Any) -> Any:
    """With each x ** (a - 1) as x ** a / x, and so on."""
    return map_expr_dag(_Sharing(), expression)


class _Sharing(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def power(self, node: Any, base: Any, exponent: Any) -> Any:
        original, count = _before_derivatives(exponent)
        if not count:
            return self.reuse_if_untouched(node, base, exponent)
        # The power stands outside any condition, where the compiler can vectorise it.
        zero = ufl.conditional(ufl.le(abs(base), ZERO_BASE), 1.0, 0.0)
        inverse = (1 - zero) / (base + zero)
        return base**original * inverse**count + ufl.conditional(ufl.eq(exponent, 0), zero, 0.0)


def _before_derivatives(exponent: Any) -> tuple[Any, int]:
    """The exponent without the ones that have been subtracted from it, and how many those were."""
    if isinstance(exponent, classes.Sum):
        for term, rest in (exponent.ufl_operands, exponent.ufl_operands[::-1]):
            if isinstance(term, classes.RealValue) and float(term) == -1:
                original, count = _before_derivatives(rest)
                return original, count + 1
    return exponent, 0
