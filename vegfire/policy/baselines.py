"""What simpler policies earn from the same start: private harvesters, and the best rate that is the same everywhere
and always. They are simulated on a coarse level, and good to about 0.1%.

A uniform rate is a uniform control, or the control that private harvesters choose under a uniform tax, whichever earns
more. For vegetation the second is a fixed share of the biomass. A policy that takes a state through its lower bound,
however late, is none, and nor is a tax to which the harvesters have no best answer.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from vegfire.arrays import Array, rounded
from vegfire.discrete.fields import Field
from vegfire.errors import CannotKeep, InputError, SolverError
from vegfire.parallel import parallel_map, say, stage, total, warn
from vegfire.paths.feedback import Plan
from vegfire.paths.integration import Integration
from vegfire.policy.line_search import LineSearch, Top
from vegfire.problem.optimality import NUDGE
from vegfire.search.policies import TOLERANCE
from vegfire.search.uniform_rates import Rates
from vegfire.system import CanonicalSystem

#: The search ends when concavity leaves no more than this share of J to gain. A smooth top leaves an eighth of that.
LEFT_TO_GAIN = 2e-3
#: On a plane, where simulations are dear, there is no second start if the land earns what one point does to this share.
FORESEEN = 0.05
#: A rate that is far behind is searched with up to this many times the usual first step.
LONGEST_STEP = 6
#: A uniform control must beat the best tax by this share of J, or the two are one policy and the tax is named.
TIE = 1e-4


def baselines(system: CanonicalSystem, start: Field, means: dict[str, float], size: float) -> dict[str, Any]:
    """The values `private` and `uniform`, each None if it is not known; and the second's `tax` or `controls`. Both
    policies keep constraints that bound a control, and know of no others: with those there are none. Collective.

    The best plan's fields have these discounted `means`, and its J has this `size`.
    """
    if any(x.kept_by != "bound" for x in system.problem.structure.constraints):
        return {"private": None, "uniform": None}
    say("simulating private harvesters, and uniform rates")
    with stage("Simulation"):
        land = _Land(system, start, size)
        private = land.earned("tax", [np.zeros(land.level.states)])[0]
        leader, is_sure = Top(np.zeros(0), private if math.isfinite(private) else -math.inf), True
        rate = {"tax": dict.fromkeys(land.level.model.costate_names(), 0.0)}
        for rates in (Rates.taxes(land.level, means), Rates.controls(land.level, means)):
            top = land.best_of(rates, leader.value)
            if top.value > leader.value + TIE * size:
                named = dict(zip(rates.names, np.where(abs(top.place) > NUDGE, top.place, 0).tolist(), strict=True))
                leader, rate = top, {"tax" if rates.regime == "tax" else "controls": named}
            is_sure &= top.is_sure or math.isfinite(top.value)
    entry: dict[str, Any] = {"private": private if math.isfinite(private) else None, "uniform": None}
    if not (is_sure and leader.is_sure):
        warn("the best uniform rate is not known, as the search for it did not settle")
    elif math.isfinite(leader.value):
        entry |= {"uniform": float(leader.value), **rate}
    return entry


class _Land:
    """Simulations from the start, on the coarse level."""

    def __init__(self, system: CanonicalSystem, start: Field, size: float) -> None:
        levels, self._size = system.levels, size
        self.level, self._groups = levels.coarse, levels.search_layout.time
        states = start.on_levels(levels).search[:, : levels.search.states]
        states = states if self.level is levels.search else levels.search.space.coarsen(states, self.level.space)
        self._states = np.maximum(states, self.level.reaction.lower)

    def best_of(self, rates: Rates, rival: float) -> Top:
        """Uphill from the best on the land as one point, or from the plan's own mean, whichever earns more. It need
        be no more exact than it takes to lose to the `rival`."""
        if not (variables := np.count_nonzero(rates.size)):
            return Top(rates.usual, -math.inf)

        def matters(value: float) -> float:
            return max(LEFT_TO_GAIN * max(self._size, abs(value)), (rival - value) / variables)

        mean, function = rounded(self.level.space.mean(self._states)), partial(self.earned, rates.regime)
        place, expected, steps = rates.scanned(self.level, mean, LEFT_TO_GAIN * self._size / 2)
        top = Top(place, function([place])[0])
        is_foreseen = self.level.dimension == 2 and abs(top.value - expected) < FORESEEN * self._size
        if not is_foreseen and (abs(rates.usual - place) > steps).any():
            other = Top(rates.usual, function([rates.usual])[0])
            if other.value > top.value or math.isnan(top.value):
                top, steps = other, np.maximum(steps, abs(other.place - place) / 4)
        if math.isfinite(top.value) and self._size:  # near a top the fall is the square of the step
            steps *= min(math.sqrt(matters(top.value) / (LEFT_TO_GAIN * self._size)), LONGEST_STEP)
        return LineSearch(function, rates.lower, rates.upper, matters).climb(top, steps)

    def earned(self, regime: str, rates: Sequence[Array]) -> list[float]:
        """J under each; -inf for one that cannot be carried out, and NaN where the simulation fails."""
        return parallel_map(self._groups, partial(self._simulated, regime), rates)

    def _simulated(self, regime: str, rate: Array) -> float:
        level, imposed = self.level, self.level.space.tiled(rate)
        try:
            with np.errstate(all="ignore"):
                is_defined = level.under(regime).imposing(imposed).reaction.optimality(self._states)[0]
            if total(level.comm, np.sum(~is_defined)):
                return -math.inf
            run = Integration(level, None, TOLERANCE, regime, Plan(lambda _: imposed), times=np.zeros(1))
            run.integrate(self._states.copy(), quietly=True, must_last=True)
        except (InputError, CannotKeep):
            return -math.inf
        except SolverError:
            return math.nan
        return run.value
