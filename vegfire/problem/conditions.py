"""A study's boundary conditions and constraints, checked against its model and its land."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from vegfire.errors import InputError
from vegfire.geometry.domain import WHOLE_BOUNDARY, Domain
from vegfire.models.base import Model
from vegfire.problem.quantities import controls_in, is_power, quantity_names
from vegfire.problem.structure import Constraint
from vegfire.readers.conditions import Key, checked, dotted
from vegfire.readers.formula import Formula
from vegfire.readers.references import Reference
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
    #: Each is a number, a formula or a file; and so is the region of a constraint that has one.
    bounds: dict[Constraint, float | str] = field(default_factory=dict)
    regions: dict[Constraint, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        model: Model,
        land: Domain,
        boundary: Mapping[str, Any] | None,
        constraints: Mapping[str, Any] | None,
        end: float | None = None,
    ) -> Conditions:
        conditions = cls(_exchanges(model, land, boundary))
        for key, value in (table := checked("constraints", constraints)).items():
            region = table.get((key[0], key[1], "where"))
            if key[2] != "where":
                conditions._add(_constraint(model, key, value, region, end), value, region)
        return conditions

    @property
    def inputs(self) -> dict[str, float | str]:
        """The bounds and the regions, as parameters are given."""
        regions = {f"where:{x.name}": _indicator(text) for x, text in self.regions.items()}
        return {f"bound:{x.name}": bound for x, bound in self.bounds.items()} | regions

    def in_words(self, x: Constraint, number: float) -> str:
        """`number` is its bound, unless that varies."""
        bound, region = self.bounds.get(x), self.regions.get(x)
        words = x.in_words(_short(bound) if isinstance(bound, str) else number)
        return words if region is None else f"{words} {'in' if Reference.parse(region) else 'where'} {_short(region)}"

    def _add(self, x: Constraint, bound: float | str, region: float | str | None) -> None:
        if any(other.name == x.name for other in self.bounds):
            raise InputError(f"the constraint {x.in_words(bound)} is given twice")
        if isinstance(bound, float):
            self._require_possible(x, bound)
        self.bounds[x] = bound
        self.regions.update({} if region is None else {x: str(region)})

    def _require_possible(self, x: Constraint, bound: float) -> None:
        words = x.in_words(bound)
        for other, limit in self.bounds.items():
            is_same_land = x.scope == other.scope or not (x.is_regional or other.is_regional)
            if isinstance(limit, float) and other.bounded == x.bounded and is_same_land:
                is_opposite = other.sign != x.sign or other.is_equality or x.is_equality
                if is_opposite and _violates(x, bound, limit) and _violates(other, limit, bound):
                    floor, cap = (words, other.in_words(limit))[:: 1 if bound > limit else -1]
                    raise InputError(f"the constraints {floor} and {cap} cannot both be kept")
        for held in (y for y in self.exchanges if y.rate is None and y.state == x.subject):
            if (
                isinstance(held.outside, float)
                and not (x.is_mean or x.is_regional)
                and _violates(x, bound, held.outside)
            ):
                cause = f"boundary.{held.side}.{held.state} holds it at {held.outside:g}"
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


def _constraint(
    model: Model, key: Key, bound: float | str, region: float | str | None, end: float | None
) -> Constraint:
    label, (scope, subject, option) = dotted("constraints", key), key
    if model.regime != "social":
        raise InputError(f"{label}: {model!r} has no planner who could keep a constraint")
    fields = *model.states, *model.controls, *quantity_names(model)
    subject = _named(subject, fields, f"{label}: the model has no state, control or quantity")
    controls, is_final = controls_in(model, subject), scope.startswith("final") or (scope == "total" and bool(end))
    x = Constraint(subject, -1 if option == "at_most" else 1, scope, option == "equals", region is not None, is_final)
    if controls and scope != "total":
        x = replace(x, kept_by="bound" if not scope and is_power(model, subject) else "price")
    for name in {f"multiplier_{x.name}", x.bounded} - {subject}:
        if name in (*fields, *model.costate_names()):
            raise InputError(f"{label}: the model has a field named {name}, as this constraint's is; rename that")
    if refusal := _why_not(model, x, controls, end) or _why_not_given(model, x, bound, region):
        raise InputError(f"{label}: {refusal}")
    return x


def _why_not(model: Model, x: Constraint, controls: list[str], end: float | None) -> str | None:
    if x.is_final and end is None:
        return "there is no final time; give time.end"
    if x.scope.startswith("final") and controls:
        return f"it depends on the control {controls[0]}, which changes nothing at a single instant"
    if x.scope == "total" and end is None and x.sign > 0:
        return "without time.end, a total can only be given at_most"
    if x.kept_by != "bound" and (sided := [name for name in controls if model.controls[name].on]):
        return f"{sided[0]} acts on the boundary, where it can only be bounded by itself, at each place and time"
    return None


def _why_not_given(model: Model, x: Constraint, bound: float | str, region: float | str | None) -> str | None:
    if x.scope == "total" and (isinstance(bound, str) or (region and _is_timed(str(region)))):
        return "the bound of a total is one number, and its region cannot change in time"
    if x.scope != "total" and isinstance(bound, float):
        declared = model.controls.get(x.subject) or model.states.get(x.subject)
        low, high = getattr(declared, "lower", None), getattr(declared, "upper", None)
        if isinstance(low, int | float) and bound < low and _violates(x, bound, low):
            return f"it cannot be kept, as {x.subject} is at least {low:g}"
        if isinstance(high, int | float) and bound > high and _violates(x, bound, high):
            return f"it cannot be kept, as {x.subject} is at most {high:g}"
    return None


def _violates(x: Constraint, bound: float, value: float) -> bool:
    return value != bound if x.is_equality else x.sign * (bound - value) > 0


def _is_timed(region: str) -> bool:
    return not Reference.parse(region) and "t" in Formula(region).variables


def _indicator(region: str) -> str:
    """As a map that is 1 in it, and 0 elsewhere."""
    named = Reference.parse(region)
    return (
        Reference.text(str(named.file), named.options | {"inside": "1", "outside": "0"})
        if named
        else f"({region}) != 0"
    )


def _short(text: str) -> str:
    named = Reference.of_file(text)
    return Reference.text(named.file.name, named.options) if named else text
