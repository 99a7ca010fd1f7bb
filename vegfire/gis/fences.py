"""The edges between zones, as straight lines that a mesh of a given size can follow.

Neighbouring polygons seldom meet exactly, or end exactly on the outline. So corners that are close become one, and a
line goes through every corner that it passes closely. What is then left of an edge between nodes is no error, since
their land is shared out by the true polygons.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
import shapely

from vegfire.arrays import Array, Index


def fenced(
    rings: Sequence[Array], polygons: np.ndarray, detail: float, reach: float
) -> tuple[list[Array], Array, Index]:
    """The land's `rings` with a corner wherever a fence meets them; the fences' other corners; and the fences, as pairs
    of numbers that count the rings' corners first. Wiggles under the `detail` are left out, and corners join within the
    `reach`."""
    land = shapely.Polygon(rings[0], rings[1:])
    edges = shapely.line_merge(shapely.union_all(shapely.boundary(polygons), grid_size=detail / 64))
    inland = shapely.intersection(shapely.simplify(edges, detail), land.buffer(-reach / 2))
    lines = shapely.get_parts(shapely.get_parts(inland))
    paths = [shapely.get_coordinates(x) for x in lines if x.length]
    rings, inner = list(rings), np.zeros((0, 2))
    for point in [*(x[k] for x in paths for k in (0, -1)), *(point for x in paths for point in x[1:-1])]:
        distances = shapely.distance(shapely.points(point), [shapely.LinearRing(x) for x in rings])
        if distances.min() < reach:
            nearest = int(distances.argmin())
            rings[nearest] = _with_corner(rings[nearest], point, reach)
        elif np.linalg.norm(inner - point, axis=1).min(initial=np.inf) >= reach:
            inner = np.r_[inner, [point]]
    corners, land = np.concatenate([*rings, inner]), shapely.Polygon(rings[0], rings[1:])
    chains = (np.linalg.norm(x[:, None] - corners, axis=2).argmin(1).tolist() for x in paths)
    pairs = {
        x for chain in chains for a, b in itertools.pairwise(chain) if a != b for x in _via(corners, a, b, reach / 2)
    }
    fences, shapes, within = list[tuple[int, int]](), list[shapely.LineString](), land.buffer(-detail)
    for pair in sorted(pairs):
        line = shapely.LineString(corners[list(pair)])
        shorter = shapely.LineString(np.array([[0.99, 0.01], [0.01, 0.99]]) @ corners[list(pair)])
        if within.contains(line.centroid) and land.contains(shorter) and not shapely.intersects(shorter, shapes).any():
            fences.append(pair)
            shapes.append(line)
    return rings, inner, np.array(fences, np.intp).reshape(-1, 2)


def _with_corner(ring: Array, point: Array, reach: float) -> Array:
    """At the place nearest to the point, unless it has one within reach of that."""
    line = shapely.LinearRing(ring)
    place = line.project(shapely.points(point))
    foot = np.array(line.interpolate(place).coords)
    if np.linalg.norm(ring - foot, axis=1).min() < reach:
        return ring
    lengths = np.cumsum(np.linalg.norm(np.diff(ring, axis=0), axis=1))
    return np.insert(ring, 1 + np.searchsorted(lengths, place), foot, 0)


def _via(corners: Array, first: int, last: int, reach: float) -> list[tuple[int, int]]:
    """The pieces of the line between two corners, when it goes through those within reach of it."""
    span, offsets = corners[last] - corners[first], corners - corners[first]
    along = offsets @ span / (span @ span)
    is_passed = (np.linalg.norm(offsets - np.outer(along, span), axis=1) < reach) & (along > 0) & (along < 1)
    is_passed[[first, last]] = False
    chain = [first, *np.flatnonzero(is_passed)[np.argsort(along[is_passed])].tolist(), last]
    return [(min(x), max(x)) for x in itertools.pairwise(chain)]
