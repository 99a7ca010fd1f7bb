"""The features of one layer of a GeoJSON, GeoPackage, Shapefile or KML file, which may be zipped."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Collection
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
from vegfire.readers.formula import NUMBER
from vegfire.readers.references import VECTORS, Reference
from vegfire.readers.text import nearest, quoted

_POLYGON, _LINES = shapely.GeometryType.POLYGON, (shapely.GeometryType.LINESTRING, shapely.GeometryType.LINEARRING)
#: A line counts as closed if its ends are this share of its length apart, as those of a GPS track are.
NEARLY_CLOSED = 0.01
#: A message lists so many characters of a file's columns or values.
LISTED = 300


@dataclass(frozen=True, eq=False)
class Features:
    """Each of the `shapes` is a single point, line or polygon, and each column of `attributes` has an entry for it."""

    file: Path
    crs: str
    shapes: np.ndarray
    attributes: dict[str, np.ndarray]
    #: The ends of the lines that have been closed to make polygons.
    loose_ends: tuple[Any, ...] = ()

    def polygons(self) -> Features:
        """A closed line counts as one if there are no others. They need not be valid."""
        kinds = shapely.get_type_id(self.shapes)
        if _POLYGON in kinds:
            return self.chosen(kinds == _POLYGON)
        lines = self.chosen(np.isin(kinds, _LINES) & (shapely.get_num_points(self.shapes) > 3))
        ends = shapely.get_point(lines.shapes, -1)
        gaps = shapely.distance(shapely.get_point(lines.shapes, 0), ends)
        if not (is_ring := gaps <= NEARLY_CLOSED * shapely.length(lines.shapes)).any():
            raise InputError(f"{self.file}: it holds no polygon, and no closed line")
        shapes = np.array([shapely.Polygon(x.coords) for x in lines.shapes[is_ring]], object)
        return replace(lines.chosen(is_ring), shapes=shapes, loose_ends=tuple(ends[is_ring & (gaps > 0)]))

    def require_plausible(self) -> None:
        if self.crs:
            projection.require_plausible(self.file, self.crs, shapely.get_coordinates(self.shapes))

    def lines(self) -> Features:
        if not len((found := self.chosen(np.isin(shapely.get_type_id(self.shapes), _LINES))).shapes):
            raise InputError(f"{self.file}: it holds no line")
        return found

    def in_model(self, frame: Frame) -> np.ndarray:
        """Their edges are straight in the file's own system."""
        longest, shapes = projection.longest_piece(frame, self.crs, shapely.total_bounds(self.shapes)), self.shapes
        if longest < shapely.length(shapes).max():
            shapes = shapely.segmentize(shapes, longest)
        return shapely.transform(shapes, partial(projection.to_model, frame, self.crs))

    def column(self, *names: str) -> np.ndarray | None:
        """The first of these attributes that it has. Letter case matters only where it tells two apart."""
        filled = {name: x for name, x in self.attributes.items() if any(map(is_given, x.tolist()))}
        alike = (x for name in names for x in (name, *filled) if x in filled and x.casefold() == name.casefold())
        return next((filled[x] for x in alike), None)

    def listing(self) -> str:
        """Its attributes, for a message."""
        names = [name for name, x in self.attributes.items() if any(map(is_given, x.tolist()))]
        return f"its attributes are {quoted(', '.join(names), LISTED)}" if names else "it has no attributes"

    def with_value(self, name: str, wanted: str, options: Collection[str]) -> Features:
        """Those with this value of an attribute. `options` are what else the name might have meant."""
        if (column := self.column(name)) is None:
            raise InputError(
                f"{self.file}: it has no option or attribute {quoted(name)}; the options are {', '.join(options)}, and "
                + self.listing()
            )
        texts, number = np.array([as_text(x) for x in column.tolist()], object), as_number(wanted)
        folded = np.array([x.casefold() for x in texts], object)
        for matches in (texts == wanted, folded == wanted.casefold(), np.array(list(map(as_number, texts))) == number):
            if matches.any():
                return self.chosen(matches)
        values = list(dict.fromkeys(filter(None, texts)))
        hint = f"did you mean {quoted(near)}? " if (near := nearest(wanted, values)) else ""
        listed = quoted(", ".join(values), LISTED)
        raise InputError(f"{self.file}: nothing in it has the {name} {quoted(wanted)}; {hint}there is {listed}")

    def crossing(self, place: Any) -> InputError:
        """`place` is in the file's own system."""
        return InputError(
            f"{self.file}: a polygon crosses itself near ({place.x:.8g}, {place.y:.8g}); mend it in your GIS"
        )

    def chosen(self, which: np.ndarray) -> Features:
        return replace(
            self, shapes=self.shapes[which], attributes={name: x[which] for name, x in self.attributes.items()}
        )


def is_given(value: Any) -> bool:
    return bool(as_text(value))


def as_text(value: Any) -> str:
    """An attribute's value; empty if it has none."""
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return ""
    return f"{value:.15g}" if isinstance(value, float) else str(value).strip()


def as_number(value: Any) -> float:
    """An attribute's value, which KML and many other files hold as text; NaN if it is no number."""
    if isinstance(value, int | float):
        return float(value)
    return float(text) if re.fullmatch(rf"[+-]?{NUMBER}", text := as_text(value)) else math.nan


def read_features(reference: Reference, assumed_crs: str, options: Collection[str]) -> Features:
    """Any but these `options` names an attribute, and the value that a feature must have. GeoJSON that names no system
    is in degrees, unless its numbers cannot be and a system is `assumed`."""
    file = reference.file
    with isolated(reference) as alone, warnings.catch_warnings(action="ignore"):
        if reference.suffix not in VECTORS:
            raise InputError(f"{file}: shapes are needed here, and not a raster")
        layers = [name for name, kind in pyogrio.list_layers(alone.file) if kind is not None]
        meta, _, blobs, columns = pyogrio.raw.read(alone.file, _layer(replace(alone, file=file), layers), force_2d=True)
        shapes: Any = shapely.from_wkb(blobs, on_invalid="fix")
    rows = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) > _POLYGON).any():
        shapes, index = shapely.get_parts(shapes, return_index=True)
        rows = rows[index]
    is_there = ~(shapely.is_missing(shapes) | shapely.is_empty(shapes))
    points, crs = shapely.get_coordinates(shapes), projection.crs_of(meta["crs"], assumed_crs, file)
    if not len(points) or not np.isfinite(points).all():
        raise InputError(f"{file}: it holds no shapes with finite coordinates")
    if assumed_crs and _is_default(crs, points):
        crs = assumed_crs
    if crs and alone.suffix in ("geojson", "json") and not assumed_crs and _is_default(crs, points):
        raise projection.unknown(file, f"GeoJSON is in degrees, but it has the coordinate {abs(points).max():.8g}")
    attributes = {str(name): x[rows[is_there]] for name, x in zip(meta["fields"], columns, strict=True)}
    features = Features(file, crs, shapes[is_there], attributes)
    for name in (x for x in reference.options if x not in options):
        features = features.with_value(name, reference.options[name], options)
    return features


def _is_default(crs: str, points: np.ndarray) -> bool:
    return projection.is_geographic(crs) and bool(abs(points).max() > 360)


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
