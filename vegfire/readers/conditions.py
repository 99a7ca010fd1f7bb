"""The tables [boundary] and [constraints], as a study file or a Python program gives them.

Both become flat dictionaries. The keys are (side, state, "held", "rate" or "outside") for the one, and (scope, name,
a bound or "where") for the other.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from vegfire.errors import InputError
from vegfire.readers.keys import check_field, described, folded
from vegfire.readers.references import VECTORS, Reference
from vegfire.readers.text import quoted

Key = tuple[str, str, str]
Entries = dict[Key, float | str]

SECTIONS = ("boundary", "constraints")
_EXCHANGE, _BOUNDS = ("rate", "outside"), ("at_least", "at_most", "equals")
_SCOPES = ("mean", "total", "final", "final_mean")


def entries(
    section: str, path: tuple[str, ...], value: Any, folder: Path = Path()
) -> Iterator[tuple[Key, float | str]]:
    """The checked entries of a value that stands at `path` within the section. Names may have dots in them."""
    if isinstance(value, Mapping) and not (section == "constraints" and isinstance(value.get("file"), str)):
        for name, inner in value.items():
            yield from entries(section, (*path, str(name)), inner, folder)
        return
    pieces = ".".join(path).split(".")
    parts, label = [x.strip() for x in pieces], ".".join([section, *pieces])
    try:
        if not all(x.isprintable() for x in parts) or not parts[0] or not parts[-1]:
            raise InputError("is not a valid name")
        yield _on_boundary(pieces, value) if section == "boundary" else _constraint(parts, value, folder)
    except InputError as error:
        raise InputError(f"{label if label.isprintable() else quoted(label)} {error}") from None


def checked(section: str, table: Mapping[str, Any] | None) -> Entries:
    """Those of a whole section."""
    if not isinstance(table or {}, Mapping):
        raise InputError(f"{section} must be a dictionary, not {described(table)}")
    found: Entries = {}
    for key, value in entries(section, (), table or {}):
        if key in found or any(rival in found for rival in rivals(key)):
            raise InputError(f"{dotted(section, key)} is given twice")
        found[key] = value
    for where, state, option in found:
        if option == "outside" and (where, state, "rate") not in found:
            raise InputError(f"boundary.{where}.{state} needs a rate, as in {{ rate = 1, outside = 0 }}")
        if option == "where" and not any((where, state, x) in found for x in _BOUNDS):
            raise InputError(f"{dotted(section, (where, state, option))} needs at_least, at_most or equals")
    return found


def rivals(key: Key) -> list[Key]:
    """A state is either held or exchanged, and a constraint is either an equality or not."""
    pairs = (("held",), _EXCHANGE), (_BOUNDS[:2], _BOUNDS[2:])
    others = (x for pair in pairs for own, other in (pair, pair[::-1]) if key[2] in own for x in other)
    return [(key[0], key[1], option) for option in others]


def dotted(section: str, key: Key) -> str:
    return ".".join(filter(None, (section, *key[:2])))


def nested(found: Entries) -> dict[str, Any]:
    """In the shape of the study file."""
    table: dict[str, Any] = {}
    for (where, state, option), value in found.items():
        inner = table.setdefault(where, {}) if where else table
        inner[state] = value if option == "held" else {**inner.get(state, {}), option: value}
    return table


def _on_boundary(parts: list[str], value: Any) -> tuple[Key, float | str]:
    """The spaces around a dot within a side's name are part of it."""
    option = folded(parts[-1]) if len(parts) > 2 and folded(parts[-1]) in _EXCHANGE else "held"
    names = parts if option == "held" else parts[:-1]
    if len(names) < 2 or not names[-1].strip():
        raise InputError("needs a side and a state, as in right.w = 9 or left.w = { rate = 1, outside = 0 }")
    if isinstance(value, str) and Reference.of_file(value):
        raise InputError("must be a number or a formula, not a table of values")
    value = check_field(value, Path())
    if option == "rate" and isinstance(value, float) and value < 0:
        raise InputError(f"must be at least 0, not {value:g}")
    return (".".join(names[:-1]).strip(), names[-1].strip(), option), value


def _constraint(parts: list[str], value: Any, folder: Path) -> tuple[Key, float | str]:
    scope, option = folded(parts[0]) if len(parts) == 3 and folded(parts[0]) in _SCOPES else "", folded(parts[-1])
    if len(parts) != 2 + bool(scope) or option not in (*_BOUNDS, "where"):
        raise InputError(
            f"is no constraint; write v = {{ at_least = 50 }}, with {', '.join(_BOUNDS)} or where, "
            f"and perhaps one of {', '.join(_SCOPES)} first, as in mean.v"
        )
    field = check_field(value, folder)
    if option == "where":
        named = Reference.parse(str(field))
        is_polygons = named and named.suffix in VECTORS and set(named.options) <= {"layer"}
        if isinstance(field, float) or Reference.of_table(field) or (named and not is_polygons):
            raise InputError("must be a formula, or a file of polygons with at most its layer")
    return (scope, parts[-2], option), field


def texts(table: Mapping[str, Any] | None) -> list[str]:
    """The formulas and files in a table of constraints."""
    return [x for x in checked("constraints", table).values() if isinstance(x, str)]
