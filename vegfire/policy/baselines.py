"""What simpler policies earn from the same start: private harvesters, and the best rate that is the same everywhere
and always. They are simulated on a coarse level, and good to about 0.1%.

A uniform rate is a uniform control, or the control that private harvesters choose under a uniform tax, whichever earns
more. For vegetation the second is a fixed share of the biomass. It is the managed plan with one zone and one period. A
policy that takes a state through its lower bound, however late, is none, and nor is a tax to which the harvesters have
no best answer.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from vegfire.arrays import rounded
from vegfire.discrete.fields import Field
from vegfire.errors import SolverError
from vegfire.geometry.zones import WholeLand
from vegfire.management.ascent import DecisionAscent
from vegfire.management.lasting import lasting_value, made_to_last
from vegfire.parallel import parallel_map, say, stage, total, warn
from vegfire.paths.feedback import Plan
from vegfire.paths.schedule import Schedule
from vegfire.problem.management import Management
from vegfire.problem.optimality import NUDGE
from vegfire.readers.keys import FOR_EVER
from vegfire.search.policies import TOLERANCE
from vegfire.search.uniform_rates import Rates
from vegfire.system import CanonicalSystem

#: A uniform control must beat the best tax by this share of J, or the two are one policy and the tax is named.
TIE = 1e-4
#: The ascent's long steps give J to this share. A regime that is farther behind is not simulated: a stock that dies out
#: under it would take the integrator longer than all the rest.
DOUBT = 0.03
_ALL_LAND = WholeLand()


def baselines(system: CanonicalSystem, start: Field, means: dict[str, float], size: float) -> dict[str, Any]:
    """The values `private` and `uniform`, each None if it is not known; and the second's `tax` or `controls`. Private
    harvesters know of no constraint but those that bound a control, so with any other they have no value. Collective.

    The best plan's fields have these discounted `means`, and its J has this `size`.
    """
    say("simulating private harvesters, and uniform rates")
    with stage("Simulation"):
        found = UniformRates(system, start, means, size)
    return found.entry


class UniformRates:
    """`best` has for each regime its best uniform schedule with its J, which is -inf if it has none or is far behind
    the other's, and NaN if it could not be found. Collective."""

    #: Their values are known to this share.
    ERROR = TOLERANCE / 2

    def __init__(self, system: CanonicalSystem, start: Field, means: dict[str, float], size: float) -> None:
        levels, self._size = system.levels, size
        given = levels.search, start.on_levels(levels).search[:, : levels.search.states]
        level = self._level = levels.coarse
        self.rates = {"tax": Rates.taxes(level, means), "effort": Rates.controls(level, means)}
        once = {name: Management(_ALL_LAND, FOR_EVER, "tax" if name == "tax" else "control") for name in self.rates}
        self._ascents = {x: DecisionAscent(system, once[x], self.rates[x], given, size, TOLERANCE) for x in once}
        self._states = self._ascents["tax"].start_on(level)
        found = parallel_map(levels.search_layout.time, self._found, ["tax", "effort", "private"])
        waiting, self._private = dict(zip(self.rates, found, strict=False)), found[-1]
        self.best = {name: (x, value if math.isnan(value) else -math.inf) for name, (x, value) in waiting.items()}
        waiting = {name: x for name, x in waiting.items() if math.isfinite(x[1])}
        while waiting:
            lead = max(x for _, x in (*waiting.values(), *self.best.values()) if not math.isnan(x))
            if not (close := [name for name, (_, x) in waiting.items() if x >= lead - DOUBT * size]):
                break
            schedules = [waiting.pop(name)[0] for name in close]
            self.best |= zip(close, parallel_map(levels.search_layout.time, self._lasting, schedules), strict=True)

    @property
    def entry(self) -> dict[str, Any]:
        """That of a summary."""
        (leader, value), private = self._private, self._private[1]
        value = value if math.isfinite(value) else -math.inf
        for schedule, other in self.best.values():
            if other > value + TIE * self._size:
                leader, value = schedule, other
        entry: dict[str, Any] = {"private": private if math.isfinite(private) else None, "uniform": None}
        if any(math.isnan(x) for _, x in self.best.values()):
            warn("the best uniform rate is not known, as the search for it did not settle")
        elif math.isfinite(value):
            rates = np.where(abs(leader.values) > NUDGE, leader.values, 0).ravel().tolist()
            named = dict(zip(self.rates[leader.regime].names, rates, strict=True))
            entry |= {"uniform": value, "tax" if leader.regime == "tax" else "controls": named}
        return entry

    def _found(self, regime: str) -> tuple[Schedule, float]:
        """With J by the ascent's own steps, or for private harvesters by the integrator."""
        level, ascent, states = self._level, self._ascents.get(regime, self._ascents["tax"]), self._states
        rates = ascent.rates

        def uniform(rate: np.ndarray) -> Schedule:
            return Schedule(_ALL_LAND, rates.regime, np.zeros(1), rate[None, None])

        try:
            if regime == "private":
                return uniform(0 * rates.usual), self._private_value(states)
            if not rates.size.any():
                return uniform(rates.usual), -math.inf
            scanned = rates.scanned(level, rounded(level.space.mean(states)))
            best = ascent.from_best([uniform(scanned), uniform(rates.usual)])
            return best.schedule, -math.inf if ascent.breaks_constraint(best) else best.top.value
        except SolverError:
            return uniform(rates.usual), math.nan

    def _lasting(self, schedule: Schedule) -> tuple[Schedule, float]:
        try:
            return made_to_last(self._level, self._states, schedule, self.rates[schedule.regime], TOLERANCE / 4)
        except SolverError:
            return schedule, math.nan

    def _private_value(self, states: np.ndarray) -> float:
        level = self._level
        with np.errstate(all="ignore"):
            is_defined = level.under("tax").imposing(0 * states).reaction.optimality(states)[0]
        if any(x.kept_by != "bound" for x in level.structure.constraints) or total(level.comm, np.sum(~is_defined)):
            return -math.inf
        return lasting_value(level, states, "tax", Plan(lambda _: 0 * states))
