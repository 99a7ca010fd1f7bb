"""Reading a user's file safely, in whatever encoding it was saved."""

import codecs
import difflib
import os
import stat
from collections.abc import Iterable
from pathlib import Path

from vegfire.errors import InputError

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "UTF-32-LE"),
    (codecs.BOM_UTF32_BE, "UTF-32-BE"),
    (codecs.BOM_UTF16_LE, "UTF-16-LE"),
    (codecs.BOM_UTF16_BE, "UTF-16-BE"),
)
# Which bytes in each group of four are zero when these encodings hold ASCII text.
_ZERO_PATTERNS = {
    (False, True, True, True): "UTF-32-LE",
    (True, True, True, False): "UTF-32-BE",
    (False, True, False, True): "UTF-16-LE",
    (True, False, True, False): "UTF-16-BE",
}
_OFFICE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xyz")


def is_table(name: str) -> bool:
    """Whether a piece of input is the name of a table, and not a formula or a state's name."""
    return name.lower().endswith(TABLE_SUFFIXES)


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes, with every line ending in a bare line feed."""
    return decode(read_bytes(path, limit), path)


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a regular file of at most `limit` bytes. Pipes and devices are never opened: they can block."""
    try:
        status = os.stat(path)
        if stat.S_ISDIR(status.st_mode):
            problem = "this is a folder, not a file"
        elif not stat.S_ISREG(status.st_mode):
            problem = "this is a pipe or a device, not a regular file"
        else:
            if status.st_size <= limit:
                with open(path, "rb") as file:
                    return file.read(status.st_size)
            problem = f"the file has {status.st_size:,} bytes; the limit is {limit:,}"
    except FileNotFoundError:
        problem = "no such file"
    except OSError as error:
        problem = f"cannot be read ({error.strerror})"
    except ValueError:
        raise InputError(f"{quoted(str(path))} is not a valid file name") from None
    raise InputError(f"{path}: {problem}")


def decode(data: bytes, path: Path) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or, failing those, the western Windows code page."""
    if data.startswith(_OFFICE_SIGNATURES):
        raise InputError(f"{path}: this is a workbook or an archive; save it as plain text (CSV for a table)")
    if encoding := _wide_encoding(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(f"{path}, line {line}: the {encoding} text is damaged or cut short") from None
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode("utf-8")
        except UnicodeDecodeError:
            text = data.decode("cp1252", "replace")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{path}, line {line}: holds binary data, not text")
    # Files joined end to end keep their byte-order marks; DOS tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def quoted(text: str, width: int = 60) -> str:
    """A piece of user input, shortened and escaped for a one-line message."""
    return repr(text if len(text) <= width else text[: width - 3] + "...")


def nearest(word: str, choices: Iterable[str]) -> str | None:
    """The choice of which `word` is most likely a misspelling, if any."""
    by_folded = {choice.casefold(): choice for choice in choices}
    matches = difflib.get_close_matches(word[:100].casefold(), by_folded, n=1)
    return by_folded[matches[0]] if matches else None


def point_label(point: Iterable[float]) -> str:
    """A position as messages give it: "x = 1, y = 2"."""
    return ", ".join(f"{axis} = {value:.8g}" for axis, value in zip("xy", point, strict=False))


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    lanes = (data[offset:4096:4] for offset in range(4))
    zeros = tuple(2 * lane.count(0) > len(lane) for lane in lanes)
    return next((encoding for pattern, encoding in _ZERO_PATTERNS.items() if pattern == zeros), None)
