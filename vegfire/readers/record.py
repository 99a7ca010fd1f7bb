"""A parameter's record over time: a table with a column t, for the whole land or at points of it."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from vegfire.errors import InputError
from vegfire.readers import nodata
from vegfire.readers.columns import folded
from vegfire.readers.survey import Placing, Region, Survey, survey_of
from vegfire.readers.table import MAX_TABLE_BYTES, Table, read_table
from vegfire.readers.text import quoted, read_text

#: A header lies within so many lines, as for any table.
_HEADER_LINES = 200
_TITLES = ("t", "time")


@dataclass(frozen=True, eq=False)
class TimeTable:
    """At each of the rising `times`: one of the `values`, or a column of a survey."""

    times: np.ndarray
    values: np.ndarray | Survey


def time_column(path: Path) -> str | None:
    """The name of the table's column of times, if it seems to have one."""
    head = "\n".join(read_text(path, MAX_TABLE_BYTES).split("\n", _HEADER_LINES)[:_HEADER_LINES])
    cells = {folded(cell) for cell in re.split(r"[,;|#\s]", re.sub(r"[(\[][^\n)\]]*[)\]]", "", head))}
    return next((title for title in _TITLES if title in cells), None)


def read_record(path: Path, title: str, name: str, dimension: int, land: Region, place: Placing) -> TimeTable:
    """The column `name`, or the only one of values, against the column `title`. With coordinates, every time
    must have the same points."""
    axes = ("x", "y")[:dimension]
    table = read_table(path, (title, name), ("x", "y"), name, [name])
    times, values = table.columns[title], table.columns[name]
    for row in np.flatnonzero(nodata.missing(values))[:1]:
        typed = quoted(table.cell(name, row)) if table.cell(name, row) else "empty"
        raise InputError(
            f"{path}, line {table.lines[row]}: {name} is {typed}, which is no data; fill the gap, or delete the row "
            "to have it interpolated"
        )
    if not any(np.ptp(table.columns[axis]) for axis in axes if axis in table.columns):
        return _for_whole_land(path, table, times, values)
    if missing := [axis for axis in axes if axis not in table.columns]:
        raise InputError(f"{path}: there is no column {missing[0]}")
    points, spot = np.unique(
        place.to_model(np.column_stack([table.columns[x] for x in axes])), axis=0, return_inverse=True
    )
    instants, moment = np.unique(times, return_inverse=True)
    if len(points) * len(instants) != len(times) or len(np.unique(spot * len(instants) + moment)) != len(times):
        raise InputError(f"{path}: a table with a column {title} must give the same points once at every time")
    columns = np.empty((len(points), len(instants)))
    columns[spot, moment] = values
    return TimeTable(instants, survey_of(path, points, columns, land, place))


def _for_whole_land(path: Path, table: Table, times: np.ndarray, values: np.ndarray) -> TimeTable:
    order = np.argsort(times, kind="stable")
    repeats = np.diff(times[order]) == 0
    for k in np.flatnonzero(repeats & (np.diff(values[order]) != 0))[:1]:
        first, second = table.lines[order[k : k + 2]]
        raise InputError(f"{path}, line {second}: line {first} gives another value at t = {times[order[k]]:g}")
    kept = order[np.r_[True, ~repeats]]
    return TimeTable(times[kept], values[kept])
