"""The features of one layer of a GeoJSON, GeoPackage, Shapefile or KML file."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyogrio
import pyogrio.raw
import shapely

from vegfire.errors import InputError
from vegfire.geometry.frame import Frame
from vegfire.gis import projection
from vegfire.gis.isolation import isolated
from vegfire.readers.references import VECTORS, Reference
from vegfire.readers.text import quoted

_POLYGON, _LINES = shapely.GeometryType.POLYGON, (shapely.GeometryType.LINESTRING, shapely.GeometryType.LINEARRING)


@dataclass(frozen=True, eq=False)
class Features:
    """Each of the `shapes` is a single point, line or polygon, and each column of `attributes` has an entry for it."""

    file: Path
    crs: str
    shapes: np.ndarray
    attributes: dict[str, np.ndarray]

    def polygons(self) -> Features:
        """A closed line, such as a GPS track, counts as one if there are no others. All must be valid."""
        kinds, found = shapely.get_type_id(self.shapes), self
        if _POLYGON not in kinds:
            found = self._chosen(np.isin(kinds, _LINES) & shapely.is_closed(self.shapes))
            found = replace(found, shapes=np.array([shapely.Polygon(x.coords) for x in found.shapes], object))
        if not len((found := found._chosen(shapely.get_type_id(found.shapes) == _POLYGON)).shapes):  # noqa: SLF001
            raise InputError(f"{self.file}: it holds no polygon, and no closed line")
        for shape in found.shapes[~shapely.is_valid(found.shapes)]:
            reason, _, place = shapely.is_valid_reason(shape).rstrip("]").partition("[")
            cause = "crosses itself" if "intersection" in reason.lower() else f"is not valid ({reason.lower()})"
            raise InputError(f"{self.file}: a polygon {cause} near ({place.replace(' ', ', ')}); mend it in your GIS")
        return found

    def lines(self) -> Features:
        if not len((found := self._chosen(np.isin(shapely.get_type_id(self.shapes), _LINES))).shapes):
            raise InputError(f"{self.file}: it holds no line")
        return found

    def in_model(self, frame: Frame) -> np.ndarray:
        return shapely.transform(self.shapes, partial(projection.to_model, frame, self.crs))

    def column(self, asked: str | None, usual: tuple[str, ...], kinds: str) -> np.ndarray | None:
        """The attribute that was `asked` for; or one with a `usual` name; or the only one of these NumPy `kinds`."""
        fit = {name.casefold(): x for name, x in self.attributes.items() if x.dtype.kind in kinds and _is_filled(x)}
        if asked is not None:
            if asked.casefold() not in fit:
                raise InputError(
                    f"{self.file}: it has no such attribute {quoted(asked)}; it has {', '.join(fit) or 'none'}"
                )
            return fit[asked.casefold()]
        others = [
            name
            for name in fit
            if not re.fullmatch(r"(f|o|object)?id|shape_\w+|area|tessellate|extrude|visibility", name)
        ]
        names = [name.casefold() for name in usual if name.casefold() in fit] or others * (len(others) == 1)
        return fit[names[0]] if names else None

    def _chosen(self, which: np.ndarray) -> Features:
        return replace(
            self, shapes=self.shapes[which], attributes={name: x[which] for name, x in self.attributes.items()}
        )


def _is_filled(column: np.ndarray) -> bool:
    return any(x not in (None, "") and x == x for x in column.tolist())


def read_features(reference: Reference, assumed_crs: str) -> Features:
    """GeoJSON that names no system is in degrees, unless its numbers cannot be and a system is `assumed`."""
    file = reference.file
    with isolated(reference) as alone, warnings.catch_warnings(action="ignore"):
        if reference.suffix not in VECTORS:
            raise InputError(f"{file}: shapes are needed here, and not a raster")
        layers = [name for name, kind in pyogrio.list_layers(alone) if kind is not None]
        meta, _, blobs, columns = pyogrio.raw.read(alone, _layer(reference, layers), force_2d=True)
        shapes: Any = shapely.from_wkb(blobs, on_invalid="fix")
    rows = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) > _POLYGON).any():
        shapes, index = shapely.get_parts(shapes, return_index=True)
        rows = rows[index]
    is_there = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    points, crs = shapely.get_coordinates(shapes), projection.crs_of(meta["crs"], assumed_crs, file)
    if not len(points) or not np.isfinite(points).all():
        raise InputError(f"{file}: it holds no shapes with finite coordinates")
    if assumed_crs and projection.is_geographic(crs) and abs(points).max() > 360:
        crs = assumed_crs
    if crs and reference.suffix in ("geojson", "json") and not assumed_crs and _is_default(crs, points):
        raise projection.unknown(file, f"GeoJSON is in degrees, but it has the coordinate {abs(points).max():.8g}")
    if crs:
        projection.require_plausible(file, crs, points)
    attributes = {str(name): x[rows[is_there]] for name, x in zip(meta["fields"], columns, strict=True)}
    return Features(file, crs, shapes[is_there], attributes)


def _is_default(crs: str, points: np.ndarray) -> bool:
    return projection.is_geographic(crs) and abs(points).max() > 360


def _layer(reference: Reference, layers: list[str]) -> str:
    asked, file = reference.options.get("layer"), reference.file
    if len(layers) == 1 and (asked is None or reference.suffix not in ("gpkg", "kml")):
        if asked not in (None, file.stem):
            raise InputError(f"{file}: it has no layer {quoted(asked or '')}; such a file has only one")
        return layers[0]
    if asked in layers:
        return str(asked)
    if not layers:
        raise InputError(f"{file}: it holds no shapes")
    cause = f"{len(layers)} layers" if asked is None else f"no layer {quoted(asked)}"
    raise InputError(
        f'{file}: it has {cause}; choose one of {quoted(", ".join(layers), 300)}, as in "{file.name}:layer={layers[0]}"'
    )
