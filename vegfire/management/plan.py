"""A managed plan as users see it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.readout import Readout
from vegfire.discrete.zoned import ZonedLevel, fields_of
from vegfire.errors import InputError
from vegfire.management.ascent import Decided
from vegfire.paths.path import CanonicalPath, Outcome
from vegfire.paths.schedule import Schedule, decided
from vegfire.paths.simulation import Simulation
from vegfire.problem.optimality import NUDGE
from vegfire.readers.calendar import Calendar

#: A plan is also stored this share of a step before each new decision, so that it jumps there.
JUST_BEFORE = 1e-6


class ManagedReadout(Readout):
    """The fields under a schedule, from the scaled states. Its taxes stand in place of costates."""

    def __init__(self, level: SemiDiscreteSystem, schedule: Schedule) -> None:
        super().__init__(level.under(schedule.regime), ())
        self._zoned, self._schedule = ZonedLevel(level, schedule.zones, schedule.regime), schedule
        self.costate_names = level.model.costate_names() * (schedule.regime == "tax")
        self.names = (*level.model.states, *self.costate_names, *self.names[level.states :])

    def of(self, u: Array, t: float | None = None) -> Array:
        zoned, decisions = self._zoned, self._schedule.at(t or 0.0)
        states, rest = np.hsplit(Readout(zoned.imposing(zoned.level.when(t or 0.0), decisions), ()).of(u), [u.shape[1]])
        return np.c_[states, zoned.patches.means(decisions[zoned.zones])[:, : len(self.costate_names)], rest]


class ManagedPlan(CanonicalPath):
    """One decision for each zone and period, and what a simulation makes of them.

    Attributes:
        decisions: For each period and zone: its `zone`, `from` and `to`, and each control or tax.
        by_zone: The same rows with the mean of every field.
    """

    def __init__(self, run: Simulation, found: Decided, outcome: Outcome) -> None:
        system, schedule, level = run.system, found.schedule, run.system.levels.study
        jumps = np.flatnonzero(np.isin(run.times, schedule.beginnings[1:]))
        times = np.insert(run.times, jumps, run.times[jumps] - JUST_BEFORE * np.diff(run.times)[jumps - 1])
        instants = np.insert(run.states, jumps, run.states[jumps], 0)
        super().__init__(system, run.start, None, replace(outcome, times=times, instants=instants))
        self.found, self.schedule, self.readout = found, schedule, ManagedReadout(level, schedule)
        self.simulated, self.simulated_error = run.value, run.own_errors.total
        zoned = ZonedLevel(level, schedule.zones, schedule.regime)
        rows, means = _rows(schedule, level.end, system.settings.timing.calendar), self._means(zoned)
        names = decided(level.model, schedule.regime)
        values = np.where(abs(schedule.values) > 2 * NUDGE, schedule.values, 0).reshape(len(rows), -1)
        listed = [j for j in range(len(names)) if schedule.regime == "effort" or not j or values[:, j].any()]
        self.decisions = [row | {names[j]: float(x[j]) for j in listed} for row, x in zip(rows, values, strict=True)]
        self.by_zone = [
            row
            | {"area_share": float(zoned.areas[k % zoned.count])}
            | {name: float(x.flat[k]) for name, x in means.items()}
            for k, row in enumerate(rows)
        ]
        assert system.management is not None
        self.outcome.details |= {"sets": system.management.sets, "every": system.management.every}
        self.outcome.details |= {"decisions": self.decisions, "by_zone": self.by_zone}

    def tax(self, t: float) -> Array:
        if not self.readout.costate_names:
            raise InputError('this plan sets the controls and no tax; for a tax, give management.sets = "tax"')
        return super().tax(t)

    def _means(self, zoned: ZonedLevel) -> dict[str, Array]:
        """(periods, zones) for each field. In a last period without end, times weigh as in J."""
        schedule, level, times, sums = self.schedule, zoned.level, self.times, []
        for t, states in zip(times, self.outcome.instants, strict=True):
            fields = fields_of(zoned.in_patches(level.when(t), schedule.at(t)), states[zoned.patches.nodes])
            sums.append(np.stack(list(fields.values()), -1))
        means, periods = zoned.sums(np.array(sums)) / zoned.areas[:, None], schedule.periods(times)
        lengths = np.diff(times) * (np.diff(periods) == 0)
        weights = np.r_[lengths, 0] + np.r_[0, lengths]
        if level.end is None:
            weights *= np.exp(-level.rho * np.maximum(times - schedule.beginnings[-1], 0))
        averaging = (periods == np.arange(len(schedule.beginnings))[:, None]) * weights
        found = np.tensordot(averaging / averaging.sum(1, keepdims=True), means, 1)
        found = np.where(abs(found) > NUDGE**0.5, found, 0)
        return {
            name: x
            for name, x in zip(fields, np.moveaxis(found, -1, 0), strict=True)
            if name not in level.structure.totals
        }


def _rows(schedule: Schedule, end: float | None, calendar: Calendar | None) -> list[dict[str, Any]]:
    rows = []
    for first, last in zip(schedule.beginnings.tolist(), schedule.ends(end).tolist(), strict=True):
        period: dict[str, Any] = {"from": first, "to": last if last < math.inf else None}
        if calendar and calendar.start:
            period |= {"from_date": calendar.label(first), "to_date": period["to"] and calendar.label(last)}
        rows += [{"zone": zone} | period for zone in schedule.zones.identifiers]
    return rows
