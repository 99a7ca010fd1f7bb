"""A parameter that is given at a list of times. It is linear between them, or else each value holds until the next."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vegfire.arrays import Array, Index, neighbours
from vegfire.checkpoints import fingerprint
from vegfire.errors import InputError
from vegfire.parallel import Comm, collectively
from vegfire.problem.shared_survey import SharedSurvey
from vegfire.readers.record import TimeTable
from vegfire.readers.references import Reference
from vegfire.readers.survey import Survey
from vegfire.readers.text import quoted

#: A record may begin this many of its longest steps after t = 0, and span this share more than its period.
LATEST_BEGINNING, ROUNDING = 1.001, 1e-9
#: The options that only a record has. The last three draw blocks of it at random.
RECORD_OPTIONS = ("after", "as", "from", "block", "seed", "draw")
#: What may follow its end, in words.
AFTER = {"hold": "its last value holds", "mean": "its mean holds", "repeat": "it repeats"}
#: No more blocks are drawn than this, and no more rows listed by `knots`.
MOST_BLOCKS, MOST_KNOTS = 2000, 2**15


@dataclass(frozen=True, eq=False)
class Record:
    """`values` has numbers, or the columns of a survey, of which those in `rows` belong to the `times`. With an `end`
    each holds until the next time. The `reading` says how a file's rows were understood."""

    times: Array
    values: Array | SharedSurvey
    end: float | None = None
    reading: str = ""
    after: str = "hold"
    rows: Index | None = None

    @classmethod
    def read(cls, comm: Comm, reader: Callable[[], TimeTable]) -> Record:
        """The first rank reads it. Collective."""
        tables = collectively(comm, lambda: [reader()] if comm.rank == 0 else [])
        facts = [(x.times, None if isinstance(x.values, Survey) else x.values, x.end, x.reading) for x in tables]
        times, values, end, reading = comm.bcast(facts)[0]
        if values is None:
            values = SharedSurvey.read(comm, lambda: tables[0].values)  # type: ignore[arg-type,return-value]
        return cls(times, values, end, reading)

    def as_asked(self, reference: Reference, period: float | None, horizon: float) -> Record:
        """With the options of its reference. Blocks are drawn up to the `horizon`."""
        path, options = reference.file, reference.options
        if (after := options.get("after", "repeat" if period else "hold").lower()) not in AFTER:
            raise InputError(f"{path}: its option 'after' must be hold, mean or repeat, not {quoted(after)}")
        if period and (after != "repeat" or "block" in options):
            raise InputError(
                f"{path}: with time.period a record repeats, so it cannot be drawn from or go on otherwise"
            )
        first, span, steps = self.times[0], self.last - self.times[0], np.diff(self.times)
        if len(steps) and (first > LATEST_BEGINNING * steps.max() or self.last <= 0):
            raise InputError(f"{path}: its times run from {first:g} to {first + span:g}, but a path begins at t = 0")
        if period is not None and span > period * (1 + ROUNDING):
            raise InputError(f"{path}: its times span {span:g}, which is more than time.period = {period:g}")
        if period is not None and self.end is not None and span < period * (1 - ROUNDING):
            raise InputError(f"{path}: its dates span {span:g}, which is less than time.period = {period:g}")
        return self._drawn(reference, horizon) if "block" in options else replace(self, after=after)

    @property
    def is_spatial(self) -> bool:
        return isinstance(self.values, SharedSurvey)

    @property
    def last(self) -> float:
        return float(self.times[-1] if self.end is None else self.end)

    @property
    def digest(self) -> str:
        content = [self.times, self.values.digest if isinstance(self.values, SharedSurvey) else self.values]
        is_plain = self.end is None and self.after == "hold" and self.rows is None
        return fingerprint(content + [self.end, self.after, self.rows] * (not is_plain))

    @cached_property
    def shares(self) -> Array:
        """Of its rows in its mean."""
        if self.end is not None:
            return np.diff(self.times, append=self.end) / (self.end - self.times[0])
        lengths = np.gradient(self.times) if len(self.times) > 1 else np.ones(1)
        return lengths / lengths.sum()

    def moved(self, comm: Comm, cut: bool) -> Record:
        return replace(self, values=self.values.moved(comm, cut)) if isinstance(self.values, SharedSurvey) else self

    def rows_at(self, points: Array) -> Array:
        """Its values (times, points), or (times, 1) if it is the same everywhere; and then their mean. Collective for a
        survey."""
        rows = self.values.at(points).T if isinstance(self.values, SharedSurvey) else self.values[:, None]
        rows = rows if self.rows is None else rows[self.rows]
        return np.r_[rows, self.shares[None] @ rows]

    def around(self, at: Array, period: float | None) -> tuple[Index, Array]:
        """The rows around each time, and their weights."""
        times, count = self.times, len(self.times)
        if lap := self._lap(period):
            at = times[0] + (at - times[0]) % lap
            times = np.append(times, times[0] + lap) if times[-1] - times[0] < lap * (1 - ROUNDING) else times
        if self.end is None:
            rows, weights = neighbours(times, at)
        else:
            rows, weights = np.searchsorted(times[1:count], at, "right")[:, None], np.ones((len(at), 1))
        return np.where((at[:, None] > self.last) & (self.after == "mean"), count, rows % count), weights

    def knots(self, horizon: float, period: float | None) -> Array:
        """The times up to about the horizon at which it has a kink or a jump; none if those are very many."""
        own, lap = np.r_[self.times, self.last], self._lap(period)
        count = math.ceil((horizon - own[0]) / lap) + 1 if lap else 1
        if count * len(own) > MOST_KNOTS:
            return np.zeros(0)
        return np.add.outer((np.arange(count) - 1) * lap, own).ravel() if lap else own

    def _lap(self, period: float | None) -> float:
        """The time after which it repeats, or 0. One with a row at t = 0 that ends as it began is closed already."""
        if period or self.after != "repeat":
            return period or 0.0
        is_closed = self.end is not None or (
            self.times[0] == 0 and isinstance(self.values, np.ndarray) and self.values[0] == self.values[-1]
        )
        return float(self.last - self.times[0] + (0 if is_closed else self._step))

    @property
    def _step(self) -> float:
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else 0.0

    def _drawn(self, reference: Reference, horizon: float) -> Record:
        """Blocks begin at multiples of their length, so that each keeps its place among the seasons."""
        block, seed, draw = (reference.number(name, 0.0) for name in ("block", "seed", "draw"))
        if not (block > 0 and seed >= 0 and draw >= 0):
            raise InputError(f"{reference.file}: block must be above 0, and neither seed nor draw under 0")
        slack, spare = (0.0 if self.end is not None else self._step), ROUNDING * block
        first = math.ceil((self.times[0] - slack * (1 - 1e-6) - spare) / block)
        count = math.floor((self.last + slack + spare) / block) - first
        if count < 2 or block < self._step * (1 - 1e-6):
            cause = "fewer than two whole blocks" if count < 2 else "rows that are longer than a block"
            raise InputError(f"{reference.file}: it has {cause} of the length {block:g}, so none can be drawn")
        picks = np.random.default_rng([int(seed), int(draw)]).random(min(math.ceil(horizon / block), MOST_BLOCKS))
        times, rows = [], []
        for k, begin in enumerate(block * (first + np.floor(count * picks))):
            low, high = np.searchsorted(self.times, [begin - spare, begin + block - spare])
            low = low if self.end is None else np.searchsorted(self.times, begin + spare, "right") - 1
            rows.append(np.arange(low, high))
            times.append(np.maximum(self.times[low:high] - begin, 0) + k * block)
        end = None if self.end is None else len(picks) * block
        return Record(np.concatenate(times), self.values, end, self.reading, "mean", np.concatenate(rows))
