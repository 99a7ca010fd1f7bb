"""How a problem is to be solved."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

from vegfire.errors import InputError
from vegfire.problem.forcing import Timing
from vegfire.readers.calendar import Calendar

_CHOICES = {"method": ("auto", "iterative", "direct"), "assembly": ("auto", "firedrake"), "defect": ("auto", "count")}
#: The cubics that correct a path's value need this many.
FEWEST_INTERVALS = 4


@dataclass(frozen=True)
class Settings:
    """The arguments of `CanonicalSystem` with the same names."""

    tolerance: float
    intervals: int | None
    horizon: float | None
    method: str
    time_slabs: int | None
    assembly: str
    defect: str
    period: float | None = None
    end: float | None = None
    start_date: str | None = None
    time_unit: str | None = None

    @property
    def timing(self) -> Timing:
        return Timing(self.period, self.end, Calendar.of(self.time_unit, self.start_date))

    def check(self, ranks: int) -> None:
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must be between 0 and 1, not {self.tolerance}")
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"solver.{name} must be {', '.join(choices[:-1])} or {choices[-1]}, not '{value}'")
        count = self.intervals
        if count is not None and not (isinstance(count, numbers.Integral) and count >= FEWEST_INTERVALS):
            raise InputError(f"time.intervals must be a whole number from {FEWEST_INTERVALS}, not {count}")
        for name in ("horizon", "period", "end"):
            if (value := getattr(self, name)) is not None and not 0 < value < math.inf:
                raise InputError(f"time.{name} must be above 0, not {value}")
        if self.horizon and self.end:
            raise InputError("time.horizon cannot be combined with time.end, at which every path ends")
        if self.time_slabs is not None and (self.time_slabs < 1 or ranks % self.time_slabs):
            raise InputError(f"solver.time_slabs = {self.time_slabs} does not divide the {ranks} rank(s)")
