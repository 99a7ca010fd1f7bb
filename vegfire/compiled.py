"""Loading C through Firedrake's compiler and its disk cache."""

import ctypes
import re
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np

from vegfire.stack import MPI

#: Beside Firedrake's own. It gives GCC 15 only -O2, for the sake of complex numbers, and that leaves loops scalar.
FLAGS = ("-O3", "-fopenmp-simd", "-Wno-psabi")
#: For code that would take longer to optimise than it ever runs.
QUICK_FLAGS = ("-O1", "-Wno-psabi")


def load(
    source: str, macros: Mapping[str, int | str], sees_nan: bool = False, is_hot: bool = True
) -> Callable[..., None]:
    """Compiles `source`, and returns call(name, *arguments) for its void functions. Unless the code `sees_nan`, the
    compiler may take every number for finite, and drop any test of that. Unless it `is_hot`, it is hardly optimised.

    An argument is an int (a C long), None (a null pointer) or a C-contiguous array.
    """
    from pyop2.compilation import load as compile_and_load

    header = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    flags = (*(FLAGS if is_hot else QUICK_FLAGS), *["-fno-finite-math-only"] * sees_nan)
    library = compile_and_load(header + source, "c", cppargs=flags, ldargs=("-lm",), comm=MPI.COMM_SELF)

    def call(name: str, *arguments: Any) -> None:
        getattr(library, name)(*map(_argument, arguments))

    return call


@cache
def kernels_of(module: str, **macros: int | str) -> Callable[..., None]:
    """`load` for the C file with the name of this Python file. Those that it includes from beside it are pasted in,
    since the cache knows a library by its text."""
    path = Path(module).with_suffix(".c")
    return load(re.sub(r'#include "(.+)"', lambda x: path.with_name(x[1]).read_text(), path.read_text()), macros)


class _Pointer(ctypes.c_void_p):
    """It keeps its array alive."""

    array: np.ndarray


def bound(*arguments: Any) -> tuple[Any, ...]:
    """Arguments converted once, for calls that are made very often."""
    return tuple(map(_argument, arguments))


def _argument(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return ctypes.c_long(value) if isinstance(value, int) else value
    assert value.flags.c_contiguous
    # The buffer protocol gives the address several times as fast as NumPy does, but only for what it may write to.
    is_plain, buffer = value.size and value.flags.writeable, cast(Any, value)
    pointer = _Pointer(ctypes.addressof(ctypes.c_char.from_buffer(buffer)) if is_plain else value.ctypes.data)
    pointer.array = value
    return pointer
