"""The further fields that a model defines, as expressions in any symbols."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import sympy
import ufl

from vegfire.errors import InputError
from vegfire.models.base import Model
from vegfire.problem.maximiser import Translator
from vegfire.problem.statement import Statement
from vegfire.problem.structure import TIME, unposed
from vegfire.problem.symbols import holds, new_scalars


def quantity_names(model: Model) -> tuple[str, ...]:
    return tuple(_stated(unposed(type(model)))[1])  # type: ignore[arg-type]


def quantities_at(model: Model, fields: Sequence[Any], inputs: Mapping[str, Any]) -> dict[str, Any]:
    """`fields` are the states and then the controls."""
    stated = _stated(unposed(type(model)))[1]  # type: ignore[arg-type]
    return {name: _at(model, x, fields, inputs) for name, x in stated.items()}


def field_at(model: Model, name: str, fields: Sequence[Any], inputs: Mapping[str, Any]) -> Any:
    """A state, a control or a quantity."""
    own = dict(zip((*model.states, *model.controls), fields, strict=False))
    return own[name] if name in own else _at(model, _expression(unposed(type(model)), name), fields, inputs)


def controls_in(model: Model, name: str) -> list[str]:
    """Those on which a field depends."""
    kind: type = unposed(type(model))
    controls = zip(model.controls, _stated(kind)[0][len(model.states) :], strict=False)
    return [control for control, symbol in controls if holds(_expression(kind, name), symbol)]


def as_power(model: Model, name: str, states: Sequence[Any], inputs: Mapping[str, Any]) -> list[Any]:
    """a, p and c, for a field that `is_power`."""
    kind: type = unposed(type(model))
    return [_at(model, x, states, inputs) for x in _power(kind, name) or ()]


def is_power(model: Model, name: str) -> bool:
    """Whether a field is  a k^p + c  in a single control k, and so rises or falls with that throughout."""
    kind: type = unposed(type(model))
    return len(controls_in(model, name)) == 1 and _power(kind, name) is not None


@cache
def _power(kind: type[Model], name: str) -> tuple[Any, ...] | None:
    (control,), k = controls_in(kind(), name), sympy.Dummy(positive=True)
    translator, lower = Translator({_expression(kind, control): k}), kind.controls[control].lower
    try:
        slope = sympy.diff(field := translator.to_sympy(_expression(kind, name)), k)
        power = sympy.simplify(k * slope.diff(k) / slope + 1)
        if power.has(k) or power == 0 or (power != 1 and not (isinstance(lower, int | float) and lower >= 0)):
            return None
        factor = sympy.simplify(slope.subs(k, 1) / power)
        return tuple(map(translator.to_ufl, (factor, power, sympy.simplify(field.subs(k, 1) - factor))))
    except NotImplementedError:
        return None


def _expression(kind: type[Model], name: str) -> Any:
    symbols, stated = _stated(kind)  # type: ignore[arg-type]
    return (dict(zip((*kind.states, *kind.controls), symbols, strict=False)) | stated)[name]


def _at(model: Model, expression: Any, fields: Sequence[Any], inputs: Mapping[str, Any]) -> Any:
    """The controls may be left out of the `fields` if it holds none."""
    symbols = _stated(unposed(type(model)))[0]  # type: ignore[arg-type]
    given = *(inputs[name] for name in model.parameters), inputs.get(TIME, 0.0)
    pairs = *zip(symbols, fields, strict=False), *zip(symbols[-len(given) :], given, strict=True)
    return ufl.replace(expression, dict(pairs))


@cache
def _stated(kind: type[Model]) -> tuple[list[Any], dict[str, Any]]:
    """Inspection has refused a `quantities` that does not fit, unless it is a mere helper of other methods."""
    s, fields = len(kind.states), len(kind.states) + len(kind.controls)
    symbols = new_scalars(fields + len(kind.parameters) + 1, 2)
    try:
        return symbols, Statement(kind(), symbols[:s], symbols[fields:]).quantities(symbols[s:fields])
    except InputError:
        return symbols, {}
