"""The best plan within a study's `[management]`, and what that gives up against the best plan without."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from vegfire.arrays import Array, rounded
from vegfire.discrete.fields import Field
from vegfire.discrete.zoned import ZonedLevel
from vegfire.errors import InputError
from vegfire.management.ascent import DecisionAscent
from vegfire.management.finishing import finished
from vegfire.management.plan import ManagedPlan
from vegfire.parallel import say, stage, warn
from vegfire.paths.replay import AnyPath, Replay
from vegfire.paths.schedule import Schedule, decided
from vegfire.policy.baselines import UniformRates
from vegfire.policy.optimiser import Controls, Optimiser, SearchOptions
from vegfire.search.uniform_rates import Rates
from vegfire.spacetime.time_mesh import time_interpolation
from vegfire.system import CanonicalSystem

#: Two first guesses treat every other zone this much more gently than the best uniform rate, and the rest more harshly.
ALTERNATION = 0.4
#: The guess that is uniform has noise of this relative size, so that it cannot rest on a saddle of J.
NOISE = 0.03
#: A guess's mean over a period is taken from so many times.
SAMPLED_TIMES = 24


def managed_plan(system: CanonicalSystem, start: Field, options: SearchOptions) -> ManagedPlan:
    """With its `baselines`. A plan that is `previous` is only refined. Collective."""
    management, level = system.management, system.levels.study
    assert management is not None
    zoned = require_decidable(system)
    states = level, start.on_levels(system.levels).on_study(system.levels)[:, : level.states]
    if isinstance(previous := options.previous, ManagedPlan):
        assert previous.baselines is not None and previous.errors is not None
        rates, found, searched = previous.found.rates, dict(previous.baselines), previous.searched
        ascent = DecisionAscent(system, management, rates, states, previous.errors.size, system.tolerance)
        best, guesses = replace(previous.found, density=previous.found.density // 2 or 1), [previous.schedule]
    else:
        optimiser = Optimiser(system, start, options)
        optimiser.destinations.seeks_steady_state = False
        if (free := optimiser.from_earlier()) is None:
            optimiser.run_search()
            free = optimiser.plan()
        assert free.errors is not None
        say(f"without [management], J = {free.value:.6g}; simulating private harvesters, and uniform rates")
        with stage("Simulation"):
            uniform = UniformRates(system, start, free.discounted_means(), free.errors.size)
        found = uniform.entry | {"unrestricted": free.value, "unrestricted_error": free.value_error}
        if not (rates := uniform.rates[management.regime]).size.any():
            raise InputError(f'management.sets = "{management.sets}" leaves nothing to decide in this model')
        ascent = DecisionAscent(system, management, rates, states, free.errors.size, system.tolerance)
        blank = Schedule(management.zones, management.regime, ascent.periods.steps(1).beginnings, np.zeros(0))
        guesses = [averaged(system, free, blank), *_given(zoned, blank, options.controls)]
        guesses += _simple(blank, uniform.best[management.regime][0].values, rates, options.seed)
        say("optimising the decisions")
        with stage("Ascent"):
            best = ascent.raced(guesses[:2] if optimiser.clock.has_run_out() else guesses)
        searched = optimiser.search.summary() | {"leaders": []}
    with stage("Ascent"):
        plan = finished(system, start, ascent, best, guesses[0])
    plan.searched, plan.baselines = searched, found | {"share_of_gain": _share_of_gain(plan, found)}
    return plan


def require_decidable(system: CanonicalSystem) -> ZonedLevel:
    """Refuses a `[management]` that cannot be honoured. Collective."""
    management, level = system.management, system.levels.study
    assert management is not None
    if level.has_profit_in_gradients:
        raise InputError("[management] cannot be honoured for a model whose profit holds a gradient")
    zoned = ZonedLevel(level, management.zones, management.regime)
    for name in itertools.compress(management.zones.names, zoned.areas == 0):
        raise InputError(f"management.zones: the zone {name} is too small for the mesh to see; join it to a neighbour")
    return zoned


def averaged(system: CanonicalSystem, path: AnyPath, like: Schedule) -> Schedule:
    """With the path's own controls or taxes, as means over each zone and period. Collective."""
    level, times = system.levels.study, path.times
    zoned = ZonedLevel(level, like.zones, like.regime)
    at = Replay(system, path, decided(level.model, like.regime), like.regime).on(level.space)
    sums = np.array([zoned.sums(at(t)[zoned.patches.nodes]) for t in times]) / zoned.areas[:, None]
    mixing = time_interpolation(times, _sampled_times(like, level.end, level.rho).ravel())
    means = np.tensordot(mixing.reshape(-1, SAMPLED_TIMES, len(times)).mean(1), sums, 1)
    return replace(like, values=rounded(np.nan_to_num(means)))


def _sampled_times(like: Schedule, end: float | None, rho: float) -> Array:
    ends = like.ends(end or like.beginnings[-1] + 2 / rho)
    return np.linspace(like.beginnings, ends, 2 * SAMPLED_TIMES + 1)[1::2].T


def _given(zoned: ZonedLevel, like: Schedule, controls: Controls | None) -> Iterator[Schedule]:
    """The controls of [guess]."""
    if controls is not None and like.regime == "effort":
        level = zoned.level
        at, middles = controls(level.space.points), _sampled_times(like, level.end, level.rho).mean(1)
        means = zoned.sums(np.array([at(t)[zoned.patches.nodes] for t in middles])) / zoned.areas[:, None]
        yield replace(like, values=rounded(means))


def _simple(like: Schedule, uniform: Array, rates: Rates, seed: int) -> Iterator[Schedule]:
    count = len(like.zones.names)
    blank = np.zeros((len(like.beginnings), count, 1))
    noise = NOISE * np.random.default_rng(seed).normal(size=(count, 1)) * (count > 1)
    signs = ALTERNATION * (-1.0) ** np.arange(count)[:, None]
    for change in (noise, *[signs + noise, noise - signs] * (count > 1)):
        yield replace(like, values=blank + uniform + change * np.where(uniform, abs(uniform), rates.size))


def _share_of_gain(plan: ManagedPlan, found: dict[str, Any]) -> float | None:
    """None where the unrestricted plan gains nothing that the errors would show."""
    assert plan.value is not None
    free, error = found["unrestricted"], np.nansum([found["unrestricted_error"], plan.value_error])
    if plan.value > free + error:
        warn(f"the managed plan earns more than the best that was found without [management], {free:.6g}")
        return None
    gain = math.nan if found["uniform"] is None else free - found["uniform"]
    return (plan.value - found["uniform"]) / gain if gain > error + UniformRates.ERROR * abs(free) else None
