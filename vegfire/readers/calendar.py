"""Between the model's time and dates."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from vegfire.errors import InputError
from vegfire.readers.text import quoted

#: Each unit in the days or the months of the calendar. So every month is equally long in a model that counts months.
UNITS = {"day": (1, "D"), "week": (7, "D"), "month": (1, "M"), "year": (12, "M")}
#: No date is given beyond this many years from the start.
LATEST_YEARS = 7000
#: In seconds.
DAY = 86_400


@dataclass(frozen=True)
class Calendar:
    """`start` is the ISO date of t = 0, if that is known."""

    unit: str
    start: str | None = None

    @classmethod
    def of(cls, unit: str | None, start: Any) -> Calendar | None:
        if unit is None and start is not None:
            raise InputError(f"time.start needs time.unit, which is {', '.join(UNITS)}")
        if unit is not None and unit not in UNITS:
            raise InputError(f"time.unit must be one of {', '.join(UNITS)}, not {quoted(str(unit))}")
        try:
            return None if unit is None else cls(unit, None if start is None else iso_date(start))
        except InputError as error:
            raise InputError(f"time.start {error}") from None

    def times(self, dates: np.ndarray) -> np.ndarray:
        """Of NumPy's dates."""
        return (self._counted(dates) - self._counted(np.array([self.start], "datetime64[s]"))) / UNITS[self.unit][0]

    def dates(self, times: np.ndarray) -> np.ndarray:
        """To the second."""
        return np.datetime64(self.start, "s") + np.round(DAY * self.days(times)).astype("timedelta64[s]")

    def days(self, times: np.ndarray) -> np.ndarray:
        """Since the start."""
        start = np.array([self.start], "datetime64[s]")
        counted = self._counted(start) + UNITS[self.unit][0] * np.asarray(times, float)
        first, length = self._spans(np.floor(counted).astype(np.int64))
        return np.asarray(((first - start).astype(float) + counted % 1 * length.astype(float)) / DAY)

    def has_date(self, t: float) -> bool:
        length, kind = UNITS[self.unit]
        return self.start is not None and t * length <= LATEST_YEARS * (12 if kind == "M" else 365)

    def label(self, t: float) -> str:
        """The ISO date of the day in which this time falls, or else the time."""
        if not self.has_date(t):
            return f"t = {t:.4g}"
        return str((self.dates(np.array([t]))[0] + np.timedelta64(60, "s")).astype("datetime64[D]"))

    def _counted(self, dates: np.ndarray) -> np.ndarray:
        """The days or months since 1970, with their fractions."""
        whole = dates.astype(f"datetime64[{UNITS[self.unit][1]}]").astype(np.int64)
        first, length = self._spans(whole)
        return np.asarray(whole + (dates - first) / length)

    def _spans(self, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The beginnings and the lengths of those days or months."""
        kind = f"datetime64[{UNITS[self.unit][1]}]"
        first, following = ((counted + k).astype(kind).astype("datetime64[s]") for k in (0, 1))
        return first, following - first


def iso_date(value: Any) -> str:
    """From a date or its ISO spelling. Raises with the rest of the sentence "KEY ..."."""
    try:
        moment = datetime.datetime.fromisoformat(str(value).strip() if isinstance(value, str | datetime.date) else "")
    except ValueError:
        raise InputError(f"must be a date such as 2011-01-01, not {quoted(str(value))}") from None
    if moment.time() != datetime.time():
        raise InputError(f"must be a date without a time of day, not {quoted(str(value))}")
    return moment.date().isoformat()
