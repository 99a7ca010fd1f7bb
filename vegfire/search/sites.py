"""Places for the features of a pattern. There are few, so every rank knows all of them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from vegfire.arrays import Array, Index, kd_tree
from vegfire.geometry.domain import Box
from vegfire.parallel import joined, shares
from vegfire.spaces.space import Space

#: Sites lie on a grid with this many points from one feature to the next.
POINTS_PER_SPACING = 8
#: A lattice that is fitted to the land may have this many rows or columns more or fewer than the ideal one.
SPARE_ROWS = 2
#: In choosing it, a wrong number of features counts this many times as much as a wrong shape.
DENSITY_WEIGHT = 2


class Sites:
    """`points` is a grid over the land and its boundary, for features about `spacing` apart."""

    def __init__(self, space: Space, spacing: float) -> None:
        self.space, self.spacing, land = space, spacing, space.domain
        corners = np.outer([-0.5, 0.5], land.size) if isinstance(land, Box) else land.vertices
        self._low, self._size = corners.min(0), np.ptp(corners, axis=0)
        self._shape = tuple(1 + math.ceil(x * POINTS_PER_SPACING / spacing) for x in self._size)
        grid = self._low + self._size * np.indices(self._shape).reshape(len(self._shape), -1).T / (
            np.array(self._shape) - 1
        )
        self._inside = land.contains(grid)
        self._inside |= not self._inside.any()  # land so thin that it slips between the points
        self.points = grid[self._inside]
        self._tree = kd_tree(self.points)
        self._images = self._size * np.array(list(itertools.product(*([0, -1, 1][: 1 + 2 * x] for x in land.periodic))))

    @property
    def on_edge(self) -> Array:
        """For each point, how many closed sides of the land it lies on."""
        inside, count = np.pad(self._inside.reshape(self._shape), 1), np.zeros(self._shape)
        for axis in np.flatnonzero(np.logical_not(self.space.domain.periodic)):
            count += ~(np.roll(inside, 1, axis) & np.roll(inside, -1, axis))[(slice(1, -1),) * inside.ndim]
        return count.ravel()[self._inside]

    def smoothed(self, field: Array) -> Array:
        """A field of the space at the points, averaged over about a feature's core. Collective."""
        from scipy.ndimage import gaussian_filter

        comm, values = self.space.comm, np.zeros((2, len(self._inside)))
        own = self.points[slice(*shares(len(self.points), comm.size)[comm.rank : comm.rank + 2])]
        values[:, self._inside] = joined(comm, self.space.at(own) @ field), np.ones(len(self.points))
        sums, counts = (gaussian_filter(x.reshape(self._shape), 1.0).ravel()[self._inside] for x in values)
        return sums / counts

    def spread(self, scores: Array, distance: float) -> Array:
        """Points at least `distance` apart, taken in the order of their scores until there is no room for more."""
        is_free, taken = np.ones(len(self.points), bool), []
        for i in np.argsort(-scores, kind="stable"):
            if is_free[i]:
                taken.append(i)
                for near in self._tree.query_ball_point(self.points[i] + self._images, distance):
                    is_free[near] = False
        return self.points[taken]

    def nearest(self, centres: Array, points: Array | None = None) -> tuple[Array, Index]:
        """For each of this rank's nodes, or of the `points`: how far the nearest centre is, and which it is."""
        tree = kd_tree((centres + self._images[:, None]).reshape(-1, centres.shape[1]))
        distances, which = tree.query(self.space.points if points is None else points)
        return distances, which % len(centres)

    def lattices(self, mirrored: bool) -> Iterator[tuple[str, Array]]:
        """Staggered lattices whose rows and columns end on the land's sides, the most nearly hexagonal first; each with
        its name and the distance of this rank's nodes from it. Mirror images are left out unless `mirrored`."""
        misfits: dict[tuple[int, ...], float] = {}
        for ideal in [[1.0]] if len(self._size) == 1 else [[1, 3**0.5], [3**0.5, 1]]:
            exact = self._size / (self.spacing / 2 * np.array(ideal))
            for counts in itertools.product(*(self._counts(x, axis) for axis, x in enumerate(exact))):
                strains = np.log(counts / exact)
                misfit = DENSITY_WEIGHT * strains.sum() ** 2 + np.ptp(strains) ** 2 / DENSITY_WEIGHT
                misfits[counts] = min(misfit, misfits.get(counts, math.inf))
        for counts in sorted(misfits, key=misfits.__getitem__):
            steps = np.indices([n + 1 for n in counts]).reshape(len(counts), -1).T
            for parity in (0, 1) if mirrored or not any(n % 2 for n in counts) else (0,):
                centres = self._low + self._size * steps[steps.sum(1) % 2 == parity] / counts
                yield f"{' x '.join(map(str, counts))}{', shifted' * parity}", self.nearest(centres)[0]

    def stripes(self) -> Iterator[tuple[str, Array]]:
        """The same for the best fitting stripes across each axis."""
        for axis, length in enumerate(self._size):
            exact = 2 * length / self.spacing
            count = min(self._counts(exact, axis), key=lambda x: abs(math.log(x / exact)))
            waves = count * (self.space.points[:, axis] - self._low[axis]) / length
            yield f"{count} across {'xy'[axis]}", abs((waves + 1) % 2 - 1) * length / count

    def _counts(self, exact: float, axis: int) -> list[int]:
        """Numbers of half spacings along an axis."""
        near = range(max(1, round(exact) - SPARE_ROWS), round(exact) + SPARE_ROWS + 1)
        return [n for n in near if n % 2 == 0 or not self.space.domain.periodic[axis]]
