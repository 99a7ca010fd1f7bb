"""Controls without a closed form. implicit.c finds them at each node; here they become differentiable in UFL.

What it has chosen is the controls; for each, -1 or 1 if it is at its lower or upper bound, else 0; and the inverse of
H's Hessian among the free ones, row by row.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import ufl

from vegfire.problem.power_domain import Terms, standing
from vegfire.problem.symbols import derivative

#: Stands for an infinite bound, which the kernels cannot hold.
FAR = 1e300


class Density(Terms, Protocol):
    """What is needed here of a Hamiltonian."""

    def density(self, controls: Sequence[Any]) -> Any: ...

    def bounds(self) -> list[tuple[Any, Any]]: ...


def chosen_count(controls: int) -> int:
    return controls * (2 + controls)


def control_law(h: Density, chosen: Sequence[Any]) -> list[Any]:
    """One more Newton step from the maximum. It goes nowhere, but has the derivatives of the implicit function."""
    count, controls = len(h.bounds()), []
    for k, end, (lower, upper) in zip(chosen, chosen[count:], h.bounds(), strict=False):
        k = k if lower is None else ufl.conditional(ufl.lt(end, 0), lower, k)
        controls.append(ufl.variable(k if upper is None else ufl.conditional(ufl.gt(end, 0), upper, k)))
    slopes = [derivative(h.density(controls), k) for k in controls]
    free = [ufl.conditional(ufl.eq(end, 0), slope, 0.0) for slope, end in zip(slopes, chosen[count:], strict=False)]
    return [k - sum(chosen[(2 + i) * count + j] * x for j, x in enumerate(free)) for i, k in enumerate(controls)]


def finite_bounds(h: Density) -> list[Any]:
    """All the lower bounds, and then all the upper ones. Off its side, a boundary control lies between 0 and 0."""
    lower = h.where_acting([-FAR if x is None else x for x, _ in h.bounds()], 0.0)
    return lower + h.where_acting([FAR if x is None else x for _, x in h.bounds()], 0.0)


def local_model(h: Density, chosen: Sequence[Any]) -> list[Any]:
    """The fields of the kernel's `local`, at the controls that are being tried."""
    controls = [ufl.variable(k) for k in chosen[: len(h.bounds())]]
    slopes = [derivative(h.density(controls), k) for k in controls]
    curvatures = (derivative(x, k) for x in slopes for k in controls)
    where = standing(h, chosen[: len(controls)], needs_slopes=True)
    return [h.density(controls), *slopes, *curvatures, *finite_bounds(h), where]
