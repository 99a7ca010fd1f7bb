"""How the model's coordinates lie in the user's files."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Frame:
    """A point of the model lies at `origin` + `unit` times its coordinates, in the metric projection `crs`.

    `given_crs` is the system that the land came in, and that exports use. Both are WKT, or empty where the files'
    coordinates are simply taken as they are. `outline` is the land as it was given, in the model's coordinates, as
    hexadecimal WKB. `assumed_crs` is that of any file which does not state its own.
    """

    unit: float
    origin: tuple[float, float] = (0.0, 0.0)
    crs: str = ""
    given_crs: str = ""
    outline: str = ""
    assumed_crs: str = ""
