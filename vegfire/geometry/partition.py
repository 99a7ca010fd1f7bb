"""The regions into which curves cut a rectangle, on a raster."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.ndimage

from vegfire.arrays import Array, Index

PIXELS = 400


class Partition:
    """`curves` have a row for each point, and `ranges` the limits of both coordinates. `labels` numbers the region of
    each pixel from 1, and has 0 on the curves."""

    def __init__(self, curves: Iterable[Array], ranges: Sequence[Sequence[float]]) -> None:
        self._low, high = np.transpose(ranges)
        self._width, free = (high - self._low) / PIXELS, np.ones((PIXELS, PIXELS), bool)
        for curve in curves:
            for a, b in itertools.pairwise(curve):
                count = 2 + int(2 * min(abs((b - a) / self._width).max(), PIXELS))
                free[self.pixels(np.linspace(a, b, count))] = False
        self.labels: Index = scipy.ndimage.label(free)[0]

    def pixels(self, points: Array) -> tuple[Index, ...]:
        """An index into `labels`."""
        return tuple(np.clip((points - self._low) // self._width, 0, PIXELS - 1).astype(np.intp).T)

    def centres(self, axis: int) -> Array:
        return self._low[axis] + (np.arange(PIXELS) + 0.5) * self._width[axis]

    def regions(self) -> Iterator[tuple[int, Array]]:
        """The label of each, the widest first, and its point that is farthest from any edge. Slivers are left out,
        since the raster cannot tell on which side of a curve they lie."""
        depths = scipy.ndimage.distance_transform_edt(np.pad(self.labels > 0, 1))[1:-1, 1:-1]
        labels = np.arange(1, self.labels.max() + 1)
        deepest = zip(labels.tolist(), scipy.ndimage.maximum_position(depths, self.labels, labels), strict=True)
        for label, pixel in sorted(deepest, key=lambda x: -depths[x[1]]):
            if depths[pixel] > 1:
                yield label, self._low + (np.array(pixel) + 0.5) * self._width

    def filled(self) -> Index:
        """`labels`, with each pixel of a curve given to the nearest region."""
        nearest = scipy.ndimage.distance_transform_edt(self.labels == 0, return_distances=False, return_indices=True)
        return self.labels[tuple(nearest)]
