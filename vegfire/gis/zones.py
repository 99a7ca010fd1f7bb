"""Reading zones from polygons: with their names, or as a map with a value for each and one for the rest of the land."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import rasterio
import rasterio.features
import shapely

from vegfire.arrays import Array
from vegfire.errors import InputError
from vegfire.geometry.domain import Domain
from vegfire.geometry.frame import Frame
from vegfire.geometry.zones import ZonedMap
from vegfire.gis import grids, projection, repairs
from vegfire.gis.polygons import REST, PolygonZones
from vegfire.gis.vectors import Features, as_number, as_text, read_features
from vegfire.parallel import warn
from vegfire.readers import nodata
from vegfire.readers.references import Reference
from vegfire.readers.survey import Survey
from vegfire.readers.text import quoted

#: Without a value `outside`, slivers between the zones may leave this share of the land uncovered.
SLIVERS = 2e-3
#: The map is averaged over this many steps of its grid, which is about the distance between nodes.
AVERAGED_STEPS = 3
#: Zones are clipped this share of the land's width beyond it.
MARGIN = 0.02
#: A point of the grid is the land's if it lies this share of a step inside.
INSIDE = 0.25
_OPTIONS = ("inside", "outside", "attribute", "layer")


def read_zones(reference: Reference, name: str, land: Domain, spacing: float) -> Survey:
    """Where zones overlap, the later one counts."""
    from scipy.ndimage import uniform_filter

    file, shape, (features, zones) = reference.file, grids.shape_of(land), _on_land(reference, land, _OPTIONS)
    values = _values(reference, features, name)
    outside, covered = (
        reference.number("outside", math.nan),
        shapely.union_all(zones).intersection(shape).area / shape.area,
    )
    if math.isnan(outside) and covered < 1 - SLIVERS:
        example = Reference.text(file.name, reference.options | {"outside": "1"})
        raise InputError(
            f'{file}: its polygons cover {covered:.1%} of the land; give the rest a value, as in "{example}"'
        )
    x, y = axes = grids.grid_axes(shape, spacing)
    dx, dy = x[1] - x[0], y[1] - y[0]
    place = rasterio.Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2)
    burn = partial(rasterio.features.rasterize, out_shape=(len(y), len(x)), fill=np.nan, transform=place, dtype=float)
    burnt, inner = burn(zip(zones, values, strict=True)), shape.buffer(-INSIDE * min(dx, dy))
    is_land = burn([(shape if inner.is_empty else inner, 1)]) == 1
    if np.isnan(burnt[is_land]).all():
        raise InputError(f"{file}: its polygons are too small for the mesh to see")
    burnt = grids.filled(np.where(is_land, np.nan_to_num(burnt, nan=outside), np.nan))[0]
    smooth = np.clip(uniform_filter(burnt, AVERAGED_STEPS, mode="nearest"), burnt.min(), burnt.max())
    survey = grids.as_survey(file, name, axes, np.ascontiguousarray(smooth.T), features.crs)
    names, has_rest = [f"{x:.17g}" for x in values], not math.isnan(outside) and covered < 1 - SLIVERS
    sharp = PolygonZones.of(names, zones, has_rest)
    return replace(survey, zoned=ZonedMap(sharp, np.array([outside if x == REST else float(x) for x in sharp.names])))


def read_named_zones(reference: Reference, land: Domain) -> PolygonZones:
    """Polygons with the same name are one zone. Land that is in none is one more."""
    file, shape, asked = reference.file, grids.shape_of(land), reference.options.get("attribute")
    features, polygons = _on_land(reference, land, ("attribute", "layer"))
    column = features.column(asked or "name")
    if column is None or not all(names := [as_text(x) for x in column.tolist()]):
        raise InputError(
            f"{file}: every zone needs a name, in an attribute called {asked or 'name'}; {features.listing()}. Choose "
            f'another as in "{file.name}:attribute=..."'
        )
    if REST in names:
        raise InputError(f"{file}: no zone may be named {quoted(REST)}, which is for the land in none")
    covered = shapely.union_all(polygons).intersection(shape).area / shape.area
    zones = PolygonZones.of(names, shapely.intersection(polygons, shape), covered < 1 - SLIVERS)
    if (overlap := shapely.area(shapely.intersection(polygons, shape)).sum() / shape.area - covered) > SLIVERS:
        warn(f"{file.name}: its zones overlap on {overlap:.1%} of the land, where the later one counts")
    if REST in zones.names:
        warn(f"{file.name}: its zones cover {covered:.1%} of the land; the rest is one more, named {quoted(REST)}")
    return zones


def _on_land(reference: Reference, land: Domain, options: Collection[str]) -> tuple[Features, np.ndarray]:
    """The polygons that reach the land, and their shapes in the model's coordinates."""
    shape = grids.shape_of(land)
    everywhere = read_features(reference, land.frame.assumed_crs if land.frame else "", options).polygons()
    frame = projection.require_comparable(reference.file, everywhere.crs, land.frame)
    features = _clipped(everywhere, frame, shape)
    zones = shapely.make_valid(features.in_model(frame)) if len(features.shapes) else features.shapes
    is_on_land = shapely.area(shapely.intersection(zones, shape)) > 0
    if not is_on_land.any():
        everywhere.require_plausible()
        raise InputError(f"{reference.file}: its polygons miss the land")
    return features.chosen(is_on_land), zones[is_on_land]


def _clipped(features: Features, frame: Frame, land: Any) -> Features:
    """To a window around the land, in their own system: farther off, the land's projection may make no sense."""
    width = float(np.ptp(np.reshape(land.bounds, (2, 2)), axis=0).max())
    around = land.envelope.buffer(MARGIN * width).segmentize(MARGIN * width)
    rim = projection.from_model(frame, features.crs, shapely.get_coordinates(around))
    if not np.isfinite(rim).all():
        return features.chosen(np.zeros(0, int))
    turns = [0]
    if projection.is_geographic(features.crs):  # longitudes may run up to 180 or 360, and the land lie across either
        rim[:, 0], turns = np.unwrap(rim[:, 0], period=360), [-360, 0, 360]
    tree, pieces = shapely.STRtree(features.shapes), {}
    for shift in np.outer(turns, [1, 0]):
        window = shapely.box(*rim.min(0) + shift, *rim.max(0) + shift)
        for row in tree.query(window).tolist():
            piece = _valid(features, features.shapes[row], window).intersection(window)
            pieces[row, shift[0]] = shapely.transform(piece, partial(np.add, -shift))
    keys = sorted(key for key, x in pieces.items() if x.area)
    rows = np.array([row for row, _ in keys], int)
    return replace(features.chosen(rows), shapes=np.array([pieces[key] for key in keys], object))


def _valid(features: Features, polygon: Any, window: Any) -> Any:
    """A polygon may cross itself far from the land, or in a tiny loop."""
    if polygon.is_valid:
        return polygon
    main, lobes = repairs.untangled(polygon)
    for lobe, place in lobes:
        if window.intersects(place) and lobe.area > repairs.SLIP_SHARE * min(main.area, window.area):
            raise features.crossing(place)
    return shapely.union_all([main, *(lobe for lobe, _ in lobes)])


def _values(reference: Reference, features: Features, name: str) -> Array:
    file, asked = reference.file, reference.options.get("attribute")
    if "inside" in reference.options:
        if asked is not None:
            raise InputError(f"{file}: give a value inside, or an attribute, but not both")
        return np.full(len(features.shapes), reference.number("inside", math.nan))
    if (column := features.column(name, "value") if asked is None else features.column(asked)) is None:
        raise InputError(
            f"{file}: its polygons on the land have no attribute {quoted(asked or name)}; {features.listing()}. Choose "
            f'one, as in "{file.name}:attribute=...", or write "{file.name}:inside=0,outside=1"'
        )
    values = np.array([as_number(x) for x in column.tolist()])
    for bad in column[~np.isfinite(values) | nodata.missing(values) & (values < 0)].tolist():
        found = quoted(as_text(bad)) if as_text(bad) else "none"
        raise InputError(f"{file}: every polygon on the land needs a number for {name}, but one has {found}")
    return values
