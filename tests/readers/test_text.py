import os
import random
from contextlib import suppress
from pathlib import Path

import pytest

from vegfire.errors import InputError
from vegfire.readers.text import decode, read_text

TEXT = "Weide S\u00fcd \u20ac\nx,v\n1,2\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode(tmp_path, encoding, mark, ending):
    (tmp_path / "a").write_bytes((mark + TEXT.replace("\n", ending)).encode(encoding))
    assert read_text(tmp_path / "a", 1000) == TEXT


def test_windows_code_page():
    assert decode(TEXT.encode("cp1252") + b"\x1a", Path("a")) == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"PK\x03\x04abc", "a: this is a workbook"),
        (b"x,v\n1,2\n3,\0\n", "a, line 3: holds binary data"),
        (TEXT.encode("utf-16")[:-1], "a, line 3: the UTF-16-.E text is damaged"),
        (b"1" * 101, "a: the file has 101 bytes; the limit is 100"),
    ],
)
def test_refused_content(tmp_path, data, message):
    (tmp_path / "a").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a", 100)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("absent", "no such file"),
        (".", "a folder"),
        ("pipe", "a pipe or a device"),
        (os.devnull, "a pipe or a device"),
        ("loop", "cannot be read"),
        ("n" * 5000, "cannot be read"),
        ("a\0b", "not a valid file name"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_refused_paths(tmp_path, name, message):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / name, 100)


@pytest.mark.skipif(os.geteuid() == 0, reason="root may read every file")
def test_unreadable(tmp_path):
    (tmp_path / "a").touch(mode=0)
    with pytest.raises(InputError, match="Permission denied"):
        read_text(tmp_path / "a", 100)


def test_any_bytes():
    rng = random.Random(0)
    for _ in range(3000):
        with suppress(InputError):
            decode(bytes(rng.choices(b"\0\0\xff\xfe\xd8\x81a\r\n", k=rng.randrange(12))), Path("a"))
