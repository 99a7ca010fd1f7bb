"""Whole files: neither a reader, a run that was killed nor a machine that lost power ever sees half of one."""

import errno
import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

PARTIAL = ".partial"


def temporary_for(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")


def sync(path: Path) -> None:
    """Waits until a file's content, or a folder's list of names, is on the disk."""
    handle = os.open(path, os.O_RDONLY)
    try:
        os.fsync(handle)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot sync a folder
            raise
    finally:
        os.close(handle)


def publish(temporary: Path, path: Path) -> None:
    """Gives a finished file its name."""
    sync(temporary)
    os.replace(temporary, path)
    sync(path.parent)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a temporary name, and moves that file to `path` if the block ends well."""
    temporary = temporary_for(path)
    try:
        yield temporary
        publish(temporary, path)
    except OSError as error:
        error.filename = error.filename or str(path)  # a full disk is reported without one
        raise
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def archive(path: Path) -> Iterator[Any]:
    """Opens a NumPy archive once its checksums hold. NumPy alone misses damage that makes it read less of a member."""
    with zipfile.ZipFile(path) as members:
        if name := members.testzip():
            raise ValueError(f"the checksum of {name} is wrong")
    with np.load(path, allow_pickle=False) as arrays:
        yield arrays
