"""Means over blocks of pixels, and their continuation to the edge of the land and beyond."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array, Mask
from vegfire.gis.grids import filled

#: The slope at the land's edge is taken from a square of so many blocks each way.
SLOPE_BLOCKS = 5
#: A block with under this share of a neighbour's pixels would give a noisy mean, and counts as empty.
SCANT = 0.25


@dataclass(frozen=True)
class Blocks:
    """`sums` has for each block, over its pixels with data: their share of it, and that share times their mean value,
    and times their mean row and column from its centre, in blocks. The rest is about those pixels too."""

    sums: Array
    count: int
    least: float
    greatest: float

    @classmethod
    def of(cls, values: Array, block: np.ndarray) -> Blocks:
        """From pixels that are NaN without data, with `block` (columns, rows) of them in each."""
        pixels = values.reshape(-1, block[1], values.shape[1] // block[0], block[0])
        has_data = ~np.isnan(pixels)
        rows, columns = ((np.arange(n) + 0.5) / n - 0.5 for n in block[::-1])
        sums = [has_data.sum((1, 3)), np.nansum(pixels, (1, 3))]
        sums += [np.einsum("iaj,a->ij", has_data.sum(3), rows), has_data.sum(1) @ columns]
        known = pixels[has_data]
        return cls(np.array(sums) / block.prod(), len(known), known.min(initial=np.inf), known.max(initial=-np.inf))

    @classmethod
    def stacked(cls, strips: list[Blocks]) -> Blocks:
        extremes = min(x.least for x in strips), max(x.greatest for x in strips)
        return cls(np.concatenate([x.sums for x in strips], 1), sum(x.count for x in strips), *extremes)

    def plus(self, other: Blocks, where: Mask) -> Blocks:
        """With the other's pixels in those blocks."""
        share, total = other.sums[:2, where & (other.sums[0] > 0)]
        means = np.r_[self.least, self.greatest][: 2 * bool(self.count)]
        means = np.r_[means, total / share]
        extremes = means.min(initial=np.inf), means.max(initial=-np.inf)
        return Blocks(self.sums + where * other.sums, self.count + len(share), *extremes)

    def distances(self) -> Array:
        """From each block to the nearest with data."""
        return filled(np.where(self.sums[0] > 0, 0.0, np.nan))[1]

    def at_centres(self) -> Array:
        """A block that is partly or wholly empty continues the nearest data, along the slope there."""
        from scipy.ndimage import maximum_filter

        shares = np.where(self.sums[0] > SCANT * maximum_filter(self.sums[0], 3), self.sums[0], np.nan)
        means, *offsets = self.sums[1:] / shares
        whole, values = np.where(self.sums[0] == 1, means, np.nan), filled(means)[0]
        for axis, (place, offset) in enumerate(zip(np.indices(means.shape), offsets, strict=True)):
            slope = np.where(np.isnan(means), np.nan, _least_slope(whole, axis))
            values += filled(slope)[0] * (place - filled(place + offset)[0])
        return values


def _least_slope(values: Array, axis: int) -> Array:
    """The minmod limiter: of the differences nearby, the smallest if all have one sign, else 0. So a plane is continued
    exactly, and a step or noise not at all."""
    from scipy.ndimage import maximum_filter, minimum_filter

    steps = np.diff(values, axis=axis, append=np.nan)
    if np.isnan(steps).all():
        return np.zeros(values.shape)
    low = minimum_filter(np.nan_to_num(steps, nan=np.inf), SLOPE_BLOCKS)
    high = maximum_filter(np.nan_to_num(steps, nan=-np.inf), SLOPE_BLOCKS)
    return filled(np.where(low <= high, np.maximum(low, 0) + np.minimum(high, 0), np.nan))[0]
