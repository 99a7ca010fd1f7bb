"""Piecewise linear interpolation of point data that is exact at the points and never leaves their range."""

from itertools import product
from typing import Any

import numpy as np

from vegfire.arrays import kd_tree

# Positions closer than this, relative to the extent of the data, differ only by rounding.
SAME_POSITION = 1e-10

_LOCAL_TRIANGULATION_FROM = 50_000
# A target is on a triangle's edge if the opposite corner weighs less than this.
_ON_EDGE = 1e-9


def grid_axes(points: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray] | None:
    """If the points fill a tensor grid, even or not: its axes, and the order that lists them with y fastest."""
    axes, indices = [], []
    for coordinate in points.T:
        levels, level_of = np.unique(coordinate, return_inverse=True)
        tolerance = SAME_POSITION * np.ptp(levels) if points.shape[1] > 1 else 0.0
        is_new = np.diff(levels, prepend=-np.inf) > tolerance
        axes.append(levels[is_new])
        indices.append(np.cumsum(is_new)[level_of] - 1)
    shape = [len(axis) for axis in axes]
    if np.prod(shape) != len(points):
        return None
    place = np.ravel_multi_index(indices, shape)
    return (tuple(axes), np.argsort(place)) if np.bincount(place).max() == 1 else None


def on_grid(axes: tuple[np.ndarray, ...], values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Linear or bilinear interpolation of values listed with y fastest; beyond the grid, the value on its edge."""
    cells, fractions = [], []
    for axis, coordinate in zip(axes, targets.T, strict=True):
        coordinate = np.clip(coordinate, axis[0], axis[-1])
        cell = np.clip(np.searchsorted(axis, coordinate, side="right") - 1, 0, len(axis) - 2)
        fraction = (coordinate - axis[cell]) / (axis[cell + 1] - axis[cell])
        closest = np.round(fraction)
        is_on_line = np.abs(coordinate - axis[cell + closest.astype(int)]) <= SAME_POSITION * np.ptp(axis)
        cells.append(cell)
        fractions.append(np.where(is_on_line, closest, fraction))
    corners, weights = [], []
    for sides in product((0, 1), repeat=len(axes)):
        corner = [cell + side for cell, side in zip(cells, sides, strict=True)]
        corners.append(np.ravel_multi_index(corner, [len(axis) for axis in axes]))
        weights.append(np.prod([f if side else 1 - f for f, side in zip(fractions, sides, strict=True)], axis=0))
    return _blend(values[np.array(corners)], np.array(weights))


def on_scattered(points: np.ndarray, values: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Linear interpolation on the Delaunay triangles of planar points; outside their hull, the nearest value."""
    # Qhull loses digits on map coordinates, which lie far from the origin.
    centre, extent = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0).max()
    points, targets = (points - centre) / extent, np.clip((targets - centre) / extent, -1e6, 1e6)
    tree = kd_tree(points)
    distance, closest = tree.query(targets)
    result = values[closest]
    between = np.flatnonzero(distance > SAME_POSITION)
    if between.size:
        # Each search for a triangle starts where the last one ended, so visit neighbours in turn.
        between = between[np.argsort(np.argsort(tree.indices)[closest[between]], kind="stable")]
        inside, corners = enclosing_triangles(tree, targets[between])
        between, corners = between[inside], np.sort(corners).T
        has_area, weights = _barycentric(points[corners] - targets[between])
        result[between[has_area]] = _blend(values[corners[:, has_area]], weights)
    return result


def _barycentric(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From each triangle's corners less its target: whether it has an area, and the weights in those that do.

    On an edge they come from its two ends alone, and so are the same to the last digit from either side.
    """
    a, b, c = offsets
    areas = np.array([_cross(b, c), _cross(c, a), _cross(a, b)])
    has_area = areas.sum(axis=0) != 0
    weights, distances = areas[:, has_area] / areas[:, has_area].sum(axis=0), np.hypot(*offsets[:, has_area].T).T
    is_end = weights > _ON_EDGE
    along = is_end / distances
    return has_area, np.where(is_end.all(axis=0), weights, along / along.sum(axis=0))


def enclosing_triangles(tree: Any, targets: np.ndarray, locally: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Which targets lie in the hull of the tree's points, and the corners of the Delaunay triangles of those.

    If asked, or if it is much finer than the targets, a survey is triangulated only near them. A triangle of that part
    belongs to the whole triangulation if no point lies inside its circumcircle; points that do join another round.
    """
    from scipy.spatial import ConvexHull

    points = tree.data
    if locally or len(points) >= max(_LOCAL_TRIANGULATION_FROM, 10 * len(targets)):
        part = np.union1d(ConvexHull(points).vertices, tree.query(targets, k=8)[1])
        corners = np.full((len(targets), 3), -1)
        pending = np.arange(len(targets))
        for _ in range(20):
            inside, found = _triangulate(points[part], targets[pending])
            pending = pending[inside]
            corners[pending] = part[found]
            centres, radii = _circumcircles(points[corners[pending].T])
            distance, intruder = tree.query(centres)
            is_wrong = (distance < radii * (1 - 1e-9)) & ~np.isin(intruder, part)
            if not is_wrong.any():
                return corners[:, 0] >= 0, corners[corners[:, 0] >= 0]
            pending = pending[is_wrong]
            nearby = np.union1d(intruder[is_wrong], tree.query(targets[pending], k=32)[1])
            part = np.union1d(part, nearby)
    return _triangulate(points, targets)


def _triangulate(points: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.spatial import Delaunay

    triangulation = Delaunay(points)
    triangle = triangulation.find_simplex(targets, tol=1e-9)
    return triangle >= 0, triangulation.simplices[triangle[triangle >= 0]]


def _circumcircles(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    b, c = corners[1:] - corners[0]
    chord = (b * b).sum(axis=1)[:, None] * c - (c * c).sum(axis=1)[:, None] * b
    area = _cross(b, c)
    offset = chord[:, ::-1] * [1, -1] / np.where(area == 0, np.inf, 2 * area)[:, None]
    return corners[0] + offset, np.hypot(*offset.T)


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


def _blend(corner_values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted means over the first axis, kept between the corner values in spite of rounding."""
    means = (corner_values * weights[:, :, None]).sum(axis=0)
    return np.clip(means, corner_values.min(axis=0), corner_values.max(axis=0))
