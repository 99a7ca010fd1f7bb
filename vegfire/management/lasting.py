"""Making sure that decisions can be carried out for ever, and not just for as long as J can tell."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import CannotKeep, InputError
from vegfire.paths.feedback import Plan
from vegfire.paths.integration import Integration
from vegfire.paths.schedule import Schedule
from vegfire.search.flat_optima import FLAT
from vegfire.search.policies import TOLERANCE
from vegfire.search.uniform_rates import Rates


def lasting_value(level: SemiDiscreteSystem, start: Array, regime: str, plan: Plan) -> float:
    """J by the separate integrator; -inf if a state is taken through its lower bound, however late. Raises SolverError
    if the simulation fails. Collective."""
    run = Integration(level, None, TOLERANCE, regime, plan, times=np.zeros(1), is_strict=False)
    try:
        run.integrate(start.copy(), quietly=True, must_last=True)
    except (InputError, CannotKeep):
        return -math.inf
    return run.value


def made_to_last(
    level: SemiDiscreteSystem, start: Array, schedule: Schedule, rates: Rates, accuracy: float
) -> tuple[Schedule, float]:
    """And its `lasting_value`. If it overdraws a stock, its last decisions move towards no effort or a high tax, or
    else all of them do: as little as it takes, to within this share of the way."""
    if (value := lasting_value(level, start, rates.regime, schedule.plan(level))) > -math.inf:
        return schedule, value
    gentle = FLAT.high_tax * rates.usual if rates.regime == "tax" else np.clip(0, rates.lower, rates.upper)
    count = len(schedule.values)
    for first in dict.fromkeys((count - 1, 0)):
        way = (gentle - schedule.values) * (np.arange(count) >= first)[:, None, None]
        low, high, found = 0.0, 1.0, None
        while high - low > accuracy:
            share = (low + high) / 2 if low else high / 8 if found else 1 - accuracy / 2
            trial = replace(schedule, values=schedule.values + share * way)
            if (value := lasting_value(level, start, rates.regime, trial.plan(level))) > -math.inf:
                high, found = share, (trial, value)
            else:
                low = share
        if found:
            return found
    return schedule, -math.inf
