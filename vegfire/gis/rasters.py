"""A map from a GeoTIFF or an ASCII grid: the window over the land, averaged to the mesh's resolution."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.features
import shapely

from vegfire.arrays import Array, Mask
from vegfire.errors import InputError
from vegfire.geometry.domain import Domain
from vegfire.geometry.frame import Frame
from vegfire.gis import grids, projection
from vegfire.gis.blocks import Blocks
from vegfire.gis.isolation import isolated
from vegfire.gis.pixels import is_alpha, read_pixels
from vegfire.readers import nodata
from vegfire.readers.references import Reference
from vegfire.readers.survey import Survey
from vegfire.readers.text import quoted

#: Pixels are averaged in blocks up to this share of the distance between nodes wide.
BLOCK_SHARE = 0.8
#: A pixel is the land's if its centre is this many pixels inside, which allows for rounding in a clipped raster.
INSIDE = 0.05
#: It must have data if its centre is this many pixels inside. Nearer the edge, tools differ in what they clip.
WELL_INSIDE = 0.55
#: With fewer of its own pixels than this, the land also takes all others that cover a part of it.
FEWEST_PIXELS = 25
#: If all pixels around the land have one value, and are so many as to ring a pixel, that is padding whatever it is.
PADDING_PIXELS = 8
#: No part of the land may be more blocks than this from data.
FARTHEST = 1.5
#: About so many pixels are read at once, to bound the memory.
PIXELS_AT_ONCE = 4_000_000
#: A window of more pixels would take minutes to read, and is refused.
MOST_PIXELS = 4e9
#: The land's sides are cut into pieces of this share of its width, since they bend in another projection.
PIECE = 0.01


def read_raster(reference: Reference, name: str, land: Domain, spacing: float) -> Survey:
    """As the field `name`, for nodes this far apart."""
    file, shape = reference.file, grids.shape_of(land)
    reference.require_readable()
    reference.require_options(("band",))
    with isolated(reference) as alone, warnings.catch_warnings(action="ignore"), _opened(alone.file) as raster:
        if raster.transform.is_identity or raster.transform.is_degenerate:
            raise InputError(f"{file}: it does not say where it lies; georeference it")
        crs = projection.crs_of(raster.crs and raster.crs.to_wkt(), land.frame.assumed_crs if land.frame else "", file)
        frame = projection.require_comparable(file, crs, land.frame)
        view = _View(file, raster, _band(reference, raster, name), frame, crs)
        axes = grids.grid_axes(shape, spacing)
        values = view.averaged(shape.segmentize(PIECE * land.width), spacing, grids.grid_points(axes))
    return grids.as_survey(file, name, axes, values, crs)


def _opened(file: Path) -> Any:
    if file.suffix == ".asc":
        return rasterio.open(file, driver="AAIGrid", DATATYPE="Float64")
    return rasterio.open(file, driver="GTiff")


def _band(reference: Reference, raster: Any, name: str) -> int:
    """One that is described by the field's name needs no choosing."""
    asked, file = reference.options.get("band"), reference.file
    bands = [k for k in raster.indexes if not is_alpha(raster, k)]
    named = [k for k in bands if (asked or name) in (raster.descriptions[k - 1], str(k))]
    if len(found := named or bands * (asked is None)) == 1:
        return int(found[0])
    listed = ", ".join(f"{k} ({x})" if (x := raster.descriptions[k - 1]) else str(k) for k in bands)
    cause = f"{len(bands)} bands" if asked is None else f"no band {quoted(asked)}"
    raise InputError(f'{file}: it has {cause}; choose one of {quoted(listed, 200)}, as in "{file.name}:band=1"')


class _View:
    """One band, seen from the model's coordinates. Positions in the raster are (column, row), in pixels."""

    def __init__(self, file: Path, raster: Any, band: int, frame: Frame, crs: str) -> None:
        self._file, self._raster, self._band, self._frame, self._crs = file, raster, band, frame, crs

    def averaged(self, shape: Any, spacing: float, points: Array) -> Array:
        """The values at these points: means over blocks of the land's pixels, and bilinear between those."""
        from scipy.ndimage import map_coordinates

        land = self._covered(shape)
        centre = np.array(shape.centroid.coords)
        steps = self._pixels(centre + spacing * np.eye(2)) - self._pixels(centre)
        block = np.maximum(1, BLOCK_SHARE * np.linalg.norm(steps, axis=0)).astype(int)
        low, high = np.reshape(land.bounds, (2, 2))
        first = np.floor(low).astype(int) - 2 * block
        counts = np.ceil((high - first) / block).astype(int) + 2
        if (counts * block).prod(dtype=float) > MOST_PIXELS:
            raise InputError(f"{self._file}: the land covers over {MOST_PIXELS:,.0f} of its pixels; resample it")
        rows, shapes = max(1, PIXELS_AT_ONCE // (counts[0] * block.prod())), _margins(land)
        strips = [
            self._strip(np.add(first, [0, k * block[1]]), block * [counts[0], min(rows, counts[1] - k)], block, shapes)
            for k in range(0, counts[1], rows)
        ]
        blocks = _of_land(*(Blocks.stacked(list(x)) for x in zip(*strips, strict=True)))
        if not blocks.count:
            raise InputError(f"{self._file}: it has no data over the land")
        rim = shapely.get_coordinates(land)
        distances = blocks.distances()[tuple(((rim - first) / block).astype(int).T[::-1])]
        if distances.max() > FARTHEST + 1 / block.min():
            raise self._gap(rim[distances.argmax()])
        places = np.nan_to_num((self._pixels(points) - first) / block - 0.5, posinf=0, neginf=0)
        values = map_coordinates(blocks.at_centres(), places.T[::-1], order=1, mode="nearest")
        return np.asarray(np.clip(values, blocks.least, blocks.greatest))

    def _pixels(self, points: Array) -> Array:
        return self._of_map(projection.from_model(self._frame, self._crs, points))

    def _of_map(self, places: Array) -> Array:
        if projection.is_geographic(self._crs):
            middle = (self._raster.bounds.left + self._raster.bounds.right) / 2
            places = np.c_[(places[:, 0] - middle + 180) % 360 + middle - 180, places[:, 1]]
        inverse = np.reshape(tuple(~self._raster.transform)[:6], (2, 3))
        with np.errstate(invalid="ignore"):
            return places @ inverse[:, :2].T + inverse[:, 2]

    def _covered(self, shape: Any) -> Any:
        """The land in pixels, which has to lie in the raster."""
        size, frame = np.array([self._raster.width, self._raster.height]), self._frame

        def holds(pixels: Array, slack: float = 1.0) -> np.ndarray:
            return np.asarray(((pixels >= -slack) & (pixels <= size + slack)).all(1))

        points = shapely.get_coordinates(shape)
        slack = min(1.0, 0.1 * float(np.ptp(np.nan_to_num(self._pixels(points), posinf=0), axis=0).max()))
        if (inside := holds(self._pixels(points), slack)).all():
            return shapely.transform(shape, self._pixels)
        given, there = (projection.from_model(frame, x, points) for x in (frame.given_crs, self._crs))
        swapped = projection.moved(given[:, ::-1], frame.given_crs, self._crs), there[:, ::-1]
        if not inside.any() and any(holds(self._of_map(x)).all() for x in swapped):
            raise InputError(f"{self._file}: it misses the land; the axes seem swapped, in it or in the land's file")
        spans = (np.reshape(self._raster.bounds, (2, 2)), np.array([there.min(0), there.max(0)]))
        own, wanted = (
            "x from {:.8g} to {:.8g} and y from {:.8g} to {:.8g}".format(*np.sort(x.T).ravel()) for x in spans
        )
        raise InputError(
            f"{self._file}: it misses {'a part of ' * bool(inside.any())}the land: it has {own}, but the land {wanted}"
        )

    def _strip(self, corner: np.ndarray, size: np.ndarray, block: np.ndarray, shapes: list[Any]) -> list[Blocks]:
        """Of so many pixels from this corner on: the land's own, the others that it touches, and all that lie
        outside."""
        touched, inside, well_inside, near = (_burnt(x, corner, size, all_touched=x is shapes[0]) for x in shapes)
        parts = [read_pixels(self._raster, self._band, corner, x) for x in (inside, touched & ~inside, ~near)]
        for row, column in np.argwhere(np.isnan(parts[0]) & well_inside)[:1]:
            raise self._gap(corner + np.array([column, row]) + 0.5)
        return [Blocks.of(x, block) for x in parts]

    def _gap(self, pixel: Array) -> InputError:
        x, y = np.reshape(tuple(self._raster.transform)[:6], (2, 3)) @ [*pixel, 1]
        where = f"({x:.8g}, {y:.8g}), in row {math.floor(pixel[1]) + 1} and column {math.floor(pixel[0]) + 1}"
        return InputError(f"{self._file}: it has a gap in the land: there is no data at {where}; fill it in your GIS")


def _margins(land: Any) -> list[Any]:
    """The land less a hair, so that it touches no pixel along an edge alone; less the two other margins; and with
    the first of those added."""
    hair = min(INSIDE, 1e-3 * land.area / land.length)
    return [land.buffer(-x) for x in (hair, INSIDE, WELL_INSIDE, -INSIDE)]


def _burnt(shape: Any, corner: np.ndarray, size: np.ndarray, all_touched: bool) -> Mask:
    if shape.is_empty:
        return np.zeros(size[::-1], bool)
    place = rasterio.Affine.translation(*corner)
    return np.asarray(rasterio.features.geometry_mask([shape], tuple(size[::-1]), place, all_touched, invert=True))


def _of_land(own: Blocks, rim: Blocks, outside: Blocks) -> Blocks:
    """A pixel on the rim, with its centre outside, counts only where the land has none of its own nearby. Even then it
    does not if the raster has been clipped, and padded with some number."""
    if not own.count:
        return rim
    is_odd = nodata.is_padding(outside.least, outside.count, own.least, own.greatest)
    if outside.least == outside.greatest and (is_odd or outside.count >= PADDING_PIXELS):
        return own
    return own.plus(rim, own.distances() > (0 if own.count < FEWEST_PIXELS else FARTHEST))
