"""The keys of a study, and the values that each may take."""

import math
import numbers
import os
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vegfire.errors import InputError
from vegfire.readers.calendar import UNITS, iso_date
from vegfire.readers.formula import NUMBER, Formula
from vegfire.readers.references import RASTERS, VECTORS, Reference
from vegfire.readers.text import TABLE_SUFFIXES, is_table, nearest, quoted

MAX_CELLS = 20_000_000
MAX_COUNT = 1_000_000_000
#: Stands for a time without end, which a summary could not hold.
FOR_EVER = 1e300
#: The steady states that need no file.
NAMED_STATE = re.compile(r"flat([1-9][0-9]{0,5})?|mode:[0-9]{1,6}(,[0-9]{1,6})?")


def key_checks(folder: Path) -> dict[str, Callable[[Any], Any]]:
    """For each key, a function that returns its clean value or raises with the rest of the sentence "KEY ..."."""
    return {
        "model": lambda value: _model(_text(value), folder),
        "tolerance": partial(_positive, below=1.0),
        "start": lambda value: resolve_state(_text(value), folder),
        "domain.size": lambda value: () if value in ([], ()) else _per_direction(_positive, value),
        "domain.cells": partial(_per_direction, partial(_integer, 1, MAX_CELLS)),
        "domain.degree": partial(_integer, 1, 12),
        "domain.mesh": lambda value: _absolute(_text(value), folder),
        "domain.outline": lambda value: _referred(value, folder),
        "domain.sides": lambda value: _referred(value, folder),
        "domain.unit": _positive,
        "domain.crs": lambda value: f"EPSG:{value}" if type(value) is int else _text(value),
        "output.paths": partial(_integer, 1, MAX_COUNT),
        "domain.periodic": partial(_per_direction, _boolean),
        "time.intervals": partial(_integer, 4, 20_000),
        "time.horizon": _positive,
        "time.period": _positive,
        "time.end": _positive,
        "time.start": iso_date,
        "time.unit": lambda value: _choice(tuple(UNITS), value.removesuffix("s") if isinstance(value, str) else value),
        "management.zones": partial(_zones, folder=folder),
        "management.every": lambda value: FOR_EVER if value == math.inf else _positive(value),
        "management.sets": partial(_choice, ("control", "tax")),
        "solver.method": partial(_choice, ("auto", "direct", "iterative")),
        "solver.assembly": partial(_choice, ("auto", "firedrake")),
        "solver.defect": partial(_choice, ("auto", "count")),
        "solver.time_slabs": partial(_integer, 1, MAX_COUNT),
        "search.budget": partial(_integer, 0, MAX_COUNT),
        "search.seed": partial(_integer, 0, 2**32 - 1),
        "search.depth": partial(_integer, 0, MAX_COUNT),
        "search.points": partial(_integer, 1, MAX_COUNT),
        "search.seconds": _positive,
    }


def check_field(value: Any, folder: Path) -> float | str:
    """A number, a reference to a file by its absolute path, or the text of a valid formula."""
    if isinstance(value, Mapping) and "file" in value:
        value = _with_options(value)
        if not Reference.of_table(value):
            return _referred(value, folder)
    if isinstance(value, bool) or not isinstance(value, str | numbers.Real | os.PathLike):
        raise InputError(f"must be a number, a formula or a CSV file, not {described(value)}")
    if isinstance(value, numbers.Real):
        return check_number(value)
    text = str(value).strip()
    if table := Reference.of_table(text):
        return Reference.text(_absolute(str(table.file), folder), table.options)
    if Reference.parse(text):
        return _referred(text, folder)
    if re.fullmatch(r"[^()]*[\w\])]\.[A-Za-z]\w{1,7}", text) and not re.search(r"\d\.[eE]\d+$", text):
        formats = ", ".join((*TABLE_SUFFIXES, *(f".{x}" for x in (*RASTERS, *VECTORS))))
        raise InputError(f"names the file {quoted(text)}, in a format that vegfire does not read; it reads {formats}")
    if re.fullmatch(rf"[+-]?{NUMBER}", text):
        return check_number(float(text))
    try:
        formula = Formula(text)
        if not formula.variables:
            formula.at(np.zeros((1, 1)))
    except InputError as error:
        raise InputError(f"is not a number, a .csv file or a valid formula: {error}") from None
    return text


def resolve_state(text: str, folder: Path = Path()) -> str:
    """A STATE in its standard spelling, with any path in it made absolute from `folder`."""
    text = text.strip()
    compact = "".join(text.split()).lower()
    if NAMED_STATE.fullmatch(compact):
        return "flat" if compact == "flat1" else compact
    if is_table(compact):
        return _absolute(text, folder)
    if (reference := Reference.parse(text)) and not reference.options:
        return _absolute(text, folder)
    directory, _, name = text.rpartition(":")
    if directory and name and not compact.startswith("mode:"):
        return f"{_absolute(directory, folder)}:{name.strip()}"
    raise InputError(f"must be flat, mode:3, mode:3,2, FILE.csv or DIR:ID, not {quoted(text)}")


def folded(name: str) -> str:
    """A name without regard to letter case, stray spaces, or hyphens for underscores."""
    return "_".join(name.casefold().replace("-", " ").split())


def described(value: Any) -> str:
    """A refused value, as a message describes it."""
    if isinstance(value, str):
        return f"the text {quoted(value)}"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, numbers.Real):
        return "a number that large" if isinstance(value, int) and abs(value) > 10**30 else str(value)
    return "a table" if isinstance(value, Mapping) else f"a {type(value).__name__}"


def check_number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"must be a number, not {described(value)}")
    try:
        if math.isfinite(value):
            return float(value)
    except OverflowError:
        pass
    raise InputError(f"must be a finite number, not {described(value)}")


def _positive(value: Any, below: float = math.inf) -> float:
    if not 0 < check_number(value) < below:
        raise InputError(
            f"must be above 0{f' and below {below:g}' if below < math.inf else ''}, not {described(value)}"
        )
    return float(value)


def _integer(low: int, high: int, value: Any) -> int:
    if not (check_number(value).is_integer() and low <= value <= high):
        raise InputError(f"must be a whole number from {low} to {high:,}, not {described(value)}")
    return int(value)


def _boolean(value: Any) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"must be true or false, not {described(value)}")
    return value


def _text(value: Any) -> str:
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"must be a name in quotes, not {described(value)}")
    return value.strip()


def _choice(choices: tuple[str, ...], value: Any) -> str:
    if isinstance(value, str) and folded(value) in choices:
        return folded(value)
    near = nearest(value, choices) if isinstance(value, str) else None
    hint = f"; did you mean {near}?" if near else ""
    raise InputError(f"must be one of {', '.join(choices)}, not {described(value)}{hint}")


def _per_direction(check: Callable[[Any], Any], value: Any) -> tuple[Any, ...]:
    if isinstance(value, str) and "," in value:
        raise InputError(f"must be one value or a list in [ ], not {described(value)}")
    entries = value if isinstance(value, list | tuple) else [value]
    if len(entries) not in (1, 2):
        raise InputError(f"must have 1 or 2 entries, one for each direction, not {len(entries)}")
    return tuple(map(check, entries))


def _zones(value: Any, folder: Path) -> str:
    text = str(check_field(value, folder))
    named = Reference.of_file(text)
    if named.suffix not in VECTORS if named else "t" in Formula(text).variables:
        raise InputError(f"must be a file of polygons, or a formula in x and y, not {described(value)}")
    return text


def _model(text: str, folder: Path) -> str:
    file, _, name = (part.strip() for part in text.rpartition(":"))
    if file.lower().endswith(".py") and name.isidentifier():
        return f"{_absolute(file, folder)}:{name}"
    if ":" in text or text.lower().endswith(".py"):
        raise InputError(f"must be a built-in name or FILE.py:CLASS, not {quoted(text)}")
    return text.lower()


def _referred(value: Any, folder: Path) -> str:
    """A GIS file with its options, from their text or from a table of them."""
    value = _with_options(value) if isinstance(value, Mapping) else value
    if (reference := Reference.parse(text := _text(value))) is None:
        raise InputError(f"must be a {', '.join(f'.{x}' for x in (*VECTORS, *RASTERS))} file, not {quoted(text)}")
    return Reference.text(_absolute(str(reference.file), folder), reference.options)


def _with_options(table: Mapping[str, Any]) -> str:
    return Reference.text(_text(table.get("file")), {name: x for name, x in table.items() if name != "file"})


def _absolute(text: str, folder: Path) -> str:
    if re.search(r"[\x00-\x1f]", text):
        raise InputError(f"has a control character in the path {quoted(text)}")
    if os.name != "nt" and re.match(r"[A-Za-z]:[\\/]", text):
        raise InputError(f"names a Windows drive in {quoted(text)}; give a relative path, or one on this system")
    try:
        path = folder / os.path.expanduser(text.replace("\\", "/"))
        return os.path.realpath(path) if ".." in path.parts else os.path.abspath(path)
    except (OSError, ValueError) as error:
        raise InputError(f"has a path that cannot be resolved, {quoted(text)}: {error}") from None
