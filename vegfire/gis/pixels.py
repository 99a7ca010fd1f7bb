"""The values of one band of a raster, with NaN wherever it has no data."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import rasterio
from rasterio.windows import Window

from vegfire.arrays import Array, Mask
from vegfire.readers import nodata


def is_alpha(raster: Any, band: int) -> bool:
    return bool(raster.colorinterp[band - 1] == rasterio.enums.ColorInterp.alpha)


def read_pixels(raster: Any, band: int, corner: np.ndarray, wanted: Mask) -> Array:
    """Those that are `wanted`, of the window from the (column, row) `corner` on. It may reach beyond the raster."""
    values = np.full(wanted.shape, np.nan)
    low, high = np.maximum(corner, 0), np.minimum(corner + wanted.shape[::-1], [raster.width, raster.height])
    if (high > low).all():
        (left, top), (right, bottom) = low - corner, high - corner
        values[top:bottom, left:right] = _masked(raster, band, Window(*low, *(high - low)))
    values[~wanted] = np.nan
    scale, offset, stated = raster.scales[band - 1], raster.offsets[band - 1], raster.nodatavals[band - 1]
    is_code = nodata.missing(values.ravel()).reshape(values.shape)
    if stated is not None and not math.isnan(stated):
        # Beside a code of the file's own, a large number may be a prohibitive cost, and any may be a packed value.
        is_code &= (values < 0) & (scale == 1 and offset == 0)
    values[is_code] = np.nan
    return np.asarray(values * scale + offset)


def _masked(raster: Any, band: int, window: Window) -> Array:
    """GDAL applies only one of a mask, a no-data value and an alpha band, and no alpha of floats. Here all count."""
    stored = raster.read(band, window=window)
    has_data = (raster.read_masks(band, window=window) > 0) & np.isfinite(stored)
    if (stated := raster.nodatavals[band - 1]) is not None:
        has_data &= stored != stated
    for alpha in (k for k in raster.indexes if is_alpha(raster, k)):
        has_data &= raster.read(alpha, window=window) > 0
    return np.where(has_data, stored.astype(float), np.nan)
