"""A study's boundary conditions and constraints, checked against its model and its land."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from vegfire.errors import InputError
from vegfire.geometry.domain import WHOLE_BOUNDARY, Domain
from vegfire.models.base import Model
from vegfire.problem.structure import Constraint
from vegfire.readers.conditions import checked, dotted
from vegfire.readers.text import quoted


@dataclass(frozen=True)
class Exchange:
    """The outflow rate (state - outside) through a side; without a `rate`, the state is held at `outside`. Each is a
    number or a formula."""

    side: str
    state: str
    rate: float | str | None
    outside: float | str


@dataclass(frozen=True)
class Conditions:
    exchanges: tuple[Exchange, ...] = ()
    bounds: dict[Constraint, float] = field(default_factory=dict)

    @classmethod
    def of(
        cls, model: Model, land: Domain, boundary: Mapping[str, Any] | None, constraints: Mapping[str, Any] | None
    ) -> Conditions:
        conditions = cls(_exchanges(model, land, boundary), _bounds(model, constraints))
        for constraint, bound in conditions.bounds.items():
            conditions._require_possible(constraint, bound)
        return conditions

    def _require_possible(self, constraint: Constraint, bound: float) -> None:
        words = constraint.in_words(bound)
        for other, limit in self.bounds.items():
            if other.state == constraint.state and other.sign < constraint.sign and limit < bound:
                raise InputError(f"the constraints {words} and {other.in_words(limit)} cannot both be kept")
        for x in self.exchanges:
            is_held = x.rate is None and x.state == constraint.state and not constraint.is_mean
            if is_held and isinstance(x.outside, float) and constraint.sign * (bound - x.outside) > 0:
                cause = f"boundary.{x.side}.{x.state} holds it at {x.outside:g}"
                raise InputError(f"the constraint {words} cannot be kept: {cause}")


def side_named(land: Domain, typed: str, label: str, may_be_empty: bool = False) -> str:
    """The part of the boundary that `typed` means."""
    sides = [name for name in (*land.tags, WHOLE_BOUNDARY) if may_be_empty or land.side_length(name) > 0]
    if not sides:
        cause = "the domain is periodic, and so has" if land.has_space else "without space there is"
        raise InputError(f"{label}: {cause} no boundary")
    return _named(typed, list(dict.fromkeys(sides)), f"{label}: the domain has no side")


def _named(typed: str, names: Collection[str], refusal: str) -> str:
    """Letter case, and spaces beside a dot, matter only where they tell two names apart."""
    alike = [typed] if typed in names else [name for name in names if _plain(name) == _plain(typed)]
    if len(alike) != 1:
        raise InputError(f"{refusal} {quoted(typed)}; it has {', '.join(names)}")
    return alike[0]


def _plain(name: str) -> list[str]:
    return [x.strip() for x in name.casefold().split(".")]


def _exchanges(model: Model, land: Domain, table: Mapping[str, Any] | None) -> tuple[Exchange, ...]:
    given: dict[tuple[str, str], dict[str, float | str]] = {}
    for key, value in checked("boundary", table).items():
        label, (side, state, option) = dotted("boundary", key), key
        if "." in side and _plain(side) not in map(_plain, land.tags):
            raise InputError(f"{label} is unknown; an exchange has the keys rate and outside")
        side, state = side_named(land, side, label), _named(state, model.states, f"{label}: the model has no state")
        options = given.setdefault((side, state), {})
        if option in options or (options and "held" in (option, *options)):
            raise InputError(f"{label} is given twice")
        if option != "rate" and isinstance(value, float) and value < (lower := model.states[state].lower):
            raise InputError(f"{label} must be at least {lower:g}, not {value:g}")
        options[option] = value
    return tuple(Exchange(*key, x.get("rate"), x.get("held", x.get("outside", 0.0))) for key, x in given.items())


def _bounds(model: Model, table: Mapping[str, Any] | None) -> dict[Constraint, float]:
    bounds = {}
    for key, value in checked("constraints", table).items():
        label, (mean, state, option) = dotted("constraints", key), key
        if model.regime != "social":
            raise InputError(f"{label}: {model!r} has no planner who could keep a constraint")
        state = _named(state, model.states, f"{label}: the model has no state")
        if (constraint := Constraint(state, 1 if option == "at_least" else -1, bool(mean))) in bounds:
            raise InputError(f"{label} is given twice")
        if f"multiplier_{constraint.name}" in (*model.states, *model.costate_names(), *model.controls):
            raise InputError(f"{label}: the model has a field with the name of its multiplier; rename that")
        bounds[constraint] = float(value)
    return bounds
