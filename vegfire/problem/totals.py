"""A constraint on a total over time is one on the mean of a further state, which counts that total from 0."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from vegfire.models.base import Model, State
from vegfire.problem.statement import has_transport
from vegfire.problem.structure import Constraint

#: These are left to the user's own class, since they may loop over its `states`.
_METHODS = ("flux", "boundary_flux", "boundary_profit", "profit", "salvage", "quantities", "open_access_control")


def counting(model: Model, bounds: Mapping[Constraint, float | str]) -> Model:
    """With those states last. `ConstraintTerms.counting` gives their rates."""
    names = tuple(dict.fromkeys(x.bounded for x in bounds if x.scope == "total"))
    kind: type = type(model)
    return _subclass(kind, names)(**model.values) if names else model


def uncounted(model: Model) -> Model:
    """As the user wrote it."""
    kind = getattr(model, "__uncounted__", None)
    return model if kind is None else kind(**model.values)


@cache
def _subclass(kind: type[Model], names: tuple[str, ...]) -> type:
    """Only their means matter. They diffuse like the first state, so the search leaves out no more than without."""

    def dynamics(self: Model, u: Any, p: Any) -> dict[str, Any]:
        return {**uncounted(self).dynamics(u, p), **dict.fromkeys(names, 0)}

    def diffusion(self: Model, p: Any) -> dict[str, Any]:
        own = uncounted(self).diffusion(p)
        return {**own, **dict.fromkeys(names, own.get(next(iter(kind.states)), 0))}

    def delegated(name: str) -> Callable[..., Any]:
        return lambda self, u, p: getattr(uncounted(self), name)(u, p)

    members: dict[str, Any] = {x: delegated(x) for x in _METHODS if getattr(kind, x) is not getattr(Model, x)}
    members |= {"states": {**kind.states, **dict.fromkeys(names, State())}, "dynamics": dynamics, "__uncounted__": kind}
    members |= {"optimal_control": Model.optimal_control} | ({"diffusion": diffusion} if has_transport(kind()) else {})
    return type(kind.__name__, (kind,), members)
