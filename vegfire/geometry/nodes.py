"""The nodes of a mesh, in an order that does not depend on the number of ranks, and interpolation from them.

Nodes are numbered row by row from the south-west. This is the stored order, that of every array in a result.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from vegfire.arrays import Array, Index, kd_tree

#: A point this near a node, in node spacings, is that node.
AT_NODE = 1e-7
#: A basis function's value under this is rounding, and is not stored.
NEGLIGIBLE_WEIGHT = 1e-12
#: The typical spacing of scattered nodes is judged on this many of them.
SPACING_SAMPLES = 2000
#: Scattered nodes are sorted by their squares of a grid with this many lines. Its lines are shifted by an odd share of
#: a square, so that rounding decides nothing at round coordinates. The stored order depends on both numbers.
SORTING_LINES, SORTING_SHIFT = 2**27, 0.318


def lobatto(degree: int) -> Array:
    """The Gauss-Lobatto-Legendre points on [0, 1]."""
    inner = np.polynomial.Legendre.basis(degree).deriv().roots().real if degree > 1 else np.zeros(0)
    return (np.r_[-1, inner, 1] + 1) / 2


@dataclass(frozen=True)
class TensorNodes:
    """The Lobatto nodes of a box centred on the origin; x runs fastest."""

    size: tuple[float, ...]
    cells: tuple[int, ...]
    degree: int
    periodic: tuple[bool, ...]

    @cached_property
    def axes(self) -> list[Array]:
        axes = []
        for length, cells, periodic in zip(self.size, self.cells, self.periodic, strict=True):
            x = np.r_[(np.arange(cells)[:, None] + lobatto(self.degree)[:-1]).ravel(), cells]
            axes.append((x[:-1] if periodic else x) * length / cells - length / 2)
        return axes

    @property
    def count(self) -> int:
        return math.prod(n * self.degree + (not p) for n, p in zip(self.cells, self.periodic, strict=True))

    @cached_property
    def points(self) -> Array:
        return np.stack([x.ravel() for x in np.meshgrid(*self.axes)], -1)

    def points_of(self, numbers: Index) -> Array:
        """The coordinates of some nodes, without making those of all."""
        places = np.unravel_index(numbers, [len(axis) for axis in self.axes], order="F")
        return np.stack([axis[k] for axis, k in zip(self.axes, places, strict=True)], -1)

    def wrapped(self, points: Array) -> Array:
        """Points that left through a periodic side, brought back in through the opposite one."""
        half = np.array(self.size) / 2
        return np.where(self.periodic, (points + half) % (2 * half) - half, points)

    def nearest(self, points: Array) -> Index:
        index, stride = np.zeros(len(points), np.intp), 1
        for axis, x, length in zip(self.axes, points.T, self.size, strict=True):
            closed = np.r_[axis[axis < length / 2 * (1 - 1e-12)], length / 2]
            index += stride * (np.searchsorted((closed[1:] + closed[:-1]) / 2, x) % len(axis))
            stride *= len(axis)
        return index

    def interpolation(self, points: Array) -> sp.csr_array:
        """The matrix that evaluates the finite-element function at `points`."""
        values, columns, stride = np.ones((len(points), 1)), np.zeros((len(points), 1), np.int32), 1
        to_lagrange = np.linalg.inv(np.polynomial.legendre.legvander(2 * lobatto(self.degree) - 1, self.degree))
        for axis, x, length, cells in zip(self.axes, points.T, self.size, self.cells, strict=True):
            position = np.clip(x / length + 0.5, 0, 1) * cells
            cell = np.minimum(position.astype(np.int32), cells - 1)
            basis = np.polynomial.legendre.legvander(2 * (position - cell) - 1, self.degree) @ to_lagrange
            basis[abs(basis) < NEGLIGIBLE_WEIGHT] = 0
            local = (cell[:, None] * self.degree + np.arange(self.degree + 1, dtype=np.int32)) % len(axis)
            width = values.shape[1] * (self.degree + 1)
            values = (basis[:, :, None] * values[:, None]).reshape(-1, width)
            columns = (stride * local[:, :, None] + columns[:, None]).reshape(-1, width)
            stride *= len(axis)
        return _rows(values, columns, self.count)

    def thinned(self, spacing: float) -> TensorNodes:
        """Linear elements about `spacing` wide, and no finer than these nodes in any direction."""
        cells = (
            min(n * self.degree, max(1 + 2 * wraps, round(length / spacing)))
            for length, n, wraps in zip(self.size, self.cells, self.periodic, strict=True)
        )
        return TensorNodes(self.size, tuple(cells), 1, self.periodic)

    @property
    def spacing(self) -> float:
        """The mean distance between nodes, in the direction where it is least."""
        return min(length / (n * self.degree) for length, n in zip(self.size, self.cells, strict=True))


class ScatteredNodes:
    """The nodes of an unstructured mesh. Between them a field is taken as linear on their Delaunay triangles."""

    def __init__(self, points: Array, rim: NDArray[np.bool_] | None = None) -> None:
        self.points, self.count = points, len(points)
        self.rim = np.zeros(len(points), bool) if rim is None else rim

    @cached_property
    def tree(self) -> Any:
        return kd_tree(self.points)

    @cached_property
    def triangulation(self) -> Any:
        from scipy.spatial import Delaunay

        return Delaunay(self.points - self.points[0])

    def points_of(self, numbers: Index) -> Array:
        return self.points[numbers]

    def nearest(self, points: Array) -> Index:
        return self.tree.query(points)[1]

    def interpolation(self, points: Array) -> sp.csr_array:
        if self.count == 1:
            return sp.csr_array(np.ones((len(points), 1)))
        distance, nearest = self.tree.query(points)
        values, columns = np.tile([1.0, 0, 0], (len(points), 1)), np.repeat(nearest[:, None], 3, 1)
        between = np.flatnonzero(distance > AT_NODE * self.spacing)
        if len(between):
            shifted = points[between] - self.points[0]
            triangle = self.triangulation.find_simplex(shifted)
            between, shifted, triangle = (a[triangle >= 0] for a in (between, shifted, triangle))
            affine = self.triangulation.transform[triangle]
            two = np.einsum("nij,nj->ni", affine[:, :2], shifted - affine[:, 2])
            values[between], columns[between] = np.c_[two, 1 - two.sum(1)], self.triangulation.simplices[triangle]
        return _rows(values, columns, self.count)

    def thinned(self, spacing: float) -> ScatteredNodes:
        """A subset about `spacing` apart: the most central node of each square, the rim's nodes taking precedence."""
        position = (self.points - self.points.min(0)) / spacing + 0.5
        square = position.astype(np.int64)
        key = square[:, 0] + square[:, 1] * (square[:, 0].max() + 1)
        order = np.lexsort((np.linalg.norm(position - square - 0.5, axis=1), ~self.rim, key))
        kept = np.sort(order[np.r_[True, np.diff(key[order]) > 0]])
        return ScatteredNodes(self.points[kept], self.rim[kept])

    @cached_property
    def spacing(self) -> float:
        """The typical distance between neighbours."""
        if self.count == 1:
            return 1.0
        sample = self.points[:: max(1, self.count // SPACING_SAMPLES)]
        return float(np.median(self.tree.query(sample, min(4, self.count))[0][:, -1]))


Nodes = TensorNodes | ScatteredNodes


def sorting_keys(points: Array, vertices: Array) -> Index:
    """Numbers that rise in the stored order, for points of a mesh with these vertices. Equal ones mean one node."""
    squares = (points - vertices.min(0)) / np.ptp(vertices, axis=0).max() * SORTING_LINES + SORTING_SHIFT
    x, y = np.floor(squares).astype(np.int64).T
    return y * 2 * SORTING_LINES + x


def _rows(values: Array, columns: NDArray[Any], width: int) -> sp.csr_array:
    starts = np.arange(len(values) + 1) * values.shape[1]
    matrix = sp.csr_array((values.ravel(), columns.ravel(), starts), shape=(len(values), width))
    matrix.eliminate_zeros()
    return matrix
