"""Zones as the features of a GeoPackage, in the projection that the land came in."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio.raw
import shapely

from vegfire.arrays import Array
from vegfire.geometry.domain import Domain
from vegfire.geometry.zones import Zones
from vegfire.gis import projection

LAYER = "decisions"


def zone_features(land: Domain, zones: Zones, cells: Array, rows: Sequence[Mapping[str, Any]]) -> bytes:
    """The rows run through the zones again and again. The land has these `cells` (cells, corners, 2)."""
    shapes = [shapely.MultiPolygon([x for x in shapely.get_parts(shape) if x.area]) for shape in _shapes(zones, cells)]
    crs = land.frame.given_crs if land.frame else ""
    if land.frame:
        shapes = shapely.transform(shapes, partial(projection.from_model, land.frame, crs))
    geometry = np.resize(shapely.to_wkb(shapes), len(rows))
    names = list(dict.fromkeys(name for row in rows for name in row))
    columns = [[row.get(name) for row in rows] for name in names]
    arrays = [np.array(x, object if any(isinstance(y, str) for y in x) else float) for x in columns]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        file, layout = Path(folder, f"{LAYER}.gpkg"), {"geometry_type": "MultiPolygon", "crs": crs or None}
        pyogrio.raw.write(file, geometry, arrays, _distinct(names), driver="GPKG", layer=LAYER, **layout)
        return file.read_bytes()


def _shapes(zones: Zones, cells: Array) -> list[Any]:
    """A zone without a polygon is made of the cells whose centres it holds."""
    pieces, labels = shapely.convex_hull(shapely.multipoints(cells)), zones.labels(cells.mean(1))
    if not zones.polygons:
        return [shapely.union_all(pieces[labels == k]) for k in range(len(zones.names))]
    whole, given = shapely.union_all(pieces), shapely.from_wkb(list(zones.polygons))
    return [*shapely.intersection(given, whole), whole - shapely.union_all(given)][: len(zones.names)]


def _distinct(names: Sequence[str]) -> list[str]:
    """A GeoPackage has two columns of its own, and does not tell capitals from small letters."""
    taken, columns = {"fid", "geom"}, []
    for name in names:
        column = name
        while column.lower() in taken:
            column += "_"
        taken.add(column.lower())
        columns.append(column)
    return columns
