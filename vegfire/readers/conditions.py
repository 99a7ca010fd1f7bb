"""The tables [boundary] and [constraints], as a study file or a Python program gives them.

Both become flat dictionaries. The keys are (side, state, "held", "rate" or "outside") for the one, and ("mean" or "",
state, "at_least" or "at_most") for the other.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from vegfire.errors import InputError
from vegfire.readers.keys import check_field, check_number, described, folded
from vegfire.readers.references import Reference
from vegfire.readers.text import is_table, quoted

Key = tuple[str, str, str]
Entries = dict[Key, float | str]

SECTIONS = ("boundary", "constraints")
_EXCHANGE, _BOUNDS = ("rate", "outside"), ("at_least", "at_most")


def entries(section: str, path: tuple[str, ...], value: Any) -> Iterator[tuple[Key, float | str]]:
    """The checked entries of a value that stands at `path` within the section. Names may have dots in them."""
    if isinstance(value, Mapping):
        for name, inner in value.items():
            yield from entries(section, (*path, str(name)), inner)
        return
    pieces = ".".join(path).split(".")
    parts, label = [x.strip() for x in pieces], ".".join([section, *pieces])
    try:
        if not all(x.isprintable() for x in parts) or not parts[0] or not parts[-1]:
            raise InputError("is not a valid name")
        yield _on_boundary(pieces, value) if section == "boundary" else (_constraint(parts), check_number(value))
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
    return found


def rivals(key: Key) -> list[Key]:
    """A state is either held or exchanged."""
    others = _EXCHANGE if key[2] == "held" else ("held",) if key[2] in _EXCHANGE else ()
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
    if isinstance(value, str) and (is_table(value) or Reference.parse(value)):
        raise InputError("must be a number or a formula, not a table of values")
    value = check_field(value, Path())
    if option == "rate" and isinstance(value, float) and value < 0:
        raise InputError(f"must be at least 0, not {value:g}")
    return (".".join(names[:-1]).strip(), names[-1].strip(), option), value


def _constraint(parts: list[str]) -> Key:
    is_mean = len(parts) == 3 and folded(parts[0]) == "mean"
    if len(parts) != 2 + is_mean or folded(parts[-1]) not in _BOUNDS:
        raise InputError("is no constraint; write v = { at_least = 50 }, or mean.v = { at_most = 300 }")
    return "mean" * is_mean, parts[-2], folded(parts[-1])
