"""The further fields that a model defines, as expressions in any symbols."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import ufl

from vegfire.errors import InputError
from vegfire.models.base import Model
from vegfire.problem.statement import Statement
from vegfire.problem.structure import TIME, unposed
from vegfire.problem.symbols import new_scalars


def quantity_names(model: Model) -> tuple[str, ...]:
    return tuple(_stated(unposed(type(model)))[1])  # type: ignore[arg-type]


def quantities_at(model: Model, fields: Sequence[Any], inputs: Mapping[str, Any]) -> dict[str, Any]:
    """`fields` are the states and then the controls."""
    symbols, stated = _stated(unposed(type(model)))  # type: ignore[arg-type]
    values = *fields, *(inputs[name] for name in model.parameters), inputs.get(TIME, 0.0)
    return {name: ufl.replace(x, dict(zip(symbols, values, strict=True))) for name, x in stated.items()}


@cache
def _stated(kind: type[Model]) -> tuple[list[Any], dict[str, Any]]:
    """Inspection has refused a `quantities` that does not fit, unless it is a mere helper of other methods."""
    s, fields = len(kind.states), len(kind.states) + len(kind.controls)
    symbols = new_scalars(fields + len(kind.parameters) + 1, 2)
    try:
        return symbols, Statement(kind(), symbols[:s], symbols[fields:]).quantities(symbols[s:fields])
    except InputError:
        return symbols, {}
