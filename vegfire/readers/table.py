"""Named columns of numbers from a CSV file, in the forms that people and spreadsheets save."""

import csv
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress, repeat
from pathlib import Path
from typing import NoReturn

import numpy as np

from vegfire.errors import InputError
from vegfire.readers.columns import Wanted, is_geometry
from vegfire.readers.header import SPACES, Header, cells, find_header, reader
from vegfire.readers.numerals import is_blank, parse_columns
from vegfire.readers.text import read_text

MAX_TABLE_BYTES = 500_000_000
MAX_TABLE_LINES = 10_000_000
MAX_LINE_LENGTH = 100_000

_LINES_PER_BLOCK = 20_000
_COMMENT = re.compile(r"\s*#(?![A-Z/]+[!?0,;\t])")  # but not a spreadsheet's #N/A or #REF!
_POINT = re.compile(r"(?im)^ *point *z? *\( *(\S+) +([^\s)]+)[^\n)]*\) *$")
_BEGINS_A_NUMBER = re.compile(r"\W*\d(?!/)")


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of numbers by name, the line of the file on which each row begins, and each column as it was typed."""

    columns: dict[str, np.ndarray]
    lines: np.ndarray
    texts: dict[str, str]
    #: What the file calls each.
    titles: dict[str, str]

    def cell(self, name: str, row: int) -> str:
        return self.texts[name].split("\n", row + 1)[row].strip()


def read_table(
    path: Path,
    required: Sequence[str],
    optional: Sequence[str] = (),
    any_name: str | None = None,
    gaps: Collection[str] = (),
    as_text: Collection[str] = (),
) -> Table:
    """The required columns, and those optional ones that are present and not blank.

    If the required column `any_name` is absent, one named "value", or else the only other one, stands for it.
    All numbers are finite, except that in the columns `gaps` a blank cell, or one such as NA, gives NaN. The
    columns `as_text` need hold no numbers, and are only among the `texts`.
    """
    text = read_text(path, MAX_TABLE_BYTES)
    if text.count("\n") > MAX_TABLE_LINES:
        raise InputError(f"{path}: the file has more than {MAX_TABLE_LINES:,} lines, which is the limit")
    lines = text.split("\n")
    del text
    if max(map(len, lines)) > MAX_LINE_LENGTH:
        line = next(number for number, content in enumerate(lines, 1) if len(content) > MAX_LINE_LENGTH)
        raise InputError(f"{path}, line {line}: the line is longer than {MAX_LINE_LENGTH:,} characters")
    wanted = Wanted(required, optional, any_name)
    header = find_header(path, lines, wanted)
    positions = wanted.locate(header.names, header.unnamed_values(lines), partial(header.remarks, lines), header.refuse)
    texts, row_lines = _read_rows(header, lines, positions)
    del lines
    for group, axis in enumerate("xy", 1):
        if axis in positions and is_geometry(header.names[positions[axis]]):
            texts[axis] = _POINT.sub(rf"\g<{group}>", texts[axis])
    texts = {name: text for name, text in texts.items() if name in required or text.strip()}

    def refuse(name: str, row: int, cause: str) -> NoReturn:
        header.refuse(f"{name} {cause}", row_lines[row])

    numerals = {name: text for name, text in texts.items() if name not in as_text}
    titles = {name: header.names[at] for name, at in positions.items()}
    return Table(parse_columns(numerals, header.delimiter in (",", SPACES), refuse, gaps), row_lines, texts, titles)


def _read_rows(header: Header, lines: list[str], positions: dict[str, int]) -> tuple[dict[str, str], np.ndarray]:
    """Each wanted column as one text with a cell a line, which is far smaller than a list of cells."""
    width = len(header.names)
    blocks: dict[str, list[str]] = {name: [] for name in positions}
    row_lines = []
    first = header.line + _has_units_row(header, lines, list(positions.values()))
    while first < len(lines):
        block = lines[first : first + _LINES_PER_BLOCK]
        if plain := _plain_cells(block, header.delimiter, width):
            found, offsets = plain
            numbers, first = first + 1 + offsets, first + len(block)
        else:
            found, numbers, first = _irregular_cells(header, lines, first, positions.values())
        if found:
            row_lines.append(numbers)
            for name, position in positions.items():
                blocks[name].append(_joined(found[position::width]))
    if not row_lines:
        header.refuse("there are no rows of numbers below the header")
    return {name: "\n".join(blocks.pop(name)) for name in positions}, np.concatenate(row_lines)


def _has_units_row(header: Header, lines: list[str], positions: list[int]) -> bool:
    """Whether the line below the header has words, such as "m" and "g/m2", in place of all the wanted numbers."""
    row = cells(lines[header.line], header.delimiter) if header.line < len(lines) else []
    return len(row) == len(header.names) and not any(_is_number(header, row, at) for at in positions)


def _is_number(header: Header, row: list[str], at: int) -> bool:
    return bool((_POINT if is_geometry(header.names[at]) else _BEGINS_A_NUMBER).match(row[at]))


def _is_comment(header: Header, line: str, positions: Collection[int]) -> bool:
    """A line that begins with # is one, unless that is part of a label such as #2, in a row that is otherwise whole."""
    if not _COMMENT.match(line):
        return False
    row = cells(line, header.delimiter)
    if 0 in positions or len(row) != len(header.names) or not re.match(r"#\w", row[0]):
        return True
    numbers = [at for at in positions if _is_number(header, row, at)]
    return not numbers or not all(at in numbers or is_blank(row[at]) for at in positions)


def _joined(column: list[str]) -> str:
    text = "\n".join(column)
    if text.count("\n") >= len(column):  # a quoted cell holds a line break
        return "\n".join(cell.strip().replace("\n", " / ") for cell in column)
    return text


def _plain_cells(block: list[str], delimiter: str, width: int) -> tuple[list[str], np.ndarray] | None:
    """The fast way, for lines that are empty or hold exactly `width` unquoted cells: all cells, and their lines."""
    filled = list(map(bool, map(str.strip, block, repeat(delimiter + " \t"))))
    rows = list(compress(block, filled))
    if delimiter == SPACES:
        rows = [" ".join(row.split()) for row in rows]
    text = delimiter.join(rows)
    if '"' in text or "#" in text or "\u00a0" in text or set(map(str.count, rows, repeat(delimiter))) - {width - 1}:
        return None
    return text.split(delimiter) if rows else [], np.flatnonzero(filled)


def _irregular_cells(
    header: Header, lines: list[str], first: int, positions: Collection[int]
) -> tuple[list[str], np.ndarray, int]:
    """The general way, for about a block of lines from `first`: all cells, their lines, and where to go on."""
    width = len(header.names)
    found: list[str] = []
    numbers = []
    consumed = first
    between_rows = True

    def source() -> Iterator[str]:
        nonlocal consumed, between_rows
        while consumed < len(lines):
            line = lines[consumed]
            consumed += 1
            is_comment = between_rows and _is_comment(header, line, positions)
            between_rows = False
            yield "" if is_comment else line

    line = first + 1
    try:
        for row in reader(source(), header.delimiter, strict=True):
            if "".join(row).strip():
                if len(row) != width:
                    row = _fitted(header, row, line)
                found += row
                numbers.append(line)
            line, between_rows = consumed + 1, True
            if consumed >= first + _LINES_PER_BLOCK:
                break
    except csv.Error:
        header.refuse("a quotation mark is not closed, or has text after it", line)
    return found, np.array(numbers, dtype=int), consumed


def _fitted(header: Header, row: list[str], line: int) -> list[str]:
    """The row padded or cut to the header's width; only blank cells may be cut."""
    width = len(header.names)
    too_long = "".join(row[width:]).strip()
    if too_long or (header.delimiter == SPACES and len(row) < width):
        hint = "; with decimal commas, separate the cells by semicolons" if header.delimiter == "," else ""
        header.refuse(f"the row has {len(row)} cells, but the header has {width}{hint}", line)
    return row[:width] + [""] * (width - len(row))
