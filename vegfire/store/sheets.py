"""Writing CSV: numbers that read back bit for bit, and text that a spreadsheet will not run."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.store.vetting import printable

#: Blocks of more numbers than this get 17 digits each, which is several times quicker than finding the fewest.
SHORTEST_UP_TO = 20_000
_BLOCK = 60_000
_WIDEST = 330


def _cell(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float):
        return str(value).lower()
    text = printable(value if isinstance(value, str) else json.dumps(value))
    # Where the list separator is a semicolon, a spreadsheet begins a new cell after each one.
    return ";".join("'" + x if x.lstrip(' "').startswith(("=", "+", "-", "@")) else x for x in text.split(";"))


def lines(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode()


def _flattened(record: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}_")
        else:
            yield prefix + key, value


def records(entries: Iterable[Mapping[str, Any]]) -> bytes:
    """A row for each record. A nested table becomes columns such as mean_v, and a list stays JSON in one cell."""
    rows = [dict(_flattened(entry)) for entry in entries]
    names = list(dict.fromkeys(name for row in rows for name in row))
    if len(names) > 5000:
        raise ValueError(f"one of its tables has {len(names)} columns")
    return lines([names, *([row.get(name) for name in names] for row in rows)])


def numbers(table: Array) -> Iterator[bytes]:
    """The rows of a two-dimensional array."""
    quick, step = table.size > SHORTEST_UP_TO and np.finfo(np.longdouble).nmant >= 63, _BLOCK // table.shape[1] + 1
    for first in range(0, len(table), step):
        block = np.ascontiguousarray(table[first : first + step], float)
        if quick and np.isfinite(block).all():
            yield _scientific(block)
        else:
            yield "".join(",".join(map(repr, row)) + "\n" for row in block.tolist()).encode()


@cache
def _lookups() -> tuple[Any, Any, Any]:
    """Powers of ten, the text of four digits, and the text of an exponent."""
    exponents = range(-_WIDEST, _WIDEST)
    powers = np.array([np.longdouble(f"1e{16 - n}") for n in exponents])
    return powers, np.array([b"%04d" % n for n in range(10_000)]), np.array([b"e%+03d" % n for n in exponents], "S5")


def _scientific(block: Array) -> bytes:
    """Like "%.16e" for a whole array. Extended precision keeps the last digit close enough to name the same double."""
    powers, fours, exponents = _lookups()
    values = block.ravel()
    size = abs(values)
    decade = np.floor(np.log10(np.where(size > 0, size, 1))).astype(np.intp) + _WIDEST
    digits = (size * powers[decade] + 0.5).astype(np.int64)

    def shift(wrong: Any, by: int) -> None:
        decade[wrong] += by
        digits[wrong] = (size[wrong] * powers[decade[wrong]] + 0.5).astype(np.int64)

    shift(np.flatnonzero((digits <= 10**16) & (size > 0)), -1)  # the logarithm may have rounded across a decade
    shift(np.flatnonzero(digits >= 10**17), 1)
    layout = [("sign", "u1"), ("lead", "u1"), ("point", "u1"), ("rest", "S4", 4), ("exponent", "S5"), ("end", "u1")]
    text = np.empty(len(values), layout)
    for group in (3, 2, 1, 0):
        higher = digits // 10_000
        text["rest"][:, group], digits = fours[digits - 10_000 * higher], higher
    text["sign"], text["lead"], text["point"] = np.signbit(values) * ord("-"), digits + ord("0"), ord(".")
    text["exponent"], text["end"] = exponents[decade], ord(",")
    text["end"][block.shape[1] - 1 :: block.shape[1]] = ord("\n")
    return text.tobytes().translate(None, b"\0")
