"""One .npy file written by several ranks.

Plain writes by several machines can undo each other on NFS unless they are aligned to pages (nfs(5), noalignwrite).
MPI-IO takes the locks that prevent that, and the file is read back before it counts.
"""

from __future__ import annotations

import errno
import io
import math
from collections.abc import Iterable
from contextlib import chdir
from pathlib import Path

import numpy as np

from vegfire.arrays import Array
from vegfire.disk import temporary_for
from vegfire.parallel import Comm, collectively, on_root, shares
from vegfire.stack import MPI
from vegfire.store.result import checksum

#: Numbers in one call to MPI, whose counts have 32 bits, and in one piece that is read back.
_PIECE = 2**22


def write_array(
    comm: Comm, target: Path, shape: tuple[int, ...], pieces: Iterable[tuple[int, Array]]
) -> tuple[Path, int]:
    """Writes each rank's `pieces`, each given with the flat index of its first number. Collective.

    Returns the verified file, under a temporary name beside `target`, and its checksum.
    """
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})

    def create() -> Path:
        (temporary := temporary_for(target)).write_bytes(header.getvalue())
        return temporary

    temporary = on_root(comm, create)
    try:
        written = _write(comm, temporary, header.tell(), pieces)
        first, last = shares(math.prod(shape), comm.size)[comm.rank : comm.rank + 2].tolist()
        read = collectively(comm, lambda: _read_checksum(temporary, header.getvalue(), first, last))
        if comm.allreduce(read) % 2**64 != written:
            raise OSError(errno.EIO, "what was read back differs from what was written; is the disk full?", str(target))
    except OSError:
        if comm.rank == 0:
            temporary.unlink(missing_ok=True)
        raise
    return temporary, written


def _write(comm: Comm, path: Path, offset: int, pieces: Iterable[tuple[int, Array]]) -> int:
    def write_own() -> int:
        summed = 0
        for first, values in pieces:
            flat = np.ascontiguousarray(values, "<f8").ravel()
            for start in range(0, len(flat), _PIECE):
                file.Write_at(offset + 8 * (first + start), flat[start : start + _PIECE])
            summed += checksum(flat)
        return summed

    collectively(comm, lambda: path.open("rb").close())  # every rank must see the folder
    try:
        # MPI libraries read a colon in the path as a file system's name, and some overflow on a long one.
        with chdir(path.parent):
            file = MPI.File.Open(comm, path.name, MPI.MODE_WRONLY)
            summed = write_own()
            file.Sync()
            file.Close()
    except MPI.Exception as error:
        raise OSError(errno.EIO, f"MPI-IO failed: {error}", str(path)) from None
    return comm.allreduce(summed) % 2**64


def _read_checksum(path: Path, header: bytes, first: int, last: int) -> int:
    summed = 0
    with path.open("rb") as file:
        if file.read(len(header)) != header:
            raise OSError(errno.EIO, "its header was not kept", str(path))
        file.seek(len(header) + 8 * first)
        for start in range(first, last, _PIECE):
            values = np.fromfile(file, "<f8", count := min(_PIECE, last - start))
            if len(values) < count:
                raise OSError(errno.EIO, "it is shorter than what was written; is the disk full?", str(path))
            summed += checksum(values)
    return summed
