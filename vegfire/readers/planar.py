"""From the nodes and cells that a mesh file lists to a checked mesh of a planar domain."""

from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np

from vegfire.arrays import kd_tree
from vegfire.errors import InputError
from vegfire.readers.text import point_label

_LARGEST_COORDINATE = 1e50
_FLAT_ANGLE = 1e-10  # the sine below which a corner counts as no corner
_EDGES_PER_BLOCK = 4096


@dataclass(frozen=True, eq=False)
class PlanarMesh:
    """`vertices` of shape (n, 2), all in use, and counter-clockwise int32 `cells` of shape (c, 3) or (c, 4).

    `boundaries` gives each named part of the boundary as its edges, which are pairs of vertices.
    """

    vertices: np.ndarray
    cells: np.ndarray
    boundaries: dict[str, np.ndarray]


def planar_mesh(
    path: Path, tags: np.ndarray, coordinates: np.ndarray, blocks: list[np.ndarray], curves: dict[str, np.ndarray]
) -> PlanarMesh:
    """Join nodes (tags, and x, y, z) with triangles, quadrilaterals or a block of each, in that order.

    A block's rows hold an element's tag and then the tags of its corners; a curve's rows, the tags of a line's ends.
    """
    corners = _node_indices(path, tags, blocks)
    used = np.zeros(len(tags), dtype=bool)
    for block in corners:
        used[block] = True
    vertices = _in_plane(path, tags[used], coordinates[used])
    renumbered = np.cumsum(used, dtype=np.int32) - np.int32(1)
    parts = []
    for block, indices in zip(blocks, corners, strict=True):
        keep = _first_occurrences(indices)
        part = _Cells(path, vertices, renumbered[indices[keep]], block[keep, 0])
        part.orient()
        parts.append(part)
    cells = parts[0]
    if len(parts) == 2:
        halves = _split(vertices, parts[1].corners)
        cells = _Cells(path, vertices, np.vstack([cells.corners, halves]), np.r_[cells.tags, parts[1].tags.repeat(2)])
    rim = cells.checked_boundary()
    return PlanarMesh(vertices, np.ascontiguousarray(cells.corners), _on_boundary(curves, rim, tags[used][rim]))


def _on_boundary(curves: dict[str, np.ndarray], rim: np.ndarray, rim_tags: np.ndarray) -> dict[str, np.ndarray]:
    """Of the boundary's edges `rim`, those on each curve. Curves inside the land are left out."""
    edges = {frozenset(ends): k for k, ends in enumerate(rim_tags.tolist())} if curves else {}
    found = {name: {edges.get(frozenset(x), -1) for x in lines.tolist()} - {-1} for name, lines in curves.items()}
    return {name: rim[sorted(numbers)] for name, numbers in found.items() if numbers}


def _node_indices(path: Path, tags: np.ndarray, blocks: list[np.ndarray]) -> list[np.ndarray]:
    order = np.argsort(tags, kind="stable")
    ascending = tags[order].astype(np.int64)
    repeated = ascending[1:][ascending[1:] == ascending[:-1]]
    if repeated.size:
        raise InputError(f"{path}: node {repeated[0]} is defined twice")
    is_contiguous = int(ascending[-1]) - int(ascending[0]) == len(tags) - 1
    indices = []
    for block in blocks:
        wanted = block[:, 1:]
        rank = (wanted - ascending[0] if is_contiguous else np.searchsorted(ascending, wanted)).clip(0, len(tags) - 1)
        unknown = ascending[rank] != wanted
        if unknown.any():
            row, corner = np.argwhere(unknown)[0]
            raise InputError(f"{path}: element {block[row, 0]} uses node {wanted[row, corner]}, which is not defined")
        indices.append(order[rank])
    return indices


def _in_plane(path: Path, tags: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    usable = (np.abs(coordinates) <= _LARGEST_COORDINATE).all(axis=1)
    if not usable.all():
        raise InputError(f"{path}: node {tags[np.argmin(usable)]} has a coordinate that is not finite, or is absurd")
    z = coordinates[:, 2]
    if np.ptp(z) > 1e-8 * np.ptp(coordinates[:, :2], axis=0).max():
        raise InputError(f"{path}: the mesh is not flat in the x-y plane: z runs from {z.min():.6g} to {z.max():.6g}")
    return np.ascontiguousarray(coordinates[:, :2], dtype=float)


def _first_occurrences(cells: np.ndarray) -> np.ndarray:
    """The rows to keep: format 2.2 lists an element once for each physical group that it is in."""
    ascending = np.sort(cells, axis=1)
    order = np.lexsort(((ascending[:, 2] << 32) + ascending[:, -1], (ascending[:, 0] << 32) + ascending[:, 1]))
    is_first = np.r_[True, np.diff(ascending[order], axis=0).any(axis=1)]
    return np.sort(order[is_first])


def _split(vertices: np.ndarray, quadrilaterals: np.ndarray) -> np.ndarray:
    """Two triangles for each quadrilateral, cut along its shorter diagonal."""
    diagonals = np.linalg.norm(vertices[quadrilaterals[:, :2]] - vertices[quadrilaterals[:, 2:]], axis=2)
    turned = np.where(diagonals[:, :1] <= diagonals[:, 1:], quadrilaterals, np.roll(quadrilaterals, 1, axis=1))
    return turned[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)


def _sine(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The sine of the angle from a to b, which are vectors written as complex numbers; 0 if either vanishes."""
    turn = a.conj() * b
    return turn.imag / np.maximum(np.abs(turn), 1e-300)


class _Cells:
    """Cells of one shape, with the tags that the file gave them."""

    def __init__(self, path: Path, vertices: np.ndarray, corners: np.ndarray, tags: np.ndarray) -> None:
        self.path, self.vertices, self.corners, self.tags = path, vertices, corners, tags
        self.positions = vertices.view(complex)[:, 0]

    def orient(self) -> None:
        """Turn every cell counter-clockwise; a surface's own sense is arbitrary in Gmsh."""
        sides = self.positions[np.roll(self.corners, -1, axis=1)] - self.positions[self.corners]
        turns = _sine(np.roll(sides, 1, axis=1), sides)
        self.refuse_any((np.abs(turns) < _FLAT_ANGLE).any(axis=1), "is degenerate: three corners lie on one line")
        clockwise = turns < 0
        self.refuse_any(clockwise.any(axis=1) != clockwise.all(axis=1), "is not convex")
        self.corners[clockwise[:, 0], 1:] = self.corners[clockwise[:, 0], :0:-1]

    def checked_boundary(self) -> np.ndarray:
        """The boundary's edges. Counter-clockwise cells tile a domain if neighbours run along their edge in opposite
        senses; if they do not, the mesh is refused."""
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        count, sides = self.corners.shape
        tails, heads = self.corners.ravel(), np.roll(self.corners, -1, axis=1).ravel()
        keys = (np.minimum(tails, heads).astype(np.int64) << 32) + np.maximum(tails, heads)
        order = np.argsort(keys)
        keys = keys[order]
        if (crowded := order[2:][keys[2:] == keys[:-2]]).size:
            self.refuse(crowded[0] // sides, "has an edge that belongs to more than two cells")
        shared = np.flatnonzero(keys[1:] == keys[:-1])
        left, right = order[shared], order[shared + 1]
        if (folded := left[tails[left] == tails[right]]).size:
            self.refuse(folded[0] // sides, "overlaps its neighbour: the mesh is folded")
        neighbours = coo_array((np.ones(len(left), dtype=bool), (left // sides, right // sides)), shape=(count, count))
        pieces, piece = connected_components(neighbours, directed=False)
        self.refuse_any(
            piece != np.bincount(piece).argmax(),
            f"is cut off: the mesh has {pieces} disconnected pieces; surfaces that touch must share their curves",
        )
        boundary = np.delete(order, np.r_[shared, shared + 1])
        crossing = _crossing(self.positions[tails[boundary]], self.positions[heads[boundary]])
        if crossing is not None:
            self.refuse(boundary[crossing] // sides, "overlaps another part of the mesh")
        return np.c_[tails[boundary], heads[boundary]]

    def refuse_any(self, is_bad: np.ndarray, cause: str) -> None:
        if is_bad.any():
            self.refuse(int(np.argmax(is_bad)), cause)

    def refuse(self, cell: int, cause: str) -> NoReturn:
        centre = self.vertices[self.corners[cell]].mean(axis=0)
        raise InputError(f"{self.path}: element {self.tags[cell]}, near {point_label(centre)}, {cause}")


def _crossing(tails: np.ndarray, heads: np.ndarray) -> int | None:
    """A segment that crosses another one, if any does; each is tried against those with the nearest middles."""
    middles = ((tails + heads) / 2).view(float).reshape(-1, 2)
    tree, spans = kd_tree(middles), heads - tails

    def separates(line: np.ndarray, segment: np.ndarray) -> np.ndarray:
        first, second = (_sine(spans[line], end[segment] - tails[line]) for end in (tails, heads))
        return (np.minimum(first, second) < -1e-6) & (np.maximum(first, second) > 1e-6)

    for start in range(0, len(middles), _EDGES_PER_BLOCK):
        block = np.arange(start, min(start + _EDGES_PER_BLOCK, len(middles)))
        near = tree.query(middles[block], k=32, distance_upper_bound=np.abs(spans[block]).max())[1]
        one, other = np.broadcast_to(block[:, None], near.shape)[near < len(middles)], near[near < len(middles)]
        crosses = separates(one, other) & separates(other, one)
        if crosses.any():
            return int(one[np.argmax(crosses)])
    return None
