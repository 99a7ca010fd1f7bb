"""Where the controls keep the bases of a model's roots and negative powers above zero.

The kernels take a fractional power of a negative number as zero. Beyond that edge, spending more than there is would
cost nothing, so H would have no maximum, or a false one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, Protocol

import ufl
from ufl import classes

from vegfire.problem.symbols import holds

#: The values of `standing`. One control may rest beyond an edge of its own, as under a threshold; several may not.
INSIDE, BEYOND_OWN_EDGE, BEYOND_SHARED_EDGE = 1.0, 0.0, -1.0


class Terms(Protocol):
    """What is needed here of a Hamiltonian."""

    def terms(self, controls: Sequence[Any]) -> list[Any]: ...

    def where_acting(self, values: Sequence[Any], elsewhere: float) -> list[Any]: ...


def standing(h: Terms, values: Sequence[Any], needs_slopes: bool = False) -> Any:
    """The worst over the powers that hold a control, with the controls at these values. On a root's very edge its value
    is true but its slope is not, so for a caller that `needs_slopes` that counts as beyond."""
    controls = [ufl.variable(ufl.as_ufl(x)) for x in values]
    standings: list[Any] = [INSIDE] * len(controls)
    for base, exponent in _edged_powers(h.terms(controls), controls):
        held = [i for i, k in enumerate(controls) if holds(base, k)]
        is_under = (ufl.le if needs_slopes else ufl.lt)(base, 0)
        is_beyond = ufl.Or(ufl.And(is_under, ufl.lt(exponent, 1)), ufl.And(ufl.le(base, 0), ufl.lt(exponent, 0)))
        beyond = BEYOND_OWN_EDGE if len(held) == 1 else BEYOND_SHARED_EDGE
        for i in held:
            standings[i] = ufl.min_value(standings[i], ufl.conditional(is_beyond, beyond, INSIDE))
    return reduce(ufl.min_value, h.where_acting(standings, INSIDE))


def _edged_powers(terms: Sequence[Any], controls: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
    """The base and the exponent of each. A power under a condition is the model's own to guard."""
    pending, seen = [ufl.as_ufl(x) for x in terms], set(controls)
    while pending:
        if (node := pending.pop()) in seen or isinstance(node, classes.Conditional):
            continue
        seen.add(node)
        pending += node.ufl_operands
        if isinstance(node, classes.Power) and holds(node.ufl_operands[0], *controls):
            base, exponent = node.ufl_operands
            if not isinstance(exponent, classes.ScalarValue) or (float(exponent) < 1 and float(exponent) % 1):
                yield base, exponent
