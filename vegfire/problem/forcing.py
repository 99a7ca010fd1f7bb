"""What varies in time: parameters given by a formula or a record, and the time itself if the model reads `p.t`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import TINY, Array, interpolation_matrix, mixing_matrix, principal_parts
from vegfire.errors import InputError
from vegfire.geometry.domain import Domain
from vegfire.models.base import Model, ParameterError
from vegfire.parallel import Comm
from vegfire.problem.maps import place_label
from vegfire.problem.records import AFTER, Record
from vegfire.problem.structure import input_label
from vegfire.readers.calendar import Calendar
from vegfire.readers.formula import Formula

#: The forcing is scanned at so many times. What is briefer than the scan's steps may go unseen.
SCAN_STEPS = 2**15
#: The scan ends after so many times 1 / rho.
SCAN_HORIZON = 16
#: Those steps begin to grow after this many times 1 / rho, since less is at stake by then.
SCAN_ONSET = 0.25
#: One that varies in space is scanned at so many places, and its mean over time is taken from so many instants.
SCANNED_PLACES, MEAN_INSTANTS = 128, 127
#: A formula is evaluated at this many places and times at once.
BLOCK = 2**20
#: It has settled if over the later half of the scan it changes by under this share.
SETTLED = 1e-9
#: A record's last value gets a warning if it is this share away from the mean, and the discount factor above this.
FAR_FROM_MEAN, STILL_MATTERS = 0.3, 1e-3

Source = Formula | Record
#: Given times, and a matrix with a column for each or None: that matrix times the values (times, points or 1).
Mixer = Callable[[Array, sp.csr_array | None], Array]


@dataclass(frozen=True)
class Timing:
    """The `period` with which the parameters repeat, the final time, and the dates; as far as there are any."""

    period: float | None = None
    end: float | None = None
    calendar: Calendar | None = None


def scan_times(horizon: float, rho: float, steps: int = SCAN_STEPS) -> Array:
    """From 0 to the horizon."""
    if rho * horizon < SCAN_ONSET:
        return np.linspace(0, horizon, steps + 1)
    inner = SCAN_ONSET / rho * np.expm1(np.linspace(0, math.log1p(horizon * rho / SCAN_ONSET), steps + 1))
    return np.r_[inner[:-1], horizon]


def _scan(period: float | None, end: float | None, rho: float) -> Array:
    return scan_times(period, 0) if period else scan_times(end or SCAN_HORIZON / rho, rho)


def is_spatial(source: Source) -> bool:
    return source.is_spatial if isinstance(source, Record) else bool(source.variables - {"t"})


@dataclass(frozen=True, eq=False)
class Forcing:
    """The `sources` by parameter. They are scanned at `times`, which span one `period` if there is one."""

    sources: dict[str, Source]
    period: float | None
    end: float | None
    rho: float
    times: Array
    #: Each source's mean over the land at those times.
    means: dict[str, Array] = field(default_factory=dict)
    #: A few columns that change as the forcing does, relative to its size. Time meshes adapt to them.
    signal: Array = field(default_factory=lambda: np.zeros((SCAN_STEPS + 1, 0)))
    #: The sources' own time at t = 0.
    origin: float = 0.0

    @classmethod
    def scanned(cls, model: Model, sources: dict[str, Source], land: Domain, timing: Timing) -> Forcing:
        """Refuses values that the model does not admit, as far as the land's samples show. Collective."""
        rho, samples, period, end = float(model.values["rho"]), land.samples(), timing.period, timing.end
        times = _scan(period, end, rho)
        forcing, means, columns = cls(sources, period, end, rho, times), {}, []
        places = samples[np.random.default_rng(0).permutation(len(samples))[:SCANNED_PLACES]]
        for name in sources:
            try:
                values = forcing.mixer(name, places)(times, None)
            except InputError as error:
                raise ParameterError(name, f"{input_label(name)}: {error}") from error
            _check_range(model, name, values, times, places, land)
            means[name] = values.mean(1)
            columns.append(values / (abs(values).max() * values.shape[1] ** 0.5 + TINY))
        return replace(forcing, means=means).with_signal(*columns)

    def with_signal(self, *columns: Array) -> Forcing:
        return replace(self, signal=principal_parts(np.column_stack([self.signal, *columns])))

    def signal_at(self, times: Array) -> Array:
        return interpolation_matrix(self.times, self.wrapped(times)) @ self.signal

    def wrapped(self, times: Array) -> Array:
        """Those among its own `times` that stand for these."""
        times = times if self.end is None else np.minimum(times, self.end)
        return times if self.period is None else times % self.period

    def at_sources(self, times: Array) -> Array:
        """The times at which a formula is evaluated."""
        times = self.origin + (times if self.end is None else np.minimum(times, self.end))
        return times if self.period is None else times % self.period

    def from_time(self, t: float) -> Forcing:
        """With this time as its t = 0."""
        times = _scan(self.period, end := self.end and self.end - t, self.rho)
        shift = interpolation_matrix(self.times, self.wrapped(t + times))
        means = {name: shift @ x for name, x in self.means.items()}
        return replace(self, end=end, times=times, means=means, signal=shift @ self.signal, origin=self.origin + t)

    def mixer(self, name: str, points: Array) -> Mixer:
        """Making it is collective for a survey."""
        source = self.sources[name]
        if isinstance(source, Record):
            return partial(self._mixed_record, source, source.rows_at(points))
        return partial(self._mixed_formula, source, points if is_spatial(source) else np.zeros((1, points.shape[1])))

    def _mixed_record(self, record: Record, rows: Array, times: Array, weights: sp.csr_array | None) -> Array:
        near, shares = record.around(self.origin + times, self.period)
        if weights is None:
            return np.einsum("tk,tkn->tn", shares, rows[near])
        return (weights @ mixing_matrix(near, shares, len(rows))) @ rows

    def _mixed_formula(self, formula: Formula, points: Array, times: Array, weights: sp.csr_array | None) -> Array:
        def values(when: Array) -> Array:
            flat = formula.at(np.tile(points, (len(when), 1)), np.repeat(self.at_sources(when), len(points)))
            return flat.reshape(len(when), len(points))

        if weights is None:
            return values(times)
        mixed, step = np.zeros((weights.shape[0], len(points))), max(1, BLOCK // max(len(points), 1))
        for first in range(0, len(times), step):
            part = weights[:, first : first + step]
            rows = np.flatnonzero(np.diff(part.indptr))
            mixed[rows] += part[rows] @ values(times[first : first + step])
        return mixed

    @property
    def weights(self) -> Array:
        """Of the `times` in a mean: over one period, or else over the discounted time."""
        weights = np.gradient(self.times) * np.exp(-self.rho * self.times * (self.period is None))
        weights[[0, -1]] /= 2
        return weights / weights.sum()

    def mean_at(self, name: str, points: Array) -> Array:
        """Roughly that mean of a source, at these points."""
        times = np.interp((np.arange(MEAN_INSTANTS) + 0.5) / MEAN_INSTANTS, np.cumsum(self.weights), self.times)
        return self.mixer(name, points)(times, sp.csr_array(np.full((1, len(times)), 1 / len(times))))[0]

    def levelled(self) -> Forcing:
        """With each source replaced by its mean over the land."""
        level = {
            name: Record(self.origin + self.times, self.means[name])
            for name, x in self.sources.items()
            if is_spatial(x)
        }
        return replace(self, sources=self.sources | level)

    def moved(self, comm: Comm, cut: bool) -> Forcing:
        sources = {name: x.moved(comm, cut) if isinstance(x, Record) else x for name, x in self.sources.items()}
        return replace(self, sources=sources)

    def lasting_values(self) -> dict[str, float] | None:
        """The numbers at which the parameters come to rest; None if they do not."""
        is_level = not any(map(is_spatial, self.sources.values()))
        late = self.signal[self.times > self.times[-1] / 2]
        if self.period or self.end or not is_level or np.ptp(late, axis=0).max(initial=0) > SETTLED:
            return None
        return {name: float(x[-1]) for name, x in self.means.items()}

    def content(self) -> list[object]:
        sources = {name: x.digest if isinstance(x, Record) else x.text for name, x in self.sources.items()}
        return [sources, self.period, *[self.origin] * bool(self.origin)]

    def notes(self) -> list[str]:
        """What becomes of each source in the long run, in sentences."""
        notes = []
        for name, source in self.sources.items():
            subject = f"The record of {name}" if isinstance(source, Record) else f"The {input_label(name)}"
            if isinstance(source, Record) and source.reading:
                notes.append(f"{subject} {source.reading}.")
            if self.period:
                notes.append(f"{subject} repeats with the period {self.period:g}.")
            elif isinstance(source, Record) and source.last < (self.end or math.inf):
                notes.append(f"{subject} ends at t = {source.last:g}, after which {AFTER[source.after]}.")
            elif not (isinstance(source, Record) and source.reading):
                notes.append(f"{subject} varies in time.")
        return notes or ["The model's equations depend on the time."]

    def cautions(self) -> Iterator[str]:
        for name, source in self.sources.items():
            if isinstance(source, Record) and source.after == "hold" and source.last < (self.end or math.inf):
                rows = source.values
                rows = rows if isinstance(rows, np.ndarray) else np.interp(source.times, self.times, self.means[name])
                mean, last = float(source.shares @ rows), float(self.means[name][-1])
                if math.exp(-self.rho * source.last) > STILL_MATTERS and abs(last - mean) > FAR_FROM_MEAN * abs(mean):
                    yield (
                        f"the record of {name} ends on {last:.4g}, far from its mean of {mean:.4g}, and that value "
                        'then holds; if it should not, give the record the option after = "mean" or "repeat"'
                    )

    def is_stepwise(self, horizon: float) -> bool:
        """Whether it changes only at its `knots`."""
        records = [x for x in self.sources.values() if isinstance(x, Record) and x.end is not None]
        return len(records) == len(self.sources) and all(len(x.knots(horizon, self.period)) for x in records)

    def knots(self, horizon: float, only_jumps: bool = False) -> Array:
        """The times before the horizon at which a record jumps, or has a kink."""
        records = (x for x in self.sources.values() if isinstance(x, Record) and not (only_jumps and x.end is None))
        found = np.concatenate([np.zeros(0), *(x.knots(self.origin + horizon, self.period) for x in records)])
        found -= self.origin
        return np.unique(found[(found > 0) & (found < horizon)])


def _check_range(model: Model, name: str, values: Array, times: Array, places: Array, land: Domain) -> None:
    """For a while a parameter may touch a limit, as the rain does in a dry season."""
    limits = model.limits(name)
    for k, i in (np.unravel_index(x, values.shape) for x in (values.argmin(), values.argmax())):
        touches = values[k, i] in (limits.above, limits.below) and limits.admits(values.mean())
        if not (limits.admits(values[k, i]) or touches):
            where = f"t = {times[k]:.4g}" + f", {place_label(land, places[i])}" * (values.shape[1] > 1)
            message = f"parameter {name} must be {limits.requirement()}, but '{model.values[name]}' gives"
            raise ParameterError(name, f"{message} {values[k, i]:.6g} at {where}")
