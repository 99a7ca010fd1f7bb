"""Finding a table's header, and the separator of the rows below it."""

import csv
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NoReturn

from vegfire.errors import InputError
from vegfire.readers.columns import Wanted, is_geometry
from vegfire.readers.numerals import is_blank

MAX_TITLE_LINES = 200
SPACES = " "  # as a delimiter: any run of white space

_DELIMITERS = ("\t", ";", ",", "|", SPACES)
_NUMERAL = re.compile(r"[-+\u2212]?[.,]?\d[-+\d.,eE]*+")
_DATE = re.compile(r"\d[-\d]*/[\d/]+.*|\d{4}-.*|(\d\d?[- .]+)?[A-Za-z]{3,9}[- .]+(\d\d?,? )?\d{4}")
#: The rows that are looked at to recognise a header, and to judge a column that has no name.
_NEARBY_ROWS, _SAMPLED_ROWS = 10, 1000


@dataclass(frozen=True)
class Header:
    """The columns' `names`, on `line` (from 1; 0 if the file has no header), and the `delimiter` of the rows."""

    path: Path
    line: int
    delimiter: str
    names: list[str]

    def refuse(self, cause: str, line: int | None = None) -> NoReturn:
        raise InputError(f"{self.path}, line {line or self.line or 1}: {cause}")

    def first_rows(self, lines: list[str]) -> list[list[str]]:
        """The cells of the first rows that hold numbers."""
        rows = (cells(line, self.delimiter) for line in lines[self.line : self.line + _SAMPLED_ROWS])
        return [row for row in rows if any(map(_NUMERAL.fullmatch, row)) and not row[0].startswith("#")]

    def unnamed_values(self, lines: list[str]) -> list[int]:
        """The columns that have no name but hold numbers, other than row numbers in the first."""
        found, rows = [], self.first_rows(lines) if "" in self.names else []
        for at in (at for at, name in enumerate(self.names) if not name):
            column = [row[at] for row in rows if at < len(row)]
            counts_rows = at == 0 and all(map(str.isdigit, column)) and len(set(column)) == len(column)
            if any(map(_NUMERAL.fullmatch, column)) and not counts_rows:
                found.append(at)
        return found

    def remarks(self, lines: list[str]) -> list[int]:
        """The columns that hold words, and not a single digit."""
        rows = self.first_rows(lines)
        columns = ([row[at] for row in rows if at < len(row)] for at in range(len(self.names)))
        return [at for at, x in enumerate(columns) if not all(map(is_blank, x)) and not re.search(r"\d", "".join(x))]


def find_header(path: Path, lines: list[str], wanted: Wanted) -> Header:
    """The line that best names the wanted columns, among those above the first row of numbers."""
    best, best_score = None, (False, False, False, 0, 0)
    for number, line in enumerate(lines[:MAX_TITLE_LINES], 1):
        if best and best_score[0] and _holds_numbers(line, best):
            break
        for between_names in _DELIMITERS:
            names = cells(line.lstrip("#%"), between_names)
            if not (found := wanted.count_among(set(names))):
                continue
            # NumPy's savetxt writes the header as it was typed, whatever separates the numbers.
            for delimiter in _DELIMITERS:
                header, alike = Header(path, number, delimiter, names), delimiter == between_names
                rows = lines[number : number + _NEARBY_ROWS]
                heads_numbers = any(_holds_numbers(row, header, same_width=not alike) for row in rows)
                score = (heads_numbers, between_names != SPACES and len(names) > 1, alike, found, number)
                if (alike or heads_numbers) and score > best_score:
                    best, best_score = header, score
    if best is not None:
        return _with_row_names(best, lines)
    if not any(map(str.strip, lines)):
        raise InputError(f"{path}: the file is empty")
    implied = _implied(path, lines) if wanted.any_name else None
    if implied and is_xyz(path):
        return implied
    hint = "; add one, or if the columns come in that order, end the file's name in .xyz" if implied else ""
    raise InputError(f"{path}, line 1: found no header line that names the columns {', '.join(wanted.required)}{hint}")


def is_xyz(path: Path) -> bool:
    """Whether the file's name promises x, y and one value in each row, as GDAL writes rasters."""
    return str(path).lower().endswith(".xyz")


def _implied(path: Path, lines: list[str]) -> Header | None:
    first = next((line for line in lines if line.strip() and not line.lstrip().startswith("#")), "")
    for delimiter in _DELIMITERS:
        row = cells(first, delimiter)
        names = {2: ["x", "value"], 3: ["x", "y", "value"]}.get(len(row))
        if names and all(_NUMERAL.fullmatch(x) or is_blank(x) for x in row):
            return Header(path, 0, delimiter, names)
    return None


def _with_row_names(header: Header, lines: list[str]) -> Header:
    """R's write.table begins each row with its name, and leaves that column out of the header.

    A decimal comma or a forgotten name also gives a cell too many, so the names must be quoted or rising numbers.
    """
    rows = header.first_rows(lines)
    if not rows or any(len(row) != len(header.names) + 1 for row in rows) or not any(row[-1] for row in rows):
        return header
    below = [line.lstrip() for line in lines[header.line : header.line + _NEARBY_ROWS] if line.strip()]
    quoted = all(line.startswith('"') for line in [lines[header.line - 1], *below])
    numbers = [int(row[0]) if re.fullmatch("[0-9]{1,12}", row[0]) else 0 for row in rows]
    may_be_decimal_commas = header.delimiter == "," and not any("." in cell for row in rows for cell in row)
    counted = not may_be_decimal_commas and all(a < b for a, b in itertools.pairwise([0, *numbers]))
    return replace(header, names=["row", *header.names]) if quoted or counted else header


def _holds_numbers(line: str, header: Header, same_width: bool = False) -> bool:
    row = cells(line, header.delimiter)
    extra = len(row) - len(header.names)
    has_row_name = extra == 1 and (line.startswith('"') or row[0].isdigit())
    if len(header.names) < 2 or (extra and (same_width or (header.delimiter == SPACES and not has_row_name))):
        return False
    needed = 1 if any(map(is_geometry, header.names)) or any(x and is_blank(x) for x in row) else 2
    numbers = (x for x in row if _NUMERAL.fullmatch(x) or _DATE.fullmatch(x))
    return len(list(itertools.islice(numbers, needed))) == needed


def cells(line: str, delimiter: str) -> list[str]:
    try:
        return list(map(str.strip, next(reader([line], delimiter, strict=False), [])))
    except csv.Error:
        return []


def reader(lines: Iterator[str] | list[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    if delimiter == SPACES:
        tidy = (" ".join(line.split()) for line in lines)
    else:
        padding = re.compile(rf'" +(?=[{delimiter}]|$)')
        tidy = (padding.sub('"', line) if '" ' in line else line for line in lines)
    ended = (line + "\n" for line in tidy)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=delimiter != SPACES, strict=strict)
