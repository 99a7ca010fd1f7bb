"""Pixels over a result's land, in the projection that it came in, and GeoTIFFs of them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pyproj
import rasterio
import shapely

from vegfire.arrays import Array
from vegfire.geometry.domain import Domain
from vegfire.gis import grids, projection

#: The pixels reach this many beyond the land.
MARGIN = 1
MOST_PIXELS = 16e6


class Pixels:
    """`axes` has their centres, with y falling. `points` has, in the model's coordinates, those that are `on_land`."""

    def __init__(self, land: Domain, step: float) -> None:
        assert land.frame is not None
        frame, shape = land.frame, grids.shape_of(land)
        self.crs, centre = frame.given_crs, np.array(shape.centroid.coords)
        rim = projection.from_model(frame, self.crs, shapely.get_coordinates(shape.segmentize(land.width / 100)))
        here, *beside = projection.from_model(frame, self.crs, centre + step * np.r_[[[0, 0]], np.eye(2)])
        if projection.is_geographic(self.crs):  # land across the date line stays in one piece
            rim[:, 0] = (rim[:, 0] - here[0] + 180) % 360 + here[0] - 180
        steps = np.linalg.norm(beside - here, axis=0)
        steps *= max(1, math.sqrt((np.ptp(rim, axis=0) / steps).prod() / MOST_PIXELS))
        self._steps = steps = np.array([float(f"{x:.2g}") for x in steps])
        low, high = np.floor(rim.min(0) / steps) - MARGIN, np.ceil(rim.max(0) / steps) + MARGIN
        x, y = ((np.arange(a, b) + 0.5) * size for a, b, size in zip(low, high, steps, strict=True))
        self.axes = x, y[::-1]
        points = projection.to_model(frame, self.crs, np.stack([x.ravel() for x in np.meshgrid(*self.axes)], -1))
        self.on_land = shapely.intersects_xy(shape, *points.T).reshape(len(y), len(x))
        self.points = points[self.on_land.ravel()]

    def conventions(self) -> tuple[dict[str, Any], list[dict[str, str]]]:
        """The attributes that the CF conventions give the projection, and its x and y."""
        if not self.crs:
            return {}, [{"axis": axis, "units": "m"} for axis in "XY"]
        system = pyproj.CRS(self.crs)
        return system.to_cf(), sorted(system.cs_to_cf(), key=lambda x: x["axis"])

    def geotiff(self, picture: Array, name: str, unit: str, **tags: object) -> bytes:
        (x, y), (dx, dy) = self.axes, self._steps
        place = rasterio.Affine(dx, 0, x[0] - dx / 2, 0, -dy, y[0] + dy / 2)
        layout = {"width": len(x), "height": len(y), "count": 1, "dtype": "float32", "nodata": np.nan}
        with rasterio.MemoryFile() as file:
            with file.open("GTiff", crs=self.crs or None, transform=place, compress="deflate", **layout) as raster:
                raster.write(picture.astype(np.float32), 1)
                raster.descriptions, raster.units = [name], [unit]
                raster.update_tags(**tags)
            return bytes(file.read())
