"""The structs of a C file, filled in by the names of their fields."""

from __future__ import annotations

import ctypes
import re
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

_ELEMENTS = {"float": np.float32, "double": np.float64, "int32_t": np.int32}


class Struct(ctypes.Structure):
    """Every field must be given: a number for a `long`, a struct for a struct, and for a pointer None or an array of
    its type. It keeps those alive."""

    kinds: dict[str, str]

    def __init__(self, **fields: Any) -> None:
        assert fields.keys() == self.kinds.keys(), fields.keys() ^ self.kinds.keys()
        super().__init__()
        self._kept = fields
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                assert value.flags.c_contiguous and value.dtype == _ELEMENTS[self.kinds[name]], name
            if isinstance(value, list):
                assert all(type(x).__name__ == self.kinds[name] for x in value), name
                fields[name] = value, array = value, (type(value[0]) * len(value))(*value)
                value = ctypes.addressof(array)
            setattr(self, name, value.ctypes.data if isinstance(value, np.ndarray) else value)


@cache
def structs_of(module: str) -> dict[str, type[Struct]]:
    """Those of the C file with the name of this Python file."""
    found: dict[str, Any] = {"long": ctypes.c_long}
    for body, name in re.findall(r"typedef struct \{(.*?)\} (\w+);", Path(module).with_suffix(".c").read_text(), re.S):
        declared = re.findall(r"(\w+) ([*\w, ]+);", body.replace("const ", ""))
        fields = [(x.strip(), kind) for kind, names in declared for x in names.split(",")]
        layout = [(x.lstrip("*"), ctypes.c_void_p if x[0] == "*" else found[kind]) for x, kind in fields]
        found[name] = type(name, (Struct,), {"_fields_": layout, "kinds": {x.lstrip("*"): kind for x, kind in fields}})
    return found
