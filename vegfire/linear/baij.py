"""Reading the blocks of an assembled PETSc matrix in place.

petsc4py can only copy a matrix out row by row, which takes three times as long as Firedrake needs to assemble it. So
PETSc's own accessors are called here. A matrix with one unknown a node is AIJ, and any other is BAIJ.
"""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np

from vegfire import compiled
from vegfire.arrays import Array, Index
from vegfire.stack import PETSc

_INTEGER = np.ctypeslib.as_ctypes_type(PETSc.IntType)


def block_entries(mat: Any) -> list[tuple[Index, Index]]:
    """For each part of this rank's storage, the local row and the global column of every block in it."""
    entries, first = [], mat.getOwnershipRange()[0] // mat.getBlockSize()
    for part, column_map in _parts(mat):
        count, starts, columns = _INTEGER(), ctypes.POINTER(_INTEGER)(), ctypes.POINTER(_INTEGER)()
        by_blocks, outputs = mat.getBlockSize() > 1, map(ctypes.byref, (count, starts, columns, ctypes.c_int()))
        arguments = part, _INTEGER(0), False, by_blocks, *outputs
        _call("MatGetRowIJ", *arguments)
        rows = np.repeat(np.arange(count.value), np.diff(_copied(starts, count.value + 1)))
        local = _copied(columns, len(rows))
        _call("MatRestoreRowIJ", *arguments)
        entries.append(
            (rows, first + local if column_map is None else _copied(column_map, int(local.max(initial=-1)) + 1)[local])
        )
    return entries


def copy_blocks(mat: Any, places: list[Index], factors: list[Array], out: Array) -> None:
    """Writes each block, times its factor, to its place in `out` (blocks, m, m). A negative place skips it.

    `places` and `factors` are in the order of `block_entries`.
    """
    call, kind = compiled.kernels_of(__file__, M=mat.getBlockSize()), _kind(mat)
    for (part, _), where, factor in zip(_parts(mat), places, factors, strict=True):
        values = ctypes.c_void_p()
        _call(f"MatSeq{kind}GetArray", part, ctypes.byref(values))
        call("copy_blocks", len(where), values, where, factor, out)
        _call(f"MatSeq{kind}RestoreArray", part, ctypes.byref(values))


def _kind(mat: Any) -> str:
    return mat.getType()[3:].upper()


def _parts(mat: Any) -> list[tuple[Any, Any]]:
    """The serial matrices with this rank's own columns and with the others, the latter with their global numbers."""
    whole = ctypes.c_void_p(mat.handle)
    if mat.getType().startswith("seq"):
        return [(whole, None)]
    own, other, column_map = ctypes.c_void_p(), ctypes.c_void_p(), ctypes.POINTER(_INTEGER)()
    _call(f"MatMPI{_kind(mat)}GetSeq{_kind(mat)}", whole, *map(ctypes.byref, (own, other, column_map)))
    return [(own, None), (other, column_map)]


def _copied(pointer: Any, count: int) -> Index:
    return np.ctypeslib.as_array(pointer, (count,)).astype(np.intp) if count else np.zeros(0, np.intp)


def _call(name: str, *arguments: Any) -> None:
    if code := getattr(_library(), name)(*arguments):
        raise PETSc.Error(code)


@cache
def _library() -> ctypes.CDLL:
    """petsc4py's extension, through which the PETSc that it uses is found."""
    return ctypes.CDLL(PETSc.__file__)
