"""Values measured at points, read from a CSV file: starts, guesses and parameter maps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType

import numpy as np

from vegfire.errors import InputError
from vegfire.files.cover import uncovered
from vegfire.files.interpolation import SAME_POSITION, grid_axes, on_grid, on_scattered
from vegfire.files.table import Table, read_table
from vegfire.files.text import point_label

_SMALLEST_EXTENT = 1e-100


@dataclass(frozen=True, eq=False)
class Survey:
    """`values` of shape (n, len(names)) at distinct `points` of shape (n, dim), in an order of their own.

    `axes` holds the grid lines if the points fill a tensor grid, as they always do in 1D.
    """

    path: Path
    names: tuple[str, ...]
    points: np.ndarray
    values: np.ndarray
    axes: tuple[np.ndarray, ...] | None

    def at(self, points: np.ndarray) -> np.ndarray:
        """The values at other points: linear between the survey's own, and the nearest ones beyond them."""
        points = np.asarray(points, dtype=float)
        if self.axes is not None:
            return on_grid(self.axes, self.values, points)
        return on_scattered(self.points, self.values, points)

    def require_cover(self, points: np.ndarray) -> None:
        """Refuse the survey unless it covers the domain over which these points are spread."""
        if len(points) and (cause := uncovered(self.points, self.axes, np.asarray(points, dtype=float))):
            raise InputError(f"{self.path}: the points do not cover the domain: {cause}")


def read_survey(
    path: Path,
    dim: int,
    required: Sequence[str],
    optional: Sequence[str] = (),
    ranges: Mapping[str, tuple[float, float]] = MappingProxyType({}),
    any_name: bool = False,
) -> Survey:
    """Read the coordinates and the named columns, each of which must lie in its closed range if it has one.

    With `any_name`, the one required column may also be named "value", or anything if there is no other.
    """
    coordinates = ("x", "y")[:dim]
    table = read_table(
        path, (*coordinates, *required), (*("x", "y")[dim:], *optional), required[0] if any_name else None
    )
    if dim == 1 and "y" in table.columns and "y" not in (*required, *optional):
        _require_constant_y(path, table)
    names = tuple(name for name in (*required, *optional) if name in table.columns)
    for name in names:
        if name in ranges:
            _require_range(path, table, name, *ranges[name])
    # Adding zero turns -0.0 into 0.0, which would otherwise let the order of rows show in the result.
    points = np.column_stack([table.columns[name] for name in coordinates]) + 0.0
    values = np.column_stack([table.columns[name] for name in names]) + 0.0
    rows = _distinct_rows(path, points, values, names, table.lines)
    _require_extent(path, points[rows])
    axes = None
    if grid := grid_axes(points[rows]):
        axes, rows = grid[0], rows[grid[1]]
    return Survey(path, names, points[rows], values[rows], axes)


def _require_constant_y(path: Path, table: Table) -> None:
    y = table.columns["y"]
    differs = np.abs(y - y[0]) > SAME_POSITION * np.ptp(table.columns["x"])
    if differs.any():
        raise InputError(f"{path}, line {table.lines[np.argmax(differs)]}: y varies, but the domain is one-dimensional")


def _require_range(path: Path, table: Table, name: str, low: float, high: float) -> None:
    column = table.columns[name]
    outside = (column < low) | (column > high)
    if outside.any():
        row = np.argmax(outside)
        bound = f"at least {low:g}" if column[row] < low else f"at most {high:g}"
        raise InputError(f"{path}, line {table.lines[row]}: {name} is {column[row]:.12g}, but must be {bound}")


def _distinct_rows(
    path: Path, points: np.ndarray, values: np.ndarray, names: Sequence[str], lines: np.ndarray
) -> np.ndarray:
    """One row for each point, sorted by position."""
    order = np.lexsort(points.T[::-1])
    repeats = np.flatnonzero((np.diff(points[order], axis=0) == 0).all(axis=1))
    conflicts = np.argwhere(values[order[repeats]] != values[order[repeats + 1]])
    if conflicts.size:
        repeat, column = conflicts[0]
        first, second = order[repeats[repeat] : repeats[repeat] + 2]
        raise InputError(
            f"{path}, line {lines[second]}: {names[column]} is {values[second, column]} at "
            f"{point_label(points[first])}, but line {lines[first]} gives {values[first, column]} at the same point"
        )
    return np.delete(order, repeats + 1)


def _require_extent(path: Path, points: np.ndarray) -> None:
    offsets = points - points[0]
    extent = np.abs(offsets).max()
    if extent < _SMALLEST_EXTENT:
        raise InputError(f"{path}: the points do not cover the domain: there is only one, {point_label(points[0])}")
    if points.shape[1] == 2:
        offsets /= extent
        along = offsets[np.argmax(np.abs(offsets).max(axis=1))]
        if np.abs(offsets @ [along[1], -along[0]]).max() < 1e-8:
            raise InputError(f"{path}: the points do not cover the domain: they all lie on one line")
