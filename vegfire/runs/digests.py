"""Telling whether the contents of input files have changed."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from vegfire.readers.references import Reference

#: A larger file than this is known by its size and its date, since only a window of it may be needed.
LARGEST_HASHED = 2**28


def files_named(values: Iterable[object]) -> list[Path]:
    """Those that these values of a study name, with their companions."""
    references = ((x, Reference.of_file(x)) for x in values if isinstance(x, str))
    files = (file for text, named in references for file in (named.files() if named else [Path(text)]))
    return list(filter(os.path.isfile, files))


def contents(files: Iterable[Path]) -> bytes:
    """A digest of each in turn."""
    digests = []
    for file in filter(os.path.isfile, files):
        with suppress(OSError), file.open("rb") as content:
            if (status := file.stat()).st_size > LARGEST_HASHED:
                digests.append(repr((status.st_size, status.st_mtime_ns)).encode())
            else:
                digests.append(hashlib.file_digest(content, "sha256").digest())
    return b"".join(digests)
