"""The dates of a table's rows, as weather services, xarray and spreadsheets write them, and how long each row holds."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from vegfire.readers.text import quoted

#: Is given a row and the cause.
Refuse = Callable[[int, str], NoReturn]

_MONTHS = ("january february march april may june july august september october november december").split()  # noqa: SIM905
_CLOCK = re.compile(
    r"[T ]\s*(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([AP]M)?\s*(?:Z|UTC|GMT|[+-]\d\d:?\d\d)?$", re.I
)
_COMPACT = re.compile(r"(\d{4})(\d\d)?(\d\d)?(?:\.0*)?")
_PARTS = re.compile(r"\d+|[^\W\d_]+")
_DAY = 86400
_USE_ISO = "write the dates like 2011-01-31"


@dataclass(frozen=True, eq=False)
class Spans:
    """Each row holds from one of the `edges` to the next. `kind` says for how long: a "day", a "month", ..."""

    edges: np.ndarray
    kind: str


def read_dates(columns: Mapping[str, Sequence[str]], refuse: Refuse) -> np.ndarray:
    """From the cells of a column "date", or of "year" with "month" and "day", or with "doy" for the day of the year."""
    if "date" not in columns:
        return _each(
            list(zip(*columns.values(), strict=True)), lambda x: _joined(dict(zip(columns, x, strict=True))), refuse
        )
    cells, readings, failures = columns["date"], list[np.ndarray](), list[_Unreadable]()

    def fail(row: int, cause: str) -> NoReturn:
        raise _Unreadable(row, cause)

    for day_first in (True, False):
        try:
            readings.append(_each(cells, lambda x: _spelled(x, day_first), fail))  # noqa: B023
        except _Unreadable as failure:
            failures.append(failure)
    if not readings:
        refuse(*max(x.args for x in failures))
    if len(readings) == 2 and (differs := readings[0] != readings[1]).any():
        readings = [x for x in readings if _is_regular(x)]
        if len(readings) != 1:
            row = int(differs.argmax())
            refuse(row, f"the date {quoted(cells[row])} may have the day or the month first; {_USE_ISO}")
    return readings[0]


def spans_of(dates: np.ndarray, refuse: Refuse) -> Spans:
    """For distinct, rising dates. Any date in a year, a month or a day can stand for it. A row holds until the next
    one, and the last for as long as most do. Refuses a record from which rows are missing."""
    if len(dates) < 2:
        refuse(0, "a dated record needs at least two rows, which show how long each holds")
    shortest = np.diff(dates).min().astype(int)
    names = [("Y", "year", 365 * _DAY), ("M", "month", 28 * _DAY), ("D", "day", _DAY), ("s", "step", 0)]
    for code, name, least in names:
        whole, unit = dates.astype(f"datetime64[{code}]"), np.timedelta64(1, code)  # type: ignore[call-overload]
        if shortest >= 0.95 * least and (steps := np.diff(whole).astype(int)).min() > 0:
            lengths, counts = np.unique(steps, return_counts=True)
            usual = int(lengths[counts.argmax()])
            if code == "M" and len(lengths) > 1 and not np.ptp(np.diff(dates)):
                continue  # a step of 30 days, say
            if 2 * counts.max() >= len(steps) and not (lengths % usual).any():
                for row in (k for k in np.flatnonzero(steps > usual) if not _skips_leap_day(whole[k], steps[k])):
                    refuse(
                        int(row) + 1, f"the row for {whole[row] + usual * unit} is missing above this one; fill the gap"
                    )
            return Spans(np.r_[whole, whole[-1] + usual * unit].astype("datetime64[s]"), name if usual == 1 else "step")
    raise AssertionError


class _Unreadable(Exception):
    pass


def _each(cells: Sequence, read: Callable, refuse: Refuse) -> np.ndarray:
    known = {}
    for row, cell in enumerate(cells):
        try:
            if cell not in known:
                known[cell] = np.datetime64(read(cell), "s")
        except (ValueError, OverflowError) as error:
            typed = cell if isinstance(cell, str) else " ".join(cell)
            hint = error.args[1] if len(error.args) > 1 else _USE_ISO
            refuse(row, f"{quoted(typed)} is no date; {hint}" if typed.strip() else "the date is empty")
    return np.array([known[x] for x in cells])


def _joined(cells: Mapping[str, str]) -> datetime.datetime:
    year, day, later = (_whole(cells.get(name, "1")) for name in ("year", "day", "doy"))
    date = datetime.datetime(_year(year), _month(cells.get("month", "1")), day) + datetime.timedelta(later - 1)
    if date.year != year:
        raise ValueError
    return date


def _spelled(cell: str, day_first: bool) -> datetime.datetime:
    """`day_first` decides only where the spelling does not."""
    text, clock = cell.strip().strip("'\""), datetime.timedelta()
    if found := _CLOCK.search(text):
        hour = int(found[1]) % 12 + 12 * (found[4].upper() == "PM") if found[4] else int(found[1])
        text, clock = (
            text[: found.start()],
            datetime.timedelta(hours=hour, minutes=int(found[2]), seconds=int(found[3] or 0)),
        )
    if re.fullmatch(r"\d{5}(\.\d+)?", text):
        raise ValueError(text, "if it is a spreadsheet's number for one, format the column as dates before you save it")
    parts = [x for x in found.groups() if x] if (found := _COMPACT.fullmatch(text)) else _PARTS.findall(text)
    if not 0 < len(parts) <= 3:
        raise ValueError
    if len(parts[0]) != 4 or not parts[0].isdigit():
        is_day_first = len(parts) == 3 and parts[0].isdigit() and (day_first or "." in text or not parts[1].isdigit())
        parts = parts[::-1] if is_day_first else parts[-1:] + parts[:-1]
    year, month, day = [*parts, "1", "1"][:3]
    return datetime.datetime(_year(int(year)), _month(month), int(day)) + clock


def _whole(cell: str) -> int:
    return int(re.sub(r"[.,]0*$", "", cell.strip()))


def _year(number: int) -> int:
    if number < 100:
        raise ValueError(number, "give the year with its century")
    return number


def _month(cell: str) -> int:
    name = cell.strip().rstrip(".").casefold()
    return next((k for k, x in enumerate(_MONTHS, 1) if len(name) >= 3 and x.startswith(name)), 0) or _whole(name)


def _is_regular(dates: np.ndarray) -> bool:
    """Whether no step is more than twice as long as another."""
    steps = np.diff(np.unique(dates))
    return bool(len(steps) and steps.max() <= 2 * steps.min() and len(dates) > 12)


def _skips_leap_day(date: np.datetime64, step: int) -> bool:
    """As the calendars of climate models do."""
    return step == 2 and str(date).endswith("-02-28")
