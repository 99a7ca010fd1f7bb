"""The zones of a managed plan, as plain data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from vegfire.geometry.zones import FormulaZones, WholeLand, Zones
from vegfire.gis.extra import require_extra


def zones_as_data(zones: Zones) -> dict[str, Any]:
    if isinstance(zones, FormulaZones):
        return {"formula": zones.text, "values": zones.values}
    return {"names": zones.names, "polygons": zones.polygons} if zones.polygons else {}


def zones_from_data(data: Mapping[str, Any]) -> Zones:
    if "formula" in data:
        return FormulaZones(str(data["formula"]), tuple(map(float, data["values"])))
    if "polygons" not in data:
        return WholeLand()
    require_extra("a plan's zones")
    from vegfire.gis.polygons import PolygonZones

    return PolygonZones(tuple(map(str, data["names"])), tuple(map(str, data["polygons"])))
