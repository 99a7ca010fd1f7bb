"""The land: a box or a Gmsh mesh, with the resolution either given or left to vegfire; or no space at all."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vegfire.arrays import Array, Index
from vegfire.errors import InputError
from vegfire.geometry.frame import Frame
from vegfire.geometry.nodes import ScatteredNodes, TensorNodes
from vegfire.geometry.zones import Zones, equal_parts

DEFAULT_DEGREE = 4
#: Mass-lumped triangles exist up to this degree.
MAX_TRIANGLE_DEGREE = 6
MAX_DEGREE = 12
#: Elements of a lower degree need their nodes closer, by these factors, to do as well as the default ones.
SPACING_BY_DEGREE = {1: 0.25, 2: 0.6, 3: 0.85}
#: Given cells get the lowest degree for which they are at most this many node spacings wide.
WIDEST_CELL = {1: 0.4, 2: 1.5, 3: 2.8}
#: A mesh's cells are split until they are at most this many times as wide as default elements would be.
TOLERATED_WIDTH = 1.2
#: A triangle counts as wide as a square of this many times its area.
TRIANGLE_AREA_FACTOR = 1.4
#: The nodes for each mass-lumped triangle of a large mesh, by degree.
NODES_PER_TRIANGLE = (0.5, 3, 6.5, 11, 21, 28)
#: Maps are checked and averaged on this many intervals a side of a box, by dimension, or at this many cells of a mesh.
SAMPLED_INTERVALS, SAMPLED_CELLS = {1: 400, 2: 60}, 10_000
#: A point this near the boundary, relative to the domain's width, is on it.
ON_BOUNDARY = 1e-9
#: The sides of a box lie between this and its inverse, so that areas and counts of nodes stay finite.
LONGEST_SIDE = 1e50
#: To follow the edges of zones, a side of a box gets at most this many times its cells, by dimension.
MOST_FOR_ZONES = {1: 2.0, 2: 1.25}
#: The name of the whole boundary, unless a mesh has a curve of that name.
WHOLE_BOUNDARY = "all"


@dataclass(frozen=True)
class Box:
    """An interval or a rectangle centred on the origin. `cells` and `degree` are None until it is `resolved`. Cells
    that vegfire chooses are a multiple of the `parts` in each direction, if that takes few more."""

    size: tuple[float, ...]
    cells: tuple[int, ...] | None
    degree: int | None
    periodic: tuple[bool, ...]
    frame: Frame | None = None
    parts: tuple[int, ...] = ()

    has_space = True

    @property
    def dimension(self) -> int:
        return len(self.size)

    @property
    def automatic(self) -> bool:
        return self.cells is None

    @property
    def area(self) -> float:
        return math.prod(self.size)

    @property
    def width(self) -> float:
        return max(self.size)

    def contains(self, points: Array) -> NDArray[np.bool_]:
        """Which points lie inside or on the boundary."""
        return (abs(points) <= np.array(self.size) / 2 + ON_BOUNDARY * self.width).all(1)

    @property
    def tags(self) -> dict[str, int]:
        """The number by which a form's `ds` knows each side that is not periodic."""
        sides = ("left", "right", "bottom", "top")[: 2 * self.dimension]
        return {name: k + 1 for k, name in enumerate(sides) if not self.periodic[k // 2]}

    def sides_of(self, name: str) -> list[tuple[int, int]]:
        """The axis of each side that has this name, and 0 for its lower end or 1 for its upper one."""
        return [divmod(tag - 1, 2) for side, tag in self.tags.items() if name in (side, WHOLE_BOUNDARY)]

    def side_length(self, name: str) -> float:
        """In one dimension each end counts as 1."""
        return sum(self.area / self.size[axis] for axis, _ in self.sides_of(name))

    @property
    def nodes(self) -> TensorNodes:
        assert self.cells and self.degree
        return TensorNodes(self.size, self.cells, self.degree, self.periodic)

    @property
    def node_count(self) -> int:
        return self.nodes.count

    def resolved(self, spacing: float) -> Box:
        """Fills in what was not given, so as to match elements of the default degree with nodes `spacing` apart."""
        degree = self.degree or (DEFAULT_DEGREE if self.automatic else self._degree_for(spacing))
        width = degree * spacing * SPACING_BY_DEGREE.get(degree, 1)
        wanted = [max(1 + 2 * p, round(x / width), 1) for x, p in zip(self.size, self.periodic, strict=True)]
        return replace(self, cells=self.cells or self._in_parts(wanted), degree=degree)

    def following(self, zonings: Sequence[Zones]) -> Box:
        """So that cells end at the edges of these zones, where equal ones can."""
        return replace(self, parts=equal_parts(zonings, self.size)) if zonings else self

    @property
    def follows_zones(self) -> bool:
        return all(part and n % part == 0 for n, part in zip(self.cells or (), self.parts, strict=False))

    def _in_parts(self, cells: Sequence[int]) -> tuple[int, ...]:
        multiples = (
            part * math.ceil(n / part) if part else n for n, part in zip(cells, self.parts or cells, strict=True)
        )
        return tuple(m if m <= MOST_FOR_ZONES[self.dimension] * n else n for n, m in zip(cells, multiples, strict=True))

    def _degree_for(self, spacing: float) -> int:
        assert self.cells
        return _degree_for(max(x / n for x, n in zip(self.size, self.cells, strict=True)), spacing)

    def refined(self, factor: float = 2) -> Box:
        assert self.cells
        return replace(self, cells=self._in_parts([math.ceil(n * factor) for n in self.cells]))

    def samples(self) -> Array:
        """Points all over the domain."""
        cells = (SAMPLED_INTERVALS[self.dimension],) * self.dimension
        return TensorNodes(self.size, cells, 1, (False,) * self.dimension).points


@dataclass(frozen=True)
class NoSpace(Box):
    """A single node without a boundary. Solvers treat it as they do a line."""

    size: tuple[float, ...] = (1.0,)
    cells: tuple[int, ...] | None = (1,)
    degree: int | None = 1
    periodic: tuple[bool, ...] = (False,)

    has_space = False

    @property
    def tags(self) -> dict[str, int]:
        return {}

    @property
    def nodes(self) -> Any:
        return ScatteredNodes(self.samples())

    def refined(self, factor: float = 2) -> Box:
        return self

    def samples(self) -> Array:
        return np.zeros((1, 1))


@dataclass(frozen=True, eq=False)
class UnstructuredMesh:
    """An unstructured mesh of triangles or of quadrilaterals. `boundaries` has the edges of each named curve."""

    vertices: Array
    cells: Index
    degree: int | None
    boundaries: dict[str, Index] = field(default_factory=dict)
    frame: Frame | None = None

    has_space = True
    dimension = 2
    periodic = (False, False)

    @property
    def automatic(self) -> bool:
        return self.degree is None

    @property
    def tags(self) -> dict[str, int]:
        """The number by which a form's `ds` knows each named curve."""
        return {name: k for k, name in enumerate(self.boundaries, 1)}

    @property
    def triangular(self) -> bool:
        return self.cells.shape[1] == 3

    @property
    def area(self) -> float:
        return float(self.areas().sum())

    @property
    def node_count(self) -> int:
        """An estimate that neglects the boundary."""
        assert self.degree
        per_cell = NODES_PER_TRIANGLE[self.degree - 1] if self.triangular else self.degree**2
        return int(per_cell * len(self.cells))

    @property
    def width(self) -> float:
        return float(np.ptp(self.vertices, axis=0).max())

    def contains(self, points: Array) -> NDArray[np.bool_]:
        """Which points lie inside or on the boundary: a ray to the east crosses it an odd number of times."""
        order, slack = np.argsort(points[:, 1]), ON_BOUNDARY * self.width
        x, y = points[order].T
        odd, touching = np.zeros((2, len(points)), bool)
        for ends in self.vertices[self.rim()]:
            (x0, y0), (x1, y1) = ends[np.argsort(ends[:, 1])]
            near = slice(*np.searchsorted(y, [y0 - slack, y1 + slack]))
            left = (x1 - x0) * (y[near] - y0) - (y1 - y0) * (x[near] - x0)
            odd[near] ^= (left > 0) & (y[near] >= y0) & (y[near] < y1)
            beside = abs(x[near] - (x0 + x1) / 2) <= abs(x1 - x0) / 2 + slack
            touching[near] |= beside & (abs(left) <= slack * math.hypot(x1 - x0, y1 - y0))
        return (odd | touching)[np.argsort(order)]

    def areas(self) -> Array:
        x, y = np.moveaxis(self.vertices[self.cells] - self.vertices[self.cells[:, :1]], -1, 0)
        return abs((x * np.roll(y, -1, 1) - y * np.roll(x, -1, 1)).sum(1)) / 2

    def resolved(self, spacing: float) -> UnstructuredMesh:
        if not self.automatic:
            return self
        if self._cell_width > TOLERATED_WIDTH * DEFAULT_DEGREE * spacing:
            return self.refined().resolved(spacing)
        return replace(self, degree=self.degree_for(spacing))

    def following(self, zonings: Sequence[Zones]) -> UnstructuredMesh:
        """A mesh that was given stays as it is."""
        return self

    @property
    def follows_zones(self) -> bool:
        return bool(self.frame and self.frame.outline)

    def degree_for(self, spacing: float) -> int:
        return _degree_for(self._cell_width, spacing)

    @property
    def _cell_width(self) -> float:
        areas = self.areas()
        return math.sqrt(areas @ areas / areas.sum() * (TRIANGLE_AREA_FACTOR if self.triangular else 1))

    def edges(self) -> tuple[Index, Index, Index]:
        """The distinct edges as pairs of vertices, the edges of each cell, and how many cells share each edge."""
        pairs = np.sort(np.stack([self.cells, np.roll(self.cells, -1, 1)], -1).reshape(-1, 2)).astype(np.int64)
        keys, inverse, counts = np.unique(pairs @ [len(self.vertices), 1], return_inverse=True, return_counts=True)
        return np.stack(np.divmod(keys, len(self.vertices)), -1), inverse.reshape(self.cells.shape), counts

    def rim(self) -> Index:
        """The edges on the boundary."""
        edges, _, counts = self.edges()
        return edges[counts == 1]

    def side_length(self, name: str) -> float:
        """Of that part of a named curve which lies on the boundary."""
        edges, code = self.rim(), [len(self.vertices), 1]
        if name in self.boundaries:
            edges = edges[np.isin(edges @ code, np.sort(self.boundaries[name]) @ code)]
        return float(np.linalg.norm(np.diff(self.vertices[edges], axis=1), axis=2).sum())

    def refined(self, factor: float = 2) -> UnstructuredMesh:
        """Every cell split in four; for a factor under 2, the next degree where there is one."""
        if factor < 2 and self.degree and self.degree < DEFAULT_DEGREE:
            return replace(self, degree=self.degree + 1)
        edges, of_cell, _ = self.edges()
        vertices, middles = np.r_[self.vertices, self.vertices[edges].mean(1)], len(self.vertices) + of_cell
        before = np.roll(middles, 1, 1)
        if self.triangular:
            cells = np.r_[np.stack([self.cells, middles, before], -1).reshape(-1, 3), middles]
        else:
            centres = np.broadcast_to(len(vertices) + np.arange(len(self.cells))[:, None], middles.shape)
            cells = np.stack([self.cells, middles, centres, before], -1).reshape(-1, 4)
            vertices = np.r_[vertices, self.vertices[self.cells].mean(1)]
        keys, boundaries = edges @ [len(self.vertices), 1], {}
        for name, ends in self.boundaries.items():
            middle = len(self.vertices) + np.searchsorted(keys, np.sort(ends) @ [len(self.vertices), 1])
            boundaries[name] = np.r_[np.c_[ends[:, 0], middle], np.c_[middle, ends[:, 1]]]
        return replace(self, vertices=vertices, cells=cells, boundaries=boundaries)

    def remeshed(self, nodes: ScatteredNodes) -> UnstructuredMesh:
        """The same land in linear triangles between these nodes. Each edge of its boundary takes the names of the
        nearest one of this mesh."""
        triangles = UnstructuredMesh(nodes.points, nodes.triangulation.simplices, 1)
        has_area = triangles.areas() > ON_BOUNDARY * self.area
        kept = triangles.cells[has_area & self.contains(nodes.points[triangles.cells].mean(1))]
        used, cells = np.unique(kept, return_inverse=True)
        coarse, rim = UnstructuredMesh(nodes.points[used], cells.reshape(kept.shape), 1), self.rim()
        edges = coarse.rim()
        nearest = rim[ScatteredNodes(self.vertices[rim].mean(1)).nearest(coarse.vertices[edges].mean(1))]
        code = [len(self.vertices), 1]
        named = {name: edges[np.isin(nearest @ code, np.sort(x) @ code)] for name, x in self.boundaries.items()}
        return replace(coarse, boundaries=named)

    def samples(self) -> Array:
        every = max(1, len(self.cells) // SAMPLED_CELLS)
        return np.r_[self.vertices[::every], self.vertices[self.cells[::every]].mean(1)]


Domain = Box | UnstructuredMesh


def box(
    size: float | Sequence[float],
    cells: int | Sequence[int] | None = None,
    degree: int | None = None,
    periodic: bool | Sequence[bool] = False,
    unit: float | None = None,
) -> Box:
    """An interval or a rectangle centred on the origin.

    Args:
        size: Its one or two lengths, in the model's units. With none there is no space, and so a single node.
        cells: Their number in each direction; by default the tolerance decides.
        degree: That of the elements; by default the tolerance decides.
        periodic: Whether each direction wraps around. Nothing crosses the other sides.
        unit: One length of the model, in the coordinates of files.
    """
    lengths = tuple(np.atleast_1d(size).tolist())
    if not lengths:
        given = {"cells": cells, "degree": degree, "periodic": np.any(periodic) or None, "unit": unit}
        for name in (name for name, x in given.items() if x is not None):
            raise InputError(f"domain.{name} needs space, but there is none; give domain.size")
        return NoSpace()
    if len(lengths) not in (1, 2) or not all(
        isinstance(x, numbers.Real) and 1 / LONGEST_SIDE < float(x) < LONGEST_SIDE for x in lengths
    ):
        raise InputError(f"domain.size must be one or two positive lengths, or none, not {size}")

    def each(name: str, value: object) -> tuple:
        entries = tuple(np.atleast_1d(np.array(value)).tolist())
        if len(entries) not in (1, len(lengths)):
            raise InputError(f"domain.{name} has {len(entries)} entries, but the box has {len(lengths)} dimension(s)")
        return entries * (len(lengths) // len(entries))

    wraps = each("periodic", periodic)
    counts = None if cells is None else each("cells", cells)
    if counts and not all(isinstance(n, int) and n >= 1 + 2 * wrap for n, wrap in zip(counts, wraps, strict=True)):
        raise InputError(f"domain.cells must be whole numbers from 1, and from 3 in a periodic direction, not {cells}")
    return Box(tuple(map(float, lengths)), counts, checked_degree(degree, MAX_DEGREE), wraps, frame_of(unit))


def frame_of(unit: float | None, crs: str = "") -> Frame | None:
    if unit is not None and not (isinstance(unit, numbers.Real) and 1 / LONGEST_SIDE < unit < LONGEST_SIDE):
        raise InputError(f"domain.unit must be a length above 0, not {unit}")
    return None if unit is None else Frame(float(unit), crs=crs, given_crs=crs, assumed_crs=crs)


def checked_degree(degree: int | None, limit: int) -> int | None:
    if degree is not None and not (isinstance(degree, int) and 1 <= degree <= limit):
        raise InputError(f"domain.degree must be from 1 to {limit} on this domain, not {degree}")
    return degree


def _degree_for(width: float, spacing: float) -> int:
    """The lowest degree at which cells of this width do as well as the default elements."""
    return next((degree for degree, widest in WIDEST_CELL.items() if width <= widest * spacing), DEFAULT_DEGREE)
