"""Tuning numbers are the fields of frozen dataclasses named `...Settings`, each beside the method that it tunes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class ByDimension(Generic[T]):
    """One value for land that is a line, and one for a plane. Its index is the dimension."""

    line: T
    plane: T

    def __getitem__(self, dimension: int) -> T:
        return self.line if dimension == 1 else self.plane
