"""A result's mesh as linear cells between all of its nodes, which is what pictures and ParaView files need."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array, Index
from vegfire.geometry.domain import Box, UnstructuredMesh
from vegfire.geometry.nodes import ScatteredNodes, lobatto
from vegfire.store.result import Result, reading


@dataclass(frozen=True, eq=False)
class Cells:
    """`field[nodes]` is a stored field at `points`, which repeat the first line of nodes across a periodic side.
    A row of `corners` is a segment, or a triangle or quadrilateral in order around it."""

    points: Array
    nodes: Index
    corners: Index


def linear_cells(result: Result) -> Cells:
    domain, nodes = result.domain, result.nodes
    if isinstance(domain, Box):
        return _of_box(domain)
    assert isinstance(nodes, ScatteredNodes)
    with reading(result.folder / "mesh.npz"):
        return _of_land(domain, nodes)


def _of_box(box: Box) -> Cells:
    stored = box.nodes.axes
    axes = [np.r_[x, [size / 2] * wraps] for x, size, wraps in zip(stored, box.size, box.periodic, strict=True)]
    lines = [np.arange(len(closed)) % len(x) for closed, x in zip(axes, stored, strict=True)]
    points = np.stack([x.ravel() for x in np.meshgrid(*axes)], -1)
    if box.dimension == 1:
        return Cells(points, lines[0], np.arange(len(points) - 1)[:, None] + np.arange(2))
    return Cells(points, (lines[1][:, None] * len(stored[0]) + lines[0]).ravel(), _squares(*map(len, axes)))


def _squares(columns: int, rows: int) -> Index:
    first = np.arange(rows * columns).reshape(rows, columns)[:-1, :-1]
    return first.reshape(-1, 1) + np.array([0, 1, columns + 1, columns])


def _of_land(land: UnstructuredMesh, nodes: ScatteredNodes) -> Cells:
    """Every element has its nodes in one pattern, so one element is subdivided and the others copy it."""
    if not 1 <= (land.degree or 0) <= 12:
        raise ValueError(f"its degree is {land.degree}")
    weights, pattern = _triangle(land, nodes.points) if land.triangular else _quadrilateral(land.degree or 1)
    if len(land.cells) * len(pattern) > 3 * nodes.count:
        raise ValueError("its cells do not fit its nodes")
    numbers = nodes.nearest((weights @ land.vertices[land.cells]).reshape(-1, 2)).reshape(len(land.cells), -1)
    return Cells(nodes.points, np.arange(nodes.count), numbers[:, pattern].reshape(-1, pattern.shape[1]))


def _quadrilateral(degree: int) -> tuple[Array, Index]:
    """The nodes as weights of the element's corners, and the small cells between them."""
    s, t = (x.ravel() for x in np.meshgrid(lobatto(degree), lobatto(degree)))
    return np.c_[(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t], _squares(degree + 1, degree + 1)


def _triangle(land: UnstructuredMesh, points: Array) -> tuple[Array, Index]:
    """The same for triangles, read off the nodes that lie in the largest one."""
    from scipy.spatial import Delaunay

    corners = land.vertices[land.cells[land.areas().argmax()]]
    two = (points - corners[0]) @ np.linalg.inv(corners[1:] - corners[0])
    weights = np.c_[1 - two.sum(1), two]
    weights = weights[weights.min(1) > -1e-6]
    weights[weights < 1e-6] = 0
    weights /= weights.sum(1, keepdims=True)
    if not 3 <= len(weights) <= 100 or np.linalg.matrix_rank(weights) < 3:
        raise ValueError("its nodes do not fit its cells")
    pattern = Delaunay(weights @ np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])).simplices
    return weights, pattern[abs(np.linalg.det(weights[pattern])) > 1e-9].astype(np.intp)
