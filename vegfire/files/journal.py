"""Checkpoints of unfinished work, so that a run that was killed resumes where it stopped.

An entry is a NumPy archive of plain arrays and one JSON text; reading it runs no code. Entries hold whole arrays on the
search mesh, so any number of ranks can read them. They are scratch: one that is missing or damaged is recomputed.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from vegfire.files.atomic import replacing
from vegfire.files.result import archive

T = TypeVar("T")
_CLASSES: dict[str, type] = {}


def storable(cls: type[T]) -> type[T]:
    """Marks a dataclass of plain data as fit for the journal."""
    _CLASSES[cls.__name__] = cls
    return cls


class Journal:
    """Entries in `folder`, named by a digest of the `problem` and of their own key. Without a folder nothing is kept.

    An array in a key counts to 4 decimals, which suits a computed state. Give an input as its `fingerprint`.
    """

    def __init__(self, folder: Path | None = None, problem: Sequence[Any] = ()) -> None:
        self.folder, self._problem = folder, fingerprint(problem)

    def recall(self, key: tuple[Any, ...]) -> Any:
        if self.folder is None:
            return None
        try:
            with archive(self._file(key)) as arrays:
                return _decode(json.loads(str(arrays["text"])), arrays)
        except Exception:  # missing, or damaged in any of the ways that NumPy, zipfile and zlib have errors for
            return None

    def keep(self, key: tuple[Any, ...], value: Any) -> None:
        if self.folder is not None:
            arrays: dict[str, Any] = {}
            text = json.dumps(_encode(value, arrays))
            with replacing(self._file(key)) as temporary, temporary.open("wb") as file:
                np.savez(file, text=text, **arrays)

    def once(self, key: tuple[Any, ...], work: Callable[[], T]) -> T:
        """The result of `work`, which this rank does alone, unless an earlier run finished it."""
        known = self.recall(key)
        if known is None:
            known = [work()]
            self.keep(key, known)
        return known[0]

    def _file(self, key: tuple[Any, ...]) -> Path:
        assert self.folder is not None
        # Rounding hides the last digits, which depend on the number of ranks.
        return self.folder / f"{key[0]}-{fingerprint([self._problem, key], decimals=4)[:20]}.npz"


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
    return _CLASSES[value["class"]](*_decode(value["fields"], arrays))
