"""The limits within which a plan can be carried out: one decision for each zone and period."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vegfire.errors import InputError
from vegfire.geometry.domain import Domain
from vegfire.geometry.zones import MOST_VALUES, WholeLand, Zones
from vegfire.gis.extra import require_extra
from vegfire.parallel import Comm, collectively, on_root
from vegfire.problem.maps import formula_zones
from vegfire.readers.references import Reference
from vegfire.readers.study import checked_table
from vegfire.readers.text import quoted


@dataclass(frozen=True)
class Management:
    """A decision holds for the time `every`, or without one may change at any time. It `sets` the "control" or a
    "tax"."""

    zones: Zones = field(default_factory=WholeLand)
    every: float | None = None
    sets: str = "control"
    #: As a study has it.
    table: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Mapping[str, Any], land: Domain, comm: Comm) -> Management:
        """Collective."""
        table = checked_table("management", given, Path())
        try:
            zones = _zones(table["zones"], land, comm) if "zones" in table else WholeLand()
        except InputError as error:
            raise InputError(f"management.zones: {error}") from None
        return cls(zones, table.get("every"), table.get("sets", "control"), table)

    @property
    def regime(self) -> str:
        return "effort" if self.sets == "control" else "tax"


def _zones(text: str, land: Domain, comm: Comm) -> Zones:
    if not land.has_space:
        raise InputError("there is no space to divide; give domain.size")
    if (reference := Reference.parse(text)) is None:
        if (zones := formula_zones(text, land)) is None:
            raise InputError(f"{quoted(text)} takes too many values to make a zone of each; use where() or floor()")
        return zones
    if land.dimension != 2:
        raise InputError(f"{reference.file}: it is a map of a plane, but the domain is one-dimensional")
    collectively(comm, lambda: require_extra(reference.file))
    from vegfire.gis.zones import read_named_zones

    found = on_root(comm, lambda: read_named_zones(reference, land))
    if len(found.names) > MOST_VALUES:
        raise InputError(f"{reference.file}: it has {len(found.names):,} zones on the land; the limit is {MOST_VALUES}")
    return found
