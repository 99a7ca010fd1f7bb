"""The land as a shape, and the regular grid over it onto which rasters and zones are brought."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from vegfire.arrays import Array
from vegfire.geometry.domain import Box, Domain
from vegfire.readers.survey import Survey

#: The grid's step is this share of the distance between nodes, unless it would have over `MOST_POINTS`.
STEP_SHARE = 0.35
MOST_POINTS = 4e6


def shape_of(land: Domain) -> Any:
    """As it was given, if that is known."""
    if land.frame is not None and land.frame.outline:
        return shapely.from_wkb(land.frame.outline)
    if isinstance(land, Box):
        return shapely.box(*np.outer([-0.5, 0.5], land.size).ravel())
    return shapely.build_area(shapely.multilinestrings(land.vertices[land.rim()]))


def grid_axes(shape: Any, spacing: float) -> tuple[Array, Array]:
    """For nodes this far apart."""
    low, high = np.reshape(shape.bounds, (2, 2))
    step = max(STEP_SHARE * spacing, math.sqrt((high - low).prod() / MOST_POINTS))
    x, y = (np.linspace(a, b, math.ceil((b - a) / step) + 1) for a, b in zip(low, high, strict=True))
    return x, y


def grid_points(axes: tuple[Array, Array]) -> Array:
    """With y fastest, as a survey has them."""
    return np.stack([x.ravel() for x in np.meshgrid(*axes, indexing="ij")], -1)


def as_survey(file: Path, name: str, axes: tuple[Array, Array], values: Array, crs: str) -> Survey:
    return Survey(file, (name,), grid_points(axes), values.reshape(-1, 1), axes, crs)


def filled(values: Array) -> tuple[Array, Array]:
    """With each NaN replaced by the nearest number; and how many cells away that is."""
    from scipy.ndimage import distance_transform_edt

    distances, nearest = distance_transform_edt(np.isnan(values), return_indices=True)
    return values[tuple(nearest)], distances
