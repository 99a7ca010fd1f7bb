"""Checkpoints of unfinished work, so that a run that was killed resumes where it stopped.

An entry is a NumPy archive of plain arrays and one JSON text; reading it runs no code. Entries of a whole search level
suit any number of ranks. They are scratch: one that is missing or damaged is recomputed.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Callable, Sequence
from enum import Enum
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from vegfire.disk import archive, replacing
from vegfire.parallel import Comm, on_root
from vegfire.stack import MPI

T = TypeVar("T")
_CLASSES: dict[str, Any] = {}
#: An array in a key counts to this many decimals. The later ones depend on the number of ranks.
KEY_DECIMALS = 4


def storable(cls: type[T]) -> type[T]:
    """Marks an enum, or a dataclass of plain data, as fit for the journal."""
    _CLASSES[cls.__name__] = cls
    return cls


class Journal:
    """Entries in `folder`, named by a digest of the `problem` and of their own key. Without a folder nothing is kept.

    An array in a key is rounded, which suits a computed state. Give an input as its `fingerprint`. Where arrays are
    split over `comm`, its ranks make each call together, and an entry holds the parts of all.
    """

    def __init__(self, folder: Path | None = None, problem: Sequence[Any] = (), comm: Comm = MPI.COMM_SELF) -> None:
        self.folder, self._problem, self._comm = folder, fingerprint(problem), comm

    def recall(self, key: tuple[Any, ...]) -> Any:
        if self.folder is None:
            return None
        file = self.file(key)
        parts = on_root(self._comm, lambda: _read(file))
        return parts and parts[self._comm.rank]

    def keep(self, key: tuple[Any, ...], value: Any) -> None:
        if self.folder is not None:
            file, parts = self.file(key), self._of_all_ranks(value)
            on_root(self._comm, lambda: _write(file, parts))

    def once(self, key: tuple[Any, ...], work: Callable[[], T]) -> T:
        """The result of `work`, unless an earlier run finished it."""
        known = self.recall(key)
        if known is None:
            known = [work()]
            self.keep(key, known)
        return known[0]

    def _of_all_ranks(self, value: Any) -> list[Any]:
        return [value] if self._comm.size == 1 else self._comm.allgather(value)

    def file(self, key: tuple[Any, ...]) -> Path:
        assert self.folder is not None
        digest = fingerprint([self._problem, self._of_all_ranks(fingerprint(key, KEY_DECIMALS))])
        return self.folder / f"{key[0]}-{digest[:20]}.npz"


def _read(file: Path) -> Any:
    try:
        with archive(file) as arrays:
            return _decode(json.loads(str(arrays["text"])), arrays)
    except Exception:  # missing, or damaged in any of the ways that NumPy, zipfile and zlib have errors for
        return None


def _write(file: Path, value: Any) -> None:
    arrays: dict[str, Any] = {}
    text = json.dumps(_encode(value, arrays))
    with replacing(file) as temporary, temporary.open("wb") as stream:
        np.savez(stream, text=text, **arrays)


def fingerprint(value: Any, decimals: int | None = None) -> str:
    """A digest of plain data: numbers, text, arrays, and lists, dictionaries and dataclasses of them."""
    arrays: dict[str, np.ndarray] = {}
    digest = hashlib.sha256(json.dumps(_encode(value, arrays)).encode())
    for array in arrays.values():
        digest.update(repr(array.shape).encode())
        digest.update(((array if decimals is None else array.round(decimals)) + 0.0).tobytes())
    return digest.hexdigest()


def _encode(value: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(value, np.ndarray):
        arrays[f"a{len(arrays)}"] = value
        return {"array": f"a{len(arrays) - 1}"}
    if dataclasses.is_dataclass(value):
        fields = [_encode(getattr(value, field.name), arrays) for field in dataclasses.fields(value)]
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, Enum):
        return {"class": type(value).__name__, "member": value.name}
    if isinstance(value, dict):
        return {"items": _encode(list(value.items()), arrays)}
    if isinstance(value, list | tuple):
        return [_encode(entry, arrays) for entry in value]
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: Any) -> Any:
    if isinstance(value, list):
        return [_decode(entry, arrays) for entry in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    if "items" in value:
        return dict(_decode(value["items"], arrays))
    if "member" in value:
        return _CLASSES[value["class"]][value["member"]]
    return _CLASSES[value["class"]](*_decode(value["fields"], arrays))
