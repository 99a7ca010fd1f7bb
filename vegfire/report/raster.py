"""Fields resampled to evenly spaced pixels, so that a picture costs the same on any mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array
from vegfire.geometry.domain import Box, Domain
from vegfire.geometry.map_axes import MapAxes
from vegfire.store.cells import Cells, linear_cells
from vegfire.store.result import Result

_RASTERS: WeakKeyDictionary[Result, dict[int, Raster]] = WeakKeyDictionary()
_CELLS: WeakKeyDictionary[Result, Cells] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class Raster:
    """`axes` are the samples' x, and y in 2D, and `extent` is (left, right) or (left, right, bottom, top)."""

    axes: list[Array]
    extent: tuple[float, ...]
    matrix: sp.csr_array
    #: Of the two axes. Where those are in metres, the model's point `corner` is at 0, and its length is `unit`.
    labels: tuple[str, str] = ("x", "y")
    corner: Array | float = 0.0
    unit: float = 1.0

    @property
    def aspect(self) -> float:
        """Height over width."""
        return (self.extent[3] - self.extent[2]) / (self.extent[1] - self.extent[0])

    def placed(self, points: Array) -> Array:
        return (points - self.corner) * self.unit

    def in_metres(self, land: Domain) -> Raster:
        """From the land's south-western corner, if it has a unit."""
        if land.frame is None or (on_map := MapAxes.of(land)) is None:
            return self
        corner, unit, name = on_map.corner, on_map.scale, on_map.unit
        axes = [(x - low) * unit for x, low in zip(self.axes, corner, strict=True)]
        extent = tuple(((np.reshape(self.extent, (-1, 2)) - corner[:, None]) * unit).ravel().tolist())
        titles = ("east", "north") if land.frame.crs else ("x", "y")
        return replace(
            self,
            axes=axes,
            extent=extent,
            labels=(f"{titles[0]} ({name})", f"{titles[1]} ({name})"),
            corner=corner,
            unit=unit,
        )

    def __call__(self, field: Array) -> Array:
        """An array (x,) or (y, x), with NaN off the land. It keeps to the range of the nodal values, so that a control
        on its bound is not shown beyond it."""
        values = np.clip(self.matrix @ field, field.min(), field.max())
        values[(np.diff(self.matrix.indptr) == 0) | ~np.isfinite(values)] = np.nan
        return values.reshape([len(x) for x in self.axes[::-1]])


def dimension(result: Result) -> int:
    """0 without space."""
    return result.domain.dimension * result.domain.has_space


def raster(result: Result, pixels: int | None = None) -> Raster:
    """About `pixels` samples in all; by default, enough for a printed panel."""
    if pixels is None:
        count = len(result.points)
        smooth = isinstance(result.domain, Box)
        pixels = min(max(4 * count, 241), 1201) if dimension(result) == 1 else 40_000 if smooth else 120_000
        pixels = min(max(pixels, 2 * count), 200_000) if dimension(result) == 2 else pixels
    known = _RASTERS.setdefault(result, {})
    if pixels not in known:
        known[pixels] = _build(result, pixels).in_metres(result.domain)
    return known[pixels]


def over_land(land: Domain, pixels: int = 60_000) -> tuple[Raster, Array]:
    """For fields that are given at the samples on the land themselves; and those samples."""
    ends = np.outer([-0.5, 0.5], land.size) if isinstance(land, Box) else land.vertices
    low, size = ends.min(0), np.ptp(ends, axis=0)
    counts = np.clip(size * (pixels / size.prod()) ** (1 / len(size)), 8, 1000).astype(int)
    axes = [a + (np.arange(n) + 0.5) * length / n for a, length, n in zip(low, size, counts, strict=True)]
    points = np.stack([x.ravel() for x in np.meshgrid(*axes)], -1)
    matrix = sp.eye_array(len(points), format="csr")[:, inside := np.flatnonzero(land.contains(points))]
    return Raster(axes, tuple(np.c_[low, low + size].ravel().tolist()), matrix).in_metres(land), points[inside]


def _build(result: Result, pixels: int) -> Raster:
    domain = result.domain
    if isinstance(domain, Box):
        high = np.array(domain.size) / 2
        low = -high
    else:
        low, high = result.points.min(0), result.points.max(0)
    extent, size = tuple(np.c_[low, high].ravel().tolist()), high - low
    if len(size) == 1:
        x = np.linspace(low[0], high[0], pixels)
        return Raster([x], extent, result.nodes.interpolation(x[:, None]))
    counts = np.clip(size * np.sqrt(pixels / size.prod()), 8, pixels // 8).astype(int)
    axes = [a + (np.arange(n) + 0.5) * length / n for a, length, n in zip(low, size, counts, strict=True)]
    if isinstance(domain, Box):
        return Raster(axes, extent, domain.nodes.interpolation(np.stack([x.ravel() for x in np.meshgrid(*axes)], -1)))
    if result not in _CELLS:
        _CELLS[result] = linear_cells(result)
    cells = _CELLS[result]
    return Raster(axes, extent, _scan((cells.points - low) * counts / size - 0.5, cells.corners, counts))


def _scan(points: Array, corners: Any, counts: Any) -> sp.csr_array:
    """Linear interpolation to the whole-number positions that lie in a cell; the other rows stay empty."""
    triangles = corners if corners.shape[1] == 3 else np.r_[corners[:, :3], corners[:, [0, 2, 3]]]
    a, b, c = points[triangles.T]
    first = np.ceil(np.minimum(np.minimum(a, b), c) - 1e-9).astype(np.intp)
    spans = np.floor(np.maximum(np.maximum(a, b), c) + 1e-9).astype(np.intp) - first + 1
    sizes = spans[:, 0] * spans[:, 1]
    if sizes.sum() > 100 * counts.prod():
        raise ValueError("the cells of its mesh overlap")
    owner = np.repeat(np.arange(len(triangles)), sizes)
    row, column = np.divmod(np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner], spans[owner, 0])
    pixel = first[owner] + np.c_[column, row]
    a, b, c = (corner[owner] - pixel for corner in (a, b, c))
    areas = np.stack([p[:, 0] * q[:, 1] - p[:, 1] * q[:, 0] for p, q in ((b, c), (c, a), (a, b))], -1)
    with np.errstate(all="ignore"):
        weights = areas / areas.sum(1, keepdims=True)
    inside = np.flatnonzero(weights.min(1) > -1e-9)
    rows, once = np.unique(pixel[inside] @ [1, counts[0]], return_index=True)
    hits = inside[once]
    entries = weights[hits].ravel(), (np.repeat(rows, 3), triangles[owner[hits]].ravel())
    return sp.csr_array(entries, shape=(counts.prod(), len(points)))
