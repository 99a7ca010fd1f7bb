"""Values measured at points, read from a table: starts, guesses and parameter maps."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import Any, Protocol

import numpy as np

from vegfire.arrays import kd_tree
from vegfire.errors import InputError
from vegfire.readers import nodata
from vegfire.readers.columns import FIELD_SUFFIX, VALID
from vegfire.readers.cover import uncovered
from vegfire.readers.header import is_xyz
from vegfire.readers.interpolation import SAME_POSITION, grid_axes, on_grid, on_scattered
from vegfire.readers.table import Table, read_table
from vegfire.readers.text import point_label, quoted

_SMALLEST_EXTENT = 1e-100

_log = logging.getLogger("vegfire")


class Placing(Protocol):
    """Between a file's coordinates and the model's."""

    def to_model(self, points: np.ndarray) -> np.ndarray: ...

    def from_model(self, points: np.ndarray) -> np.ndarray: ...


class Region(Protocol):
    """The land that a survey is read for."""

    def contains(self, points: np.ndarray) -> np.ndarray: ...

    def samples(self) -> np.ndarray: ...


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
    #: The projection that a raster or a file of zones came in.
    crs: str = ""
    #: The zones that it is a smoothed picture of, if any.
    zoned: Any = None

    def at(self, points: np.ndarray) -> np.ndarray:
        """The values at other points: linear between the survey's own, and the nearest ones beyond them."""
        points = np.asarray(points, dtype=float)
        if self.axes is not None:
            return on_grid(self.axes, self.values, points)
        return on_scattered(self.points, self.values, points)

    def require_cover(self, points: np.ndarray, place: Placing | None = None) -> None:
        """Refuse the survey unless it covers the domain over which these points are spread. The message is in the
        file's own coordinates."""
        if not (len(points) and (cause := uncovered(self.points, self.axes, points := np.asarray(points, float)))):
            return
        if place is not None and not np.array_equal(own := place.from_model(self.points), self.points):
            axes = (own[:, 0],) if own.shape[1] == 1 else None
            cause = uncovered(own, axes, place.from_model(points)) or "a part of it is far from all of them"
        raise InputError(f"{self.path}: the points do not cover the domain: {cause}")


def read_survey(
    path: Path,
    dim: int,
    required: Sequence[str],
    optional: Sequence[str] = (),
    ranges: Mapping[str, tuple[float, float]] = MappingProxyType({}),
    any_name: bool = False,
    land: Region | None = None,
    place: Placing | None = None,
) -> Survey:
    """Read the coordinates and the named columns, each of which must lie in its closed range if it has one.

    With `any_name`, the one required column may also be named "value", or anything if there is no other.
    The points must cover the `land`. Outside it, rows without data are left out; with no land given, all need data.
    """
    axes = ("x", "y")[:dim]
    titles = {name: name + FIELD_SUFFIX if name in axes else name for name in (*required, *optional)}
    fields = [titles[name] for name in required]
    others = [*(titles[name] for name in optional), *(["y"] if dim == 1 and "y" not in titles else []), VALID]
    any_name = any_name or (is_xyz(path) and len(fields) == 1)
    table = read_table(path, (*axes, *fields), others, fields[0] if any_name else None, titles.values())
    if dim == 1 and "y" in table.columns and "y" not in titles:
        _require_constant_y(path, table)

    rows = _Rows(path, table, axes, {name: title for name, title in titles.items() if title in table.columns})
    rows.points = rows.given if place is None else place.to_model(rows.given)
    inside = np.ones(len(table.lines), bool) if land is None else land.contains(rows.points)
    kept = rows.with_data(inside)
    if land is not None:
        kept = rows.without_leaks(kept, inside, land.samples())
    rows.require_ranges(kept, ranges)
    try:
        survey = rows.survey(kept)
        if land is not None:
            survey.require_cover(land.samples(), place)
    except InputError as error:
        if kept.all():
            raise
        raise InputError(f"{error} ({np.sum(~kept):,} rows without data were left out)") from None
    return survey


def survey_of(path: Path, points: np.ndarray, values: np.ndarray, land: Region, place: Placing) -> Survey:
    """From distinct points in sorted order, which must cover the land. Its columns have no names of their own."""
    _require_extent(path, place.from_model(points))
    axes, rows = grid_axes(points) or (None, slice(None))
    survey = Survey(path, tuple(map(str, range(values.shape[1]))), points[rows], values[rows], axes)
    survey.require_cover(land.samples(), place)
    return survey


class _Rows:
    """A table's points and values, row by row. `titles` gives the column of each field; masks select rows. The
    `points` are in the model's coordinates, and were `given` in the file's."""

    def __init__(self, path: Path, table: Table, axes: Sequence[str], titles: Mapping[str, str]) -> None:
        self.path, self.table, self.names, self.titles = path, table, tuple(titles), tuple(titles.values())
        # Adding zero turns -0.0 into 0.0, which would otherwise let the order of rows show in the result.
        self.points = self.given = np.column_stack([table.columns[name] for name in axes]) + 0.0
        self.values = np.column_stack([table.columns[title] for title in self.titles]) + 0.0

    def with_data(self, inside: np.ndarray) -> np.ndarray:
        """The rows that have data in every column. Refuses any other that lies inside the land."""
        missing = np.column_stack([nodata.missing(column) for column in self.values.T])
        if VALID in self.table.columns:
            missing[self.table.columns[VALID] == 0] = True
        if len(gaps := np.argwhere(missing & inside[:, None])):
            row, column = gaps[0]
            raise InputError(
                f"{self._cell(row, column)}, which is no data, and {point_label(self.given[row])} lies inside the "
                "land; fill the gap, or delete the row to have it interpolated"
            )
        if missing.any(axis=1).all():
            raise InputError(f"{self._cell(*np.argwhere(missing)[0])}, and no row has data")
        return np.asarray(~missing.any(axis=1))

    def without_leaks(self, kept: np.ndarray, inside: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Warns of outside values that lie far beyond all inside ones, if interpolation would carry them in.

        They are left out where they look like a code for no data. A sparse survey cannot show that, so there they stay.
        """
        far = np.column_stack([nodata.far_beyond(self.points, x, inside, kept) for x in self.values.T])
        suspect = far.any(axis=1)
        if not suspect.any() or not self.survey(kept, far * 1.0).at(samples).any():
            return kept
        row = np.flatnonzero(suspect)[kd_tree(samples).query(self.points[suspect])[0].argmin()]
        column = int(far[row].argmax())
        within = self.values[inside, column]
        finding = (
            f"{self._cell(row, column)} at {point_label(self.given[row])}, outside the land, "
            f"but inside it only from {within.min():.6g} to {within.max():.6g}"
        )
        if nodata.is_fill(self.values[far], int(inside.sum()), self.points.shape[1]):
            _log.warning(f"{finding}; {suspect.sum():,} such rows are taken as no data and left out")
            return kept & ~suspect
        _log.warning(f"{finding}; it is interpolated into the land, so delete the row if it stands for no data")
        return kept

    def require_ranges(self, kept: np.ndarray, ranges: Mapping[str, tuple[float, float]]) -> None:
        for name, column in zip(self.names, self.values.T, strict=True):
            low, high = ranges.get(name, (-np.inf, np.inf))
            if (outside := kept & ((column < low) | (column > high))).any():
                row = np.argmax(outside)
                bound = f"at least {low:g}" if column[row] < low else f"at most {high:g}"
                place = f"{self.path}, line {self.table.lines[row]}"
                raise InputError(f"{place}: {name} is {column[row]:.12g}, but must be {bound}")

    def survey(self, kept: np.ndarray, values: np.ndarray | None = None) -> Survey:
        """The survey of these rows, with the table's values or others."""
        rows = np.flatnonzero(kept)
        rows = rows[_distinct_rows(self.path, self.given[rows], self.values[rows], self.names, self.table.lines[rows])]
        _require_extent(self.path, self.given[rows])
        rows = rows[np.lexsort(self.points[rows].T[::-1])]
        axes = None
        if grid := grid_axes(self.points[rows]):
            axes, rows = grid[0], rows[grid[1]]
        return Survey(self.path, self.names, self.points[rows], (self.values if values is None else values)[rows], axes)

    def _cell(self, row: int, column: int) -> str:
        typed = self.table.cell(self.titles[column], row)
        return (
            f"{self.path}, line {self.table.lines[row]}: {self.names[column]} is {quoted(typed) if typed else 'empty'}"
        )


def _require_constant_y(path: Path, table: Table) -> None:
    y = table.columns["y"]
    differs = np.abs(y - y[0]) > SAME_POSITION * np.ptp(table.columns["x"])
    if differs.any():
        raise InputError(f"{path}, line {table.lines[np.argmax(differs)]}: y varies, but the domain is one-dimensional")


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
