"""The best decisions for each zone and period: a race on coarse grids, and then its winner on finer ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np

from vegfire.arrays import Array, rounded
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.zoned import ZonedLevel
from vegfire.management.earnings import Earnings
from vegfire.management.limits import Limits
from vegfire.management.quasi_newton import Top, climbed
from vegfire.management.steps import Periods
from vegfire.parallel import parallel_map, say
from vegfire.paths.schedule import Schedule
from vegfire.problem.management import Management
from vegfire.search.standings import best_first
from vegfire.search.uniform_rates import Rates
from vegfire.system import CanonicalSystem
from vegfire.tuning import ByDimension


@dataclass(frozen=True)
class DecisionSettings:
    #: An ascent ends once this share of the tolerance is left to gain. On a line steps are cheap.
    left_to_gain: ByDimension[float] = ByDimension(line=0.003, plane=0.1)
    #: The steps in the race with its updates of the multipliers, and so many guesses that go on after it.
    race_steps: int = 6
    race_updates: int = 2
    finalists: int = 2
    most_steps: int = 150
    #: The updates of the multipliers on one grid, and the share of the tolerance by which a limit may be violated.
    updates: int = 10
    violation: float = 0.3
    #: A constraint is not kept if it is violated by this share of its bound.
    broken: float = 1e-2
    #: Grids are refined until that gains under this share of the tolerance, or has the steps this much denser.
    gain_by_refining: ByDimension[float] = ByDimension(line=0.1, plane=0.5)
    most_density: ByDimension[int] = ByDimension(line=16, plane=4)


DECISIONS = DecisionSettings()


@dataclass(frozen=True, eq=False)
class Decided:
    """The `schedule` at the `top` of an ascent with steps of this `density`. `violation` is the largest of a limit, as
    a share of its bound; `gain_by_refining` is what the last finer grid has gained."""

    schedule: Schedule
    rates: Rates
    top: Top
    density: int = 1
    violation: float = 0.0
    gain_by_refining: float = 0.0


class DecisionAscent:
    """For the decisions of the `management` from the time `begin` on, when the scaled states are `start` on the level
    `given`. J is about of this `size`, and is wanted to this `tolerance`. Collective."""

    def __init__(
        self,
        system: CanonicalSystem,
        management: Management,
        rates: Rates,
        start: tuple[SemiDiscreteSystem, Array],
        size: float,
        tolerance: float,
        begin: float = 0.0,
    ) -> None:
        self._system, self._management, self.rates, self._start = system, management, rates, start
        self.size, self.tolerance, self._dimension = size, tolerance, system.strategy.dimension
        self.periods = Periods(system.levels.coarse, management.every, tolerance, system.strategy.growth, begin)
        self._enough = DECISIONS.left_to_gain[self._dimension] * tolerance
        #: Those of the last ascent on this rank, with their multipliers.
        self.limits: Limits | None = None

    def raced(self, guesses: Sequence[Schedule]) -> Decided:
        """The best on the coarsest grids. Ranks share out the guesses."""
        levels = self._system.levels
        field = [Decided(x, self.rates, Top(x.values)) for x in guesses]
        heat, final = (DECISIONS.race_steps, DECISIONS.race_updates), (DECISIONS.most_steps, DECISIONS.updates)
        for effort in [heat] * (len(field) > 1) + [final]:

            def task(guess: Decided, effort: tuple[int, int] = effort) -> Decided:
                self.limits = None
                return self.climbed(guess, levels.coarse, 1, *effort)

            field = parallel_map(levels.search_layout.time, task, field)
            merits = [x.top.value - self.size * max(x.violation - self.tolerance, 0) for x in field]
            field = [field[k] for k in best_first(merits)[: DECISIONS.finalists]]
            # One that could not catch up by gaining as much again drops out.
            field = field[:1] + [x for x in field[1:] if self._is_rival(x, field[0])]
        self.limits = None
        return field[0]

    def from_best(self, guesses: Sequence[Schedule]) -> Decided:
        """On the coarsest grids, from the guess that earns most as it is. It shares nothing out."""
        level, values = self._system.levels.coarse, list[float]()
        with ExitStack() as stack:
            each = [stack.enter_context(closing(self.earnings(level, 1))) for _ in guesses]
            for x, earnings in zip(guesses, each, strict=True):
                # On a plane a guess that is hard to follow can take longer than the whole ascent from another.
                insists = self._dimension == 1 or max(values, default=-math.inf) == -math.inf
                values.append(earnings.value(x.on(earnings.steps.beginnings).values, insists))
            guess = guesses[best := best_first(values)[0]]
            return self._climbed(Decided(guess, self.rates, Top(guess.values)), each[best], 1)

    def breaks_constraint(self, found: Decided) -> bool:
        """Whether the last ascent has left one of the study's violated by more than its grids explain."""
        is_given = self.limits is not None and not all(x.get("is_lower_bound") for x in self.limits.entries.values())
        return is_given and found.violation > DECISIONS.broken

    def refined(self, best: Decided, finer: Sequence[SemiDiscreteSystem]) -> Decided:
        """With denser steps, and on these levels in turn, until that gains next to nothing."""
        wanted = DECISIONS.gain_by_refining[self._dimension] * self.tolerance * self.size
        for k in range(int(math.log2(DECISIONS.most_density[self._dimension]))):
            level = finer[min(k, len(finer) - 1)]
            if (found := self.climbed(best, level, 2 * best.density)).top.value == -math.inf:
                return replace(best, gain_by_refining=math.nan)
            best = replace(found, gain_by_refining=found.top.gained)
            say(f"  decisions on {level.node_count:,} nodes, density {best.density}: J about {best.top.value:.6g}")
            if best.gain_by_refining <= wanted:
                break
        return best

    def climbed(
        self,
        guess: Decided,
        level: SemiDiscreteSystem,
        density: int,
        steps: int | None = None,
        updates: int | None = None,
    ) -> Decided:
        """With so many steps for each of so many updates of the multipliers. The top's value is J itself, and what it
        has gained is that of the Lagrangian."""
        with closing(self.earnings(level, density)) as earnings:
            return self._climbed(guess, earnings, density, steps, updates)

    def _climbed(
        self, guess: Decided, earnings: Earnings, density: int, steps: int | None = None, updates: int | None = None
    ) -> Decided:
        rates, enough = self.rates, self._enough * self.size
        schedule, limits = guess.schedule.on(earnings.steps.beginnings), earnings.limits
        pairs = guess.top.pairs if guess.top.x.shape == schedule.values.shape else ()
        top, violation, gained, unsettled = Top(schedule.values, pairs=pairs), 0.0, 0.0, 0.0
        if self.limits is not None:
            limits.taking_over(self.limits)
        for _ in range(updates or DECISIONS.updates):
            top = climbed(earnings, top, (rates.lower, rates.upper), rates.size, enough, steps or DECISIONS.most_steps)
            gained = max(gained, top.gained)
            if top.value == -math.inf or not limits:
                break
            allowed, stiffness = DECISIONS.violation * self.tolerance, limits.stiffness
            violation, unsettled = limits.update(earnings.slacks, allowed)
            if violation <= allowed and unsettled <= allowed * self.size:
                break
            top = top if (stiffness == limits.stiffness).all() else replace(top, pairs=())
        self.limits = limits
        value = earnings.earned if top.value > -math.inf else -math.inf
        top = replace(top, value=value, gained=gained, left=top.left + unsettled)
        return Decided(replace(schedule, values=top.x), rates, top, density, violation, guess.gain_by_refining)

    def earnings(self, level: SemiDiscreteSystem, density: int) -> Earnings:
        zoned = ZonedLevel(level, self._management.zones, self._management.regime)
        return Earnings(zoned, self.periods.steps(density), self.start_on(level), self.rates, self.size, self._enough)

    def start_on(self, level: SemiDiscreteSystem) -> Array:
        given, states = self._start
        states = states if level.space is given.space else given.space.coarsen(states, level.space)
        return np.ascontiguousarray(np.maximum(rounded(states), level.reaction.lower))

    def _is_rival(self, other: Decided, leader: Decided) -> bool:
        is_same = np.allclose(other.top.x, leader.top.x, rtol=0, atol=0.05 * self.rates.size.max())
        return not is_same and other.top.value + other.top.gained > leader.top.value
