"""A parameter's record over time: a table with times or dates, for the whole land or at points of it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np

from vegfire.errors import InputError
from vegfire.readers import nodata
from vegfire.readers.calendar import Calendar, iso_date
from vegfire.readers.columns import folded
from vegfire.readers.dates import Refuse, read_dates, spans_of
from vegfire.readers.header import MAX_TITLE_LINES
from vegfire.readers.references import Reference
from vegfire.readers.survey import Placing, Region, Survey, survey_of
from vegfire.readers.table import MAX_TABLE_BYTES, Table, read_table
from vegfire.readers.text import quoted, read_text

# These match `folded` names.
_CLOCKS = {
    "date": re.compile(r"date|dates|datum|fecha|datetime|timestamp|validtime|yyyy-?mm(-?dd)?"),
    "year": re.compile(r"year|yr|yyyy"),
    "month": re.compile(r"month|mon|mo"),
    "day": re.compile(r"day|dy|dd"),
    "doy": re.compile(r"doy|yday|dayofyear"),
    "time": re.compile(r"time"),
    "t": re.compile(r"t"),
}
#: Weather services give these as the total of each row.
_RAIN = re.compile(r".*(rain|prec|prcp|ppt).*|pr|tp|r|rr|mm")
_WIDE = {"jan", "feb", "mar"}


@dataclass(frozen=True, eq=False)
class TimeTable:
    """At each of the rising `times`: one of the `values`, or a column of a survey. With an `end`, each holds until the
    next time, and the `reading` says how the rows were understood."""

    times: np.ndarray
    values: np.ndarray | Survey
    end: float | None = None
    reading: str = ""


def clock_columns(path: Path) -> dict[str, str]:
    """The titles of the table's columns that may tell the time, by what each seems to hold."""
    best, best_score = dict[str, str](), (False, 0)
    for line in read_text(path, MAX_TABLE_BYTES).split("\n", MAX_TITLE_LINES)[:MAX_TITLE_LINES]:
        bare = re.sub(r"[(\[][^\n)\]]*[)\]]", "", line)
        for is_separated, separator in ((True, r"[,;|\t]"), (False, r"[,;|\s]")):
            titles = [x.strip(" \"'#%") for x in re.split(separator, bare)]
            found = {role: x for role, known in _CLOCKS.items() for x in titles[::-1] if known.fullmatch(folded(x))}
            found |= {"wide": ""} if "year" in found and set(map(folded, titles)) >= _WIDE else {}
            if found and (score := (is_separated and len(titles) > 1, len(found))) >= best_score:
                best, best_score = found, score
    return best


def read_record(
    reference: Reference, name: str, dimension: int, land: Region, place: Placing, calendar: Calendar | None
) -> TimeTable:
    """The column that the reference names, or `name`, or the only one of values. With coordinates, every time must have
    the same points."""
    path, axes, column = reference.file, ("x", "y")[:dimension], reference.options.get("column", name)
    clock = _clock(path, clock_columns(path), column, calendar)
    any_name = None if "column" in reference.options else column
    table = read_table(path, (*clock.values(), column), ("x", "y"), any_name, [column], as_text=clock.values())
    if "time" in clock:
        clock = {"date" if _holds_dates(table.cell(clock["time"], 0)) else "t": clock["time"]}
    if "t" in clock:
        table = read_table(path, (clock["t"], column), ("x", "y"), any_name, [column])

    def refuse(row: int, cause: str) -> NoReturn:
        raise InputError(f"{path}, line {table.lines[row]}: {cause}")

    for row in np.flatnonzero(nodata.missing(values := table.columns[column]))[:1]:
        typed = quoted(table.cell(column, row)) if table.cell(column, row) else "empty"
        cure = "fill the gap" + ", or delete the row to have it interpolated" * ("t" in clock)
        refuse(row, f"{column} is {typed}, which is no data; {cure}")
    cells = {role: table.texts[title].split("\n") for role, title in clock.items()}
    when = table.columns[clock["t"]] if "t" in clock else read_dates(cells, refuse)
    instants, first, moment = np.unique(when, return_index=True, return_inverse=True)
    if "t" in clock:
        for option in (x for x in ("as", "from") if reference.options.get(x, "any") != "any"):
            raise InputError(f"{path}: the option {quoted(option)} is for a record with dates, but this has times")
        times, end, factors, reading = instants, None, np.ones(len(instants)), ""
    else:
        title = table.titles[column]
        times, end, factors, reading = _dated(reference, title, instants, calendar, lambda k, x: refuse(first[k], x))
    values = reference.scaled(values * factors[moment])
    if not any(np.ptp(table.columns[axis]) for axis in axes if axis in table.columns):
        for row in np.flatnonzero(values != values[first][moment])[:1]:
            label = f"t = {when[row]:g}" if "t" in clock else str(when[row]).removesuffix("T00:00:00")
            refuse(row, f"line {table.lines[first[moment[row]]]} gives another value at {label}")
        return TimeTable(times, values[first], end, reading)
    return TimeTable(times, _at_points(path, table, axes, moment, values, land, place), end, reading)


def _clock(path: Path, found: Mapping[str, str], column: str, calendar: Calendar | None) -> dict[str, str]:
    """Those of them that do tell the time. Beside dates, a column T is more likely a temperature."""
    found = {role: title for role, title in found.items() if title.casefold() != column.casefold()}
    if "wide" in found:
        raise InputError(f"{path}: it has a column for each month; give each month a row, with columns year and month")
    has_dates = "date" in found or "year" in found
    if "t" in found and (found["t"] == "t" or not (calendar and (has_dates or "time" in found))):
        return {"t": found["t"]}
    if "time" in found and not (calendar and has_dates):
        return {"time": found["time"]}
    if "date" in found or "year" not in found:
        if not (title := found.get("date") or found.get("day") or found.get("month")):
            raise InputError(f"{path}: a record needs a column t or date, or columns year and month")
        return {"date": title}
    roles = ("year", "month", "day") if "month" in found else ("year", "doy")
    found = {"doy": found["day"]} | found if "day" in found else found
    return {role: found[role] for role in roles if role in found}


def _holds_dates(cell: str) -> bool:
    return bool(re.search(r"\d[-/:]\d|\d\.\d+\.\d|[A-Za-z]{3}", cell))


def _dated(
    reference: Reference, title: str, dates: np.ndarray, calendar: Calendar | None, refuse: Refuse
) -> tuple[np.ndarray, float, np.ndarray, str]:
    """When the rows begin and the last ends; the factors that make them rates; and that in words."""
    path, spans, options = reference.file, spans_of(dates, refuse), reference.options
    if calendar is None:
        raise InputError(f"{path}: it has dates, so give time.unit, which is day, week, month or year, and time.start")
    first, last = (str(x.astype("datetime64[D]")) for x in spans.edges[[0, -1]] - np.array([0, 1], "timedelta64[s]"))
    try:
        origin = iso_date(options["from"]) if options.get("from", "any") != "any" else calendar.start or first
    except InputError as error:
        raise InputError(f"{path}: its option 'from' {error}") from None
    if options.get("from") == "any" and not first <= origin <= last:
        same_day = origin[4:].replace("-02-29", "-03-01")
        origin = f"{int(first[:4]) + (same_day < first[4:]):04}{same_day}"
    if not first <= origin <= last:
        cure = "change time.start, or say with the record's option 'from' which of its dates stands for that"
        raise InputError(f"{path}: it runs from {first} to {last}, but the plan begins on {origin}; {cure}")
    edges, meaning = (
        Calendar(calendar.unit, origin).times(spans.edges),
        "total" if _RAIN.fullmatch(folded(title)) else "rate",
    )
    if (meaning := options.get("as", meaning).lower()) not in ("total", "rate"):
        raise InputError(f"{path}: its option 'as' must be total or rate, not {quoted(meaning)}")
    taken = f"the total of its {spans.kind}" if meaning == "total" else f"a rate that holds for its {spans.kind}"
    reading = f"runs from {first} to {last}" + f", and t = 0 is its {origin}" * (origin != calendar.start)
    reading += f'; each row is taken as {taken} (as = "{meaning}")'
    return edges[:-1], float(edges[-1]), 1 / np.diff(edges) if meaning == "total" else np.ones(len(dates)), reading


def _at_points(
    path: Path,
    table: Table,
    axes: tuple[str, ...],
    moment: np.ndarray,
    values: np.ndarray,
    land: Region,
    place: Placing,
) -> Survey:
    if missing := [axis for axis in axes if axis not in table.columns]:
        raise InputError(f"{path}: there is no column {missing[0]}")
    given, count = np.column_stack([table.columns[x] for x in axes]), moment.max() + 1
    points, spot = np.unique(place.to_model(given), axis=0, return_inverse=True)
    if len(points) * count != len(values) or len(np.unique(spot * count + moment)) != len(values):
        raise InputError(f"{path}: a record with coordinates must give the same points once at every time")
    columns = np.empty((len(points), count))
    columns[spot, moment] = values
    return survey_of(path, points, columns, land, place)
