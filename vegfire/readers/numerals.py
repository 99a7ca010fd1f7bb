"""Numbers as spreadsheets write them: decimal points or commas, and separators between thousands."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import NoReturn

import numpy as np

from vegfire.readers.text import quoted

MAX_MAGNITUDE = 1e100

_MARKS = {".": "point", ",": "comma"}
_MARK_PAIRS = ((".", ","), (",", "."))
_BETWEEN_THOUSANDS = re.compile(r"(?<=\d)[ '\u2019\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_NOT_PLAIN = str.maketrans("", "", "0123456789eE+-.,\n")

#: What R, NumPy, spreadsheets, databases and GIS programs write for no data. The numbers are the ends of float64.
_BLANK = re.compile(
    r"(?im)^[^\S\n]*(?:|#?n/?a|<na>|-?nan|-nan\(ind\)|-?1\.#(?:qnan|ind)0*|<?null>?|none|no[ _]?data|--?|\."
    r"|[-+]?1[.,]797\d*e\+?308)[^\S\n]*$"
)


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or says in words that it has no data."""
    return bool(_BLANK.fullmatch(cell))


def _grouped(mark: str) -> str:
    """A pattern for whole numbers with `mark` between their thousands."""
    return rf"[+-]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+"


def parse_columns(
    columns: Mapping[str, str],
    point_is_usual: bool,
    refuse: Callable[[str, int, str], NoReturn],
    gaps: Collection[str] = (),
) -> dict[str, np.ndarray]:
    """Finite numbers from columns given as text, one cell a line. Calls `refuse(column, row, cause)` otherwise.

    "1.234" or "1,234" is read only if other cells show what the mark means: those of its column or, failing that,
    of the table. With no such cell, and `point_is_usual`, the point is the decimal mark.
    In the columns `gaps`, a blank cell gives NaN.
    """
    texts = {name: _without_spaces(_BLANK.sub("nan", text) if name in gaps else text) for name, text in columns.items()}
    evidence = {name: _decimal_marks(text) for name, text in texts.items()}
    overall = set().union(*evidence.values()) or ({"."} if point_is_usual else set())
    parsed = {}
    for name, text in texts.items():
        for mark, other in _MARK_PAIRS:
            if mark not in text or (evidence[name] or overall) == {mark}:
                continue
            surely_grouped = rf"^{_grouped(mark)}(?:[{other}]\d*|[{mark}]\d{{3}})$"
            if not re.search(surely_grouped, text, re.MULTILINE) or mark in evidence[name]:
                if doubt := re.search(rf"^[+-]?[1-9]\d{{0,2}}[{mark}]\d{{3}}$", text, re.MULTILINE):
                    refuse(name, text.count("\n", 0, doubt.start()), _ambiguity(doubt[0], mark))
                continue
            text = _ungrouped(text, mark, other)
        cells = text.replace(",", ".").replace("_", "?").split("\n")
        values = _floats(cells)
        usable = np.abs(values) <= MAX_MAGNITUDE
        if name in gaps and not usable.all():
            usable |= np.array([cell == "nan" for cell in cells])
        if not usable.all():
            row = int(np.argmin(usable))
            cell = columns[name].split("\n", row + 1)[row].strip()
            what = "not a number" if np.isnan(values[row]) else "too large"
            cause = f"is {quoted(cell)}, which is {what}" if cell else "is empty; fill the gap or delete the row"
            refuse(name, row, cause)
        parsed[name] = values
    return parsed


def _without_spaces(text: str) -> str:
    if not text.translate(_NOT_PLAIN):
        return text
    text = "\n".join(map(str.strip, text.replace("\u2212", "-").split("\n")))
    return _BETWEEN_THOUSANDS.sub("", text) if text.translate(_NOT_PLAIN) else text


def _decimal_marks(text: str) -> set[str]:
    """The marks that some cell uses where no separator of thousands could stand."""
    return {
        mark
        for mark, other in _MARK_PAIRS
        if mark in text and re.search(rf"^(?!{_grouped(mark)}$)[-+\d{other}]*+[{mark}][-+\deE]*+$", text, re.MULTILINE)
    }


def _ungrouped(text: str, mark: str, decimal: str) -> str:
    pattern = rf"^{_grouped(mark)}(?=[{decimal}]|$)"
    return re.sub(pattern, lambda match: match[0].replace(mark, ""), text, flags=re.MULTILINE)


def _ambiguity(cell: str, mark: str) -> str:
    return (
        f"is {cell}, in which the {_MARKS[mark]} may mark decimals or thousands; save the column without "
        f"separators of thousands, and with more or fewer than three decimals ({cell}0 or {cell.replace(mark, '')})"
    )


def _floats(cells: list[str]) -> np.ndarray:
    """The cells as numbers, with NaN from the first one that is not a number."""
    try:
        return np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            try:
                values[row] = float(cell)
            except ValueError:
                break
        return values
