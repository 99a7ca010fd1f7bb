"""TOML as a list of assignments that remember their lines.

The standard parser gives no line numbers, and reads the Windows path "data\\rain.csv" as holding a carriage return.
So the text is cut into statements here, and only the values go to `tomllib`.
"""

import re
import tomllib
from collections.abc import Iterator
from typing import Any, NamedTuple

from vegfire.errors import InputError
from vegfire.readers.text import quoted

MAX_STATEMENT_LENGTH = 20_000

_STRING = r'''"""(?:\\[\s\S]|[^\\])*?"{3,5}|\'\'\'[\s\S]*?'{3,5}|"(?:\\.|[^"\\\n])*+"|'[^'\n]*\''''
_PIECE = re.compile(rf"""{_STRING}|#.*|["'].*|[^"'#\[\]{{}}\n]+|[\s\S]""")
_CURLY_STRING = re.compile(r"""^([^"'#\n]*=[^\S\n]*)[\u201c\u201e\u2018]([^"\n]*?)[\u201d\u201c\u2019]""", re.MULTILINE)
_BACKSLASH = re.compile(r'(\\(?:[\\"]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8}))|\\')
_KEY_PART = re.compile(r"""\s*+(?:"([^"]*)"\s*|'([^']*)'\s*|([^."'\[\]]+))(\.|$)""")


class Entry(NamedTuple):
    """One `key = value`; a section heading has an empty table as its value."""

    key: tuple[str, ...]
    value: Any
    origin: str


def parse_entries(text: str, name: str) -> Iterator[Entry]:
    """The headings and assignments of the file called `name`, in order."""
    section: tuple[str, ...] = ()
    for line, statement in _statements(_CURLY_STRING.sub(r'\1"\2"', text)):
        origin = f"{name}, line {line}"
        if len(statement) > MAX_STATEMENT_LENGTH:
            raise InputError(f"{origin}: the entry is longer than {MAX_STATEMENT_LENGTH:,} characters")
        if statement.startswith("[") and statement.endswith("]"):
            section = parse_key(statement[1:-1], origin)
            yield Entry(section, {}, origin)
            continue
        key, equals, written = split_assignment(statement)
        if not equals:
            raise InputError(f"{origin}: expected key = value or [section], not {quoted(statement)}")
        value = parse_value(written)
        if value is None:
            raise InputError(f"{origin}: cannot read the value of {quoted(key)}: {_diagnosis(written)}")
        yield Entry(section + parse_key(key, origin), value, origin)


def split_assignment(text: str) -> tuple[str, str, str]:
    """As `partition`, at the first equals sign that is not within a quoted part of the key."""
    match = re.match(r"""(?:"[^"]*"|'[^']*'|[^="'])*+(?==)""", text)
    key, equals, written = (match[0], "=", text[match.end() + 1 :]) if match else text.partition("=")
    return key.strip(), equals, written.strip()


def parse_key(text: str, origin: str) -> tuple[str, ...]:
    """The parts of a dotted key, without quotes or surrounding spaces."""
    parts, position = [], 0
    while match := _KEY_PART.match(text, position):
        parts.append((match[1] or match[2] or match[3] or "").strip())
        if not match[4] and all(parts):
            return tuple(parts)
        position = match.end()
    raise InputError(f"{origin}: {quoted(text)} is not a valid name for a key or a section")


def parse_value(text: str) -> Any:
    """The value that `text` spells in TOML, or None if it spells none."""
    if len(text) > MAX_STATEMENT_LENGTH:
        return None
    try:
        table = tomllib.loads("value = " + "".join(map(_tidy, _PIECE.findall(text))))
    except (ValueError, RecursionError):
        return None
    return table["value"] if len(table) == 1 else None


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement with its first line, without comments. Brackets and triple quotes may span lines."""
    pieces: list[str] = []
    line = first_line = 1
    depth = 0
    for piece in _PIECE.findall(text + "\n"):
        line += piece.count("\n")
        depth += (piece in ("[", "{")) - (piece in ("]", "}"))
        if piece == "\n" and depth <= 0:
            if statement := "".join(pieces).strip():
                yield first_line, statement
            pieces, first_line, depth = [], line, 0
        elif not piece.startswith("#"):
            pieces.append(piece)
    if pieces:
        yield first_line, "".join(pieces).strip()


def _tidy(piece: str) -> str:
    """Keep the backslashes of Windows paths, and undo what word processors and spreadsheets do to bare values."""
    if piece.startswith(('"""', "'")):
        return piece
    if piece.startswith('"'):
        return _BACKSLASH.sub(lambda match: match[1] or "\\\\", piece)
    piece = re.sub(r"[^\S\n]", " ", piece).replace("\u2212", "-")
    return re.sub(r"(?i)\b(true|false)\b", lambda match: match[0].lower(), piece)


def _diagnosis(written: str) -> str:
    if not written:
        return "it is missing"
    shown = quoted(written.partition("\n")[0])
    if re.fullmatch(r"[+-]?[0-9][0-9.]*,[0-9][0-9.,eE+-]*", written):
        return f"{shown} has a comma; write decimals with a point, no thousands separators, and lists in [ ]"
    if written.count("[") > written.count("]"):
        return f"{shown} lacks a closing bracket"
    if written[0] in "\"'":
        return f"{shown} lacks a closing quote, or has something after it"
    return f"{shown} is not TOML; write numbers like 0.5, lists like [10, 8], and text or formulas in quotes"
