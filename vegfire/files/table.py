"""Named columns of numbers from a CSV file, in the forms that people and spreadsheets save."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress, islice, repeat
from pathlib import Path
from typing import NoReturn

import numpy as np

from vegfire.errors import InputError
from vegfire.files.numerals import parse_columns
from vegfire.files.text import nearest, quoted, read_text

MAX_TABLE_BYTES = 500_000_000
MAX_TABLE_LINES = 10_000_000
MAX_LINE_LENGTH = 100_000
MAX_TITLE_LINES = 200

_SPACES = " "  # as a delimiter: any run of white space
_DELIMITERS = ("\t", ";", ",", "|", _SPACES)
_LINES_PER_BLOCK = 20_000
_UNIT = re.compile(r"[(\[][^()\[\]]*[)\]]\s*$")
_COMMENT = re.compile(r"\s*#(?![A-Z/]+[!?0,;\t])")  # but not a spreadsheet's #N/A or #REF!
_NUMERAL = re.compile(r"[-+\u2212]?[.,]?\d[-+\d.,eE]*+")
_GREEK = str.maketrans({"\u03bb": "lambda", "\u03bc": "mu"})


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of finite numbers by name, and the line of the file on which each row begins."""

    columns: dict[str, np.ndarray]
    lines: np.ndarray


@dataclass(frozen=True)
class _Header:
    path: Path
    line: int
    delimiter: str
    names: list[str]

    def refuse(self, cause: str, line: int | None = None) -> NoReturn:
        raise InputError(f"{self.path}, line {line or self.line}: {cause}")


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = (), any_name: str | None = None) -> Table:
    """The required columns, and those optional ones that are present and not blank.

    If the required column `any_name` is absent, one named "value", or else the only other one, stands for it.
    """
    text = read_text(path, MAX_TABLE_BYTES)
    if text.count("\n") > MAX_TABLE_LINES:
        raise InputError(f"{path}: the file has more than {MAX_TABLE_LINES:,} lines, which is the limit")
    lines = text.split("\n")
    del text
    if max(map(len, lines)) > MAX_LINE_LENGTH:
        line = next(number for number, content in enumerate(lines, 1) if len(content) > MAX_LINE_LENGTH)
        raise InputError(f"{path}, line {line}: the line is longer than {MAX_LINE_LENGTH:,} characters")
    header = _find_header(path, lines, required, optional)
    positions = _locate(header, required, optional, any_name)
    texts, row_lines = _read_rows(header, lines, positions)
    del lines
    texts = {name: text for name, text in texts.items() if name in required or text.strip()}

    def refuse(name: str, row: int, cause: str) -> NoReturn:
        header.refuse(f"{name} {cause}", row_lines[row])

    return Table(parse_columns(texts, header.delimiter in (",", _SPACES), refuse), row_lines)


def _find_header(path: Path, lines: list[str], required: Sequence[str], optional: Sequence[str]) -> _Header:
    """The line and delimiter that best name the wanted columns, among those above the first row of numbers."""
    wanted = {_bare(name).casefold() for name in (*required, *optional)}
    best, best_score = None, (False, False, 0, 0)
    for number, line in enumerate(lines[:MAX_TITLE_LINES], 1):
        if best and best_score[0] and _holds_numbers(line, best):
            break
        for delimiter in _DELIMITERS:
            header = _Header(path, number, delimiter, _cells(line.lstrip("#%"), delimiter))
            if found := wanted & set(map(str.casefold, map(_bare, set(header.names)))):
                heads_numbers = any(_holds_numbers(row, header) for row in lines[number : number + 10])
                score = (heads_numbers, delimiter != _SPACES and len(header.names) > 1, len(found), number)
                if score > best_score:
                    best, best_score = header, score
    if best is None:
        if not any(map(str.strip, lines)):
            raise InputError(f"{path}: the file is empty")
        raise InputError(f"{path}, line 1: found no header line that names the columns {', '.join(required)}")
    return best


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return list(map(str.strip, next(_reader([line], delimiter, strict=False), [])))
    except csv.Error:
        return []


def _holds_numbers(line: str, header: _Header) -> bool:
    cells = _cells(line, header.delimiter)
    if len(header.names) < 2 or (header.delimiter == _SPACES and len(cells) != len(header.names)):
        return False
    return len(list(islice(filter(_NUMERAL.fullmatch, cells), 2))) == 2


def _bare(name: str) -> str:
    """A column's name without its unit in brackets, quotes, spaces or underscores."""
    name = unicodedata.normalize("NFKC", name[:200]).translate(_GREEK)
    return re.sub(r"""[\s_'"\u200b]""", "", _UNIT.sub("", name))


def _locate(header: _Header, required: Sequence[str], optional: Sequence[str], any_name: str | None) -> dict[str, int]:
    """The position of each wanted column. Closer spellings are matched first, and no column serves twice."""
    positions: dict[str, int] = {}
    free = {position: name for position, name in enumerate(header.names) if name}

    def match(names: Sequence[str]) -> None:
        spellings: list[Callable[[str], str]] = [str, _bare, lambda name: _bare(name).casefold()]
        for spelling in spellings:
            for name in (name for name in names if name not in positions):
                hits = [position for position, typed in free.items() if spelling(typed) == spelling(name)]
                if len(hits) > 1:
                    header.refuse(f"columns {hits[0] + 1} and {hits[1] + 1} are both named {name}")
                if hits:
                    positions[name] = hits[0]
                    del free[hits[0]]

    match([*required, *optional])
    if any_name and any_name not in positions:
        match(["value"])
        if "value" in positions:
            positions[any_name] = positions.pop("value")
        elif len(free) == 1 and all(name in positions for name in required if name != any_name):
            positions[any_name] = free.popitem()[0]
    for name in required:
        if name not in positions:
            near = nearest(name, free.values())
            hint = f"; is {quoted(near)} meant to be it?" if near else ""
            alias = " (or value)" if name == any_name else ""
            header.refuse(f"no column {name}{alias} among {quoted(', '.join(header.names), 200)}{hint}")
    return {name: positions[name] for name in (*required, *optional) if name in positions}


def _read_rows(header: _Header, lines: list[str], positions: dict[str, int]) -> tuple[dict[str, str], np.ndarray]:
    """Each wanted column as one text with a cell a line, which is far smaller than a list of cells."""
    width = len(header.names)
    blocks: dict[str, list[str]] = {name: [] for name in positions}
    row_lines = []
    first = header.line + _has_units_row(header, lines, list(positions.values()))
    while first < len(lines):
        block = lines[first : first + _LINES_PER_BLOCK]
        if plain := _plain_cells(block, header.delimiter, width):
            cells, offsets = plain
            numbers, first = first + 1 + offsets, first + len(block)
        else:
            cells, numbers, first = _irregular_cells(header, lines, first)
        if cells:
            row_lines.append(numbers)
            for name, position in positions.items():
                blocks[name].append(_joined(cells[position::width]))
    if not row_lines:
        header.refuse("there are no rows of numbers below the header")
    return {name: "\n".join(blocks.pop(name)) for name in positions}, np.concatenate(row_lines)


def _has_units_row(header: _Header, lines: list[str], positions: list[int]) -> bool:
    """Whether the line below the header has words, such as "m" and "g/m2", in place of all the wanted numbers."""
    cells = _cells(lines[header.line], header.delimiter) if header.line < len(lines) else []
    return len(cells) == len(header.names) and not any(re.match(r"\W*\d(?!/)", cells[at]) for at in positions)


def _joined(cells: list[str]) -> str:
    text = "\n".join(cells)
    if text.count("\n") >= len(cells):  # a quoted cell holds a line break
        return "\n".join(cell.strip().replace("\n", " / ") for cell in cells)
    return text


def _plain_cells(block: list[str], delimiter: str, width: int) -> tuple[list[str], np.ndarray] | None:
    """The fast way, for lines that are empty or hold exactly `width` unquoted cells: all cells, and their lines."""
    filled = list(map(bool, map(str.strip, block, repeat(delimiter + " \t"))))
    rows = list(compress(block, filled))
    if delimiter == _SPACES:
        rows = [" ".join(row.split()) for row in rows]
    text = delimiter.join(rows)
    if '"' in text or "#" in text or "\u00a0" in text or set(map(str.count, rows, repeat(delimiter))) - {width - 1}:
        return None
    return text.split(delimiter) if rows else [], np.flatnonzero(filled)


def _irregular_cells(header: _Header, lines: list[str], first: int) -> tuple[list[str], np.ndarray, int]:
    """The general way, for about a block of lines from `first`: all cells, their lines, and where to go on."""
    width = len(header.names)
    cells: list[str] = []
    numbers = []
    consumed = first
    between_rows = True

    def source() -> Iterator[str]:
        nonlocal consumed, between_rows
        while consumed < len(lines):
            line = lines[consumed]
            consumed += 1
            is_comment = between_rows and _COMMENT.match(line)
            between_rows = False
            yield "" if is_comment else line

    line = first + 1
    try:
        for row in _reader(source(), header.delimiter, strict=True):
            if "".join(row).strip():
                if len(row) != width:
                    row = _fitted(header, row, line)
                cells += row
                numbers.append(line)
            line, between_rows = consumed + 1, True
            if consumed >= first + _LINES_PER_BLOCK:
                break
    except csv.Error:
        header.refuse("a quotation mark is not closed, or has text after it", line)
    return cells, np.array(numbers, dtype=int), consumed


def _fitted(header: _Header, row: list[str], line: int) -> list[str]:
    """The row padded or cut to the header's width; only blank cells may be cut."""
    width = len(header.names)
    too_long = "".join(row[width:]).strip()
    if too_long or (header.delimiter == _SPACES and len(row) < width):
        hint = "; with decimal commas, separate the cells by semicolons" if header.delimiter == "," else ""
        header.refuse(f"the row has {len(row)} cells, but the header has {width}{hint}", line)
    return row[:width] + [""] * (width - len(row))


def _reader(lines: Iterator[str] | list[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    if delimiter == _SPACES:
        tidy = (" ".join(line.split()) for line in lines)
    else:
        padding = re.compile(rf'" +(?=[{delimiter}]|$)')
        tidy = (padding.sub('"', line) if '" ' in line else line for line in lines)
    ended = (line + "\n" for line in tidy)
    return csv.reader(ended, delimiter=delimiter, skipinitialspace=delimiter != _SPACES, strict=strict)
