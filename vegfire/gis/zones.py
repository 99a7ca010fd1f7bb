"""A map from polygons: a value for each zone, and one for the rest of the land."""

from __future__ import annotations

import math

import numpy as np
import rasterio
import rasterio.features
import shapely

from vegfire.errors import InputError
from vegfire.geometry.domain import Domain
from vegfire.gis import grids, projection
from vegfire.gis.vectors import Features, read_features
from vegfire.readers.references import Reference
from vegfire.readers.survey import Survey
from vegfire.readers.text import quoted

#: Without a value `outside`, slivers between the zones may leave this share of the land uncovered.
SLIVERS = 2e-3
#: The map is averaged over this many steps of its grid, which is about the distance between nodes.
AVERAGED_STEPS = 3


def read_zones(reference: Reference, name: str, land: Domain, spacing: float) -> Survey:
    """Where zones overlap, the later one counts."""
    from scipy.ndimage import uniform_filter

    file, shape = reference.file, grids.shape_of(land)
    reference.require_options(("inside", "outside", "attribute", "layer"))
    features = read_features(reference, land.frame.assumed_crs if land.frame else "").polygons()
    zones = shapely.make_valid(features.in_model(projection.require_comparable(file, features.crs, land.frame)))
    values, outside = _values(reference, features, name), _number(reference, "outside")
    covered = shapely.union_all(zones).intersection(shape).area / shape.area
    if not covered:
        raise InputError(f"{file}: its polygons miss the land")
    if math.isnan(outside) and covered < 1 - SLIVERS:
        example = Reference.text(file.name, reference.options | {"outside": "1"})
        raise InputError(
            f'{file}: its polygons cover {covered:.1%} of the land; give the rest a value, as in "{example}"'
        )
    x, y = axes = grids.grid_axes(shape, spacing)
    dx, dy = x[1] - x[0], y[1] - y[0]
    place = rasterio.Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2)
    burnt = rasterio.features.rasterize(
        zip(zones, values, strict=True), (len(y), len(x)), fill=np.nan, transform=place, dtype=float
    )
    if np.isnan(burnt).all():
        raise InputError(f"{file}: its polygons are too small for the mesh to see")
    burnt = grids.filled(burnt)[0] if math.isnan(outside) else np.nan_to_num(burnt, nan=outside)
    smooth = np.clip(uniform_filter(burnt, AVERAGED_STEPS, mode="nearest"), burnt.min(), burnt.max())
    return grids.as_survey(file, name, axes, np.ascontiguousarray(smooth.T), features.crs)


def _values(reference: Reference, features: Features, name: str) -> np.ndarray:
    if "inside" in reference.options:
        if "attribute" in reference.options:
            raise InputError(f"{reference.file}: give a value inside, or an attribute, but not both")
        return np.full(len(features.shapes), _number(reference, "inside"))
    column = features.column(reference.options.get("attribute"), (name, "value"), "iuf")
    if column is None or not np.isfinite(column).all():
        example = f"{reference.file.name}:inside=0,outside=1"
        raise InputError(f'{reference.file}: every polygon needs a number in an attribute {name}; or write "{example}"')
    return column.astype(float)


def _number(reference: Reference, option: str) -> float:
    """NaN if it is not given."""
    try:
        if math.isfinite(value := float(reference.options.get(option, "nan"))) or option not in reference.options:
            return value
    except ValueError:
        pass
    raise InputError(f"{reference.file}: {option} must be a finite number, not {quoted(reference.options[option])}")
