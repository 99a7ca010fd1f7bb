"""The periods of a managed plan, and the steps in time that simulate them."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vegfire.arrays import Array, Index
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import InputError
from vegfire.spacetime.adaptation import Monitor
from vegfire.spacetime.grading import Grading
from vegfire.stack import MPI


@dataclass(frozen=True)
class StepSettings:
    #: The last decision is made once the discount factor is this many tolerances, and then holds.
    last_decision: float = 10
    #: The simulation ends once that factor is this share of the tolerance.
    horizon: float = 0.1
    #: The steps at the least density; and the most that a forcing adds to miss no more than that share of itself.
    usual: int = 16
    most_for_forcing: int = 60
    missed: float = 0.1
    #: There is one more for each factor of e in the discounting or a state's own growth, up to so many.
    most_for_growth: int = 100
    most_periods: int = 3000


STEPS = StepSettings()
#: Times that differ by under this share are one.
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Steps:
    """They lie between the `times`, which have the periods' `beginnings` among them."""

    times: Array
    beginnings: Array

    @cached_property
    def periods(self) -> Index:
        """That of each step."""
        return np.searchsorted(self.beginnings[1:], self.times[:-1], "right")


class Periods:
    """From the time `begin` on, each as long as `every`. Without that, each step is a period. No step is long beside a
    state's own `growth`."""

    def __init__(
        self, level: SemiDiscreteSystem, every: float | None, tolerance: float, growth: float, begin: float = 0.0
    ) -> None:
        rho, left = level.rho, (level.end or math.inf) - begin
        decided, span = (
            max(-math.log(x * tolerance), least) / rho if rho else math.inf
            for x, least in ((STEPS.last_decision, 2), (STEPS.horizon, 4))
        )
        #: No period begins later than this.
        self.last_decision = begin + min(decided, left * (1 - ROUNDING))
        #: Whether that leaves out no decision that the management allows.
        self.decides_to_end = decided >= left or (every or 0) >= min(span, left)
        self._begin, self._every, span = begin, every, left if level.end else span
        if every and (count := (self.last_decision - begin) / every) > STEPS.most_periods:
            raise InputError(
                f"management.every = {every:g} makes {count:,.0f} periods that matter, and the limit is "
                f"{STEPS.most_periods:,}; leave it out to let decisions change at any time"
            )
        forcing = level.forcing.forcing if level.forcing else None

        def signal(times: Array) -> Array:
            return forcing.signal_at(begin + times) if forcing else np.zeros((len(times), 1))

        grading = Grading(Grading.onset_for(level.problem.scales.rate, max(rho, 1 / left)), rho, span)
        monitor = Monitor(grading, signal, level.end is not None)
        count = STEPS.usual + (min(monitor.needed(STEPS.missed), STEPS.most_for_forcing) if forcing else 0)
        times = np.delete(monitor.grading(count).mesh(count, MPI.COMM_SELF).times, 1)
        self._times = np.r_[begin + times[:-1], level.end or begin + span]
        self._progress = np.arange(count) + min(max(rho, growth), STEPS.most_for_growth / span) * times

    def steps(self, density: int) -> Steps:
        """With so many times the fewest."""
        edges = np.array([self._begin, self._times[-1]])
        if self._every:
            count = math.ceil((self.last_decision - self._begin) / self._every - ROUNDING)
            edges = np.r_[self._begin + self._every * np.arange(max(count, 1)), edges[-1]]
        progress, times = np.interp(edges, self._times, self._progress), [edges[-1:]]
        for k, (first, last) in enumerate(itertools.pairwise(progress)):
            inner = np.linspace(first, last, density * math.ceil(last - first) + 1)[1:-1]
            times += [edges[k : k + 1], np.interp(inner, self._progress, self._times)]
        every = np.unique(np.concatenate(times))
        return Steps(every, edges[:-1] if self._every else every[every < self.last_decision])
