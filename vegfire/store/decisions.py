"""A managed plan's table by zone and period, for a spreadsheet or a GIS."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from vegfire.gis.extra import require_extra
from vegfire.store.cells import linear_cells
from vegfire.store.result import StoredPath
from vegfire.store.vetting import printable

#: The keys of a path's record that hold those rows.
ROWS = "decisions", "by_zone"


def decision_rows(record: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Each decision with the means of the fields that follow from it."""
    pairs = zip(record.get("decisions", []), record.get("by_zone", []), strict=True)
    return [decided | means | decided for decided, means in pairs]


def geopackage(path: StoredPath) -> Iterator[bytes]:
    """A feature for each row."""
    require_extra("exporting a GeoPackage")
    from vegfire.gis.features import zone_features
    from vegfire.gis.projection import require_plain

    assert path.zones is not None
    land, cells = path.result.domain, linear_cells(path.result)
    if land.frame:
        require_plain(land.frame, path.result.folder / "mesh.npz")
    rows = [
        {printable(key): printable(x) if isinstance(x, str) else x for key, x in row.items()}
        for row in decision_rows(path.record)
    ]
    yield zone_features(land, path.zones, cells.points[cells.corners], rows)
