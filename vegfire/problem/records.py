"""A parameter that is given at a list of times, and is linear between them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from vegfire.arrays import Array, Index, neighbours
from vegfire.checkpoints import fingerprint
from vegfire.errors import InputError
from vegfire.parallel import Comm, collectively
from vegfire.problem.shared_survey import SharedSurvey
from vegfire.readers.record import TimeTable
from vegfire.readers.survey import Survey

#: A record may begin this many of its longest steps after t = 0, and span this share more than its period.
LATEST_BEGINNING, ROUNDING = 1.001, 1e-9


@dataclass(frozen=True, eq=False)
class Record:
    """`values` has one number for each of the `times`, or one column of a survey."""

    times: Array
    values: Array | SharedSurvey

    @classmethod
    def read(cls, comm: Comm, reader: Callable[[], TimeTable]) -> Record:
        """The first rank reads it. Collective."""
        tables = collectively(comm, lambda: [reader()] if comm.rank == 0 else [])
        times, values = comm.bcast([(x.times, None if isinstance(x.values, Survey) else x.values) for x in tables])[0]
        if values is None:
            values = SharedSurvey.read(comm, lambda: tables[0].values)  # type: ignore[arg-type,return-value]
        return cls(times, values)

    @property
    def is_spatial(self) -> bool:
        return isinstance(self.values, SharedSurvey)

    @property
    def digest(self) -> str:
        return fingerprint([self.times, self.values.digest if isinstance(self.values, SharedSurvey) else self.values])

    def require_fit(self, path: Path, period: float | None) -> None:
        first, span, steps = self.times[0], np.ptp(self.times), np.diff(self.times)
        if len(steps) and (first > LATEST_BEGINNING * steps.max() or self.times[-1] <= 0):
            raise InputError(f"{path}: its times run from {first:g} to {first + span:g}, but a path begins at t = 0")
        if period is not None and span > period * (1 + ROUNDING):
            raise InputError(f"{path}: its times span {span:g}, which is more than time.period = {period:g}")

    def moved(self, comm: Comm, cut: bool) -> Record:
        return replace(self, values=self.values.moved(comm, cut)) if isinstance(self.values, SharedSurvey) else self

    def rows_at(self, points: Array) -> Array:
        """Its values (times, points), or (times, 1) if it is the same everywhere. Collective for a survey."""
        return self.values.at(points).T if isinstance(self.values, SharedSurvey) else self.values[:, None]

    def around(self, at: Array, period: float | None) -> tuple[Index, Array]:
        """The rows around each time, and their weights. After the last row that one holds, or the first follows."""
        times = self.times
        if period is None:
            return neighbours(times, at)
        if times[-1] - times[0] < period * (1 - ROUNDING):
            times = np.append(times, times[0] + period)
        rows, weights = neighbours(times, times[0] + (at - times[0]) % period)
        return rows % len(self.times), weights
