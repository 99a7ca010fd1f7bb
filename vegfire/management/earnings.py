"""What decisions earn on one mesh and one set of steps, and how that answers them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.zoned import ZonedLevel, fields_of
from vegfire.management.limits import Limits
from vegfire.management.marching import Marching, stage_weights
from vegfire.management.steps import Steps
from vegfire.parallel import total
from vegfire.problem.pointwise import FLOOR, Pointwise
from vegfire.search.uniform_rates import Rates


@dataclass(frozen=True)
class DifferenceSettings:
    #: The model is differenced by these shares of a state and of a decision. The latter counts as no less than the
    #: share `least_decision` of its usual size.
    of_states: float = 1e-6
    of_decisions: float = 1e-4
    least_decision: float = 1e-2
    #: A change of all decisions by their size is taken to cost at least this share of J. H may be linear in them.
    least_curvature: float = 0.05
    #: Within this many times the accuracy of a state's lower bound the model goes on linearly. A state that dies out
    #: under a root of itself would otherwise take Newton's method ten times the steps. The slope of the profit there is
    #: taken over the share `of_floor` of that.
    floor: float = 10
    of_floor: float = 1e-3
    #: So many points are evaluated at once.
    batch: int = 30_000


DIFFERENCES = DifferenceSettings()


class Earnings:
    """From the scaled states `start`, with J discounted to the first of the steps. Decisions are arrays (periods,
    zones, rates), and J is about of this `size`, and wanted to the share `accuracy`. Collective."""

    def __init__(
        self, zoned: ZonedLevel, steps: Steps, start: Array, rates: Rates, size: float, accuracy: float
    ) -> None:
        level, times = zoned.level, steps.times
        self.zoned, self.steps, self._start, self._rates, self._size = zoned, steps, start, rates, size
        floor = max(DIFFERENCES.floor * accuracy, FLOOR)
        self._views = level.reacting(replace(level.reaction, floor=floor)).during(times)
        self._marching = Marching(level, zoned.regime, times, accuracy)
        self.limits, self._weights = Limits(zoned, times, size), stage_weights(times, level.rho)
        self._discount = math.exp(-level.rho * (times[-1] - times[0]))
        self._weights[-1, 1] += 0 if level.end else self._discount / level.rho
        self._salvage = level.when(level.end).under(zoned.regime).reaction.salvage if level.end else None
        #: Of the decisions that were last valued: J, and the slacks of the limits.
        self.earned, self.slacks = -math.inf, np.zeros(0)

    def close(self) -> None:
        self._marching.close()

    @np.errstate(all="ignore")
    def value(self, decisions: Array, insists: bool = True) -> float:
        """J less the penalty of the limits; -inf if the decisions cannot be carried out. See `Marching.forward`."""
        level = self.zoned.level

        @cache
        def imposing(view: SemiDiscreteSystem, period: int) -> SemiDiscreteSystem:
            return self.zoned.imposing(view, decisions[period])

        imposed = list(map(imposing, self._views, self.steps.periods))
        if (stages := self._marching.forward(self._start, imposed, insists)) is None:
            return -math.inf
        earned = 0.0
        for part, reaction, states in self._batches(decisions, stages[:, 1], stages):
            profits = np.where(reaction.optimality(states)[0], _profits(reaction, states), -np.inf)
            earned += np.sum(self._weights[part] * (self._shaped(profits)[:, 1:] @ self.zoned.weights))
        if self._salvage:
            earned += self._discount * float(level.space.weights @ self._salvage(stages[-1, 1])[0])
        if not math.isfinite(earned := float(total(level.comm, earned))):
            return -math.inf
        self.earned, self._latest = earned, (decisions, imposed, stages)
        self.slacks = self.slacks_at(decisions, stages[:, 1])
        value = earned - (self.limits.penalty(self.slacks) if self.limits else 0)
        return value if math.isfinite(value) else -math.inf

    def slacks_at(self, decisions: Array, ends: Array) -> Array:
        """Those of the limits, if the states at the steps' ends are these."""
        limits = self.limits
        slacks = limits.of_ends(ends)
        if not limits.of_controls:
            return slacks
        others = [self._local_slacks(*x) for x in self._batches(decisions, ends, np.stack([ends, ends], 1))]
        return np.concatenate([slacks, limits.averaged(np.concatenate(others))], -1)

    @np.errstate(all="ignore")
    def slopes(self) -> tuple[Array, Array]:
        """Of the last finite `value`: its gradient, and a guess at the size of its curvature in each decision."""
        (decisions, imposed, stages), limits, zoned = self._latest, self.limits, self.zoned
        multipliers = limits.multipliers(self.slacks) if limits else None
        pushes = None if multipliers is None else (limits.weights * multipliers)[..., len(limits.of_states) :]
        gradients = np.zeros((len(stages) + 1, *stages.shape[1:]))
        for part, reaction, states in self._batches(decisions, stages[:, 1], stages):
            found = self._in_states(part, reaction, states, pushes)
            gradients[part] += found[:, 1:]
            gradients[np.arange(part.start, part.stop) - 1, 1] += found[:, 0]  # that of the start goes to the spare row
        if multipliers is not None and limits.of_states:
            gradients[:-1, 1] += limits.pushes(stages[:, 1], multipliers)
        if self._salvage:
            gradients[-2, 1] += self._discount * self._salvage(stages[-1, 1])[1] * imposed[-1].scale
        costates = self._marching.backward(stages, imposed, gradients)
        found = np.zeros((2, *decisions.shape))
        for part, reaction, states in self._batches(decisions, stages[:, 1], stages):
            by_step = zoned.sums(
                self._in_decisions(part, reaction, states, pushes, costates[part][:, :, zoned.patches.nodes])
            )
            np.add.at(found.swapaxes(0, 1), self.steps.periods[part], by_step.swapaxes(0, 1))
        shares = np.bincount(self.steps.periods, self._weights.sum(1) / self._weights.sum())
        sizes = np.where(self._rates.size, self._rates.size, 1)
        least = DIFFERENCES.least_curvature * self._size * np.multiply.outer(np.outer(shares, zoned.areas), sizes**-2.0)
        return found[0], abs(found[1]) + least

    # The model is evaluated in each patch at three points of each step: its beginning, and its two stages.

    def _batches(self, decisions: Array, ends: Array, stages: Array) -> Iterator[tuple[slice, Pointwise, Array]]:
        zoned, periods = self.zoned, self.steps.periods
        count = max(1, DIFFERENCES.batch // (3 * zoned.level.node_count))
        for first in range(0, len(periods), count):
            part = slice(first, min(first + count, len(periods)))
            begun = np.concatenate([ends[first - 1 : first] if first else self._start[None], ends[part][:-1]])
            states = np.concatenate([begun[:, None], stages[part]], 1)[:, :, zoned.patches.nodes]
            reactions = [
                zoned.in_patches(x, decisions[k]) for x, k in zip(self._views[part], periods[part], strict=True)
            ]
            joined = Pointwise.joined([x for x in reactions for _ in range(3)], len(zoned.weights))
            yield part, joined, states.reshape(-1, states.shape[-1])

    def _shaped(self, values: Array) -> Array:
        return values.reshape(-1, 3, len(self.zoned.weights), *values.shape[1:])

    def _local_slacks(self, part: slice, reaction: Pointwise, states: Array) -> Array:
        return self.limits.of_fields(
            {name: self._shaped(x)[:, ::2] for name, x in fields_of(reaction, states).items()}, part
        )

    def _worth(self, part: slice, reaction: Pointwise, states: Array, pushes: Array | None) -> Array:
        """What each point adds to the Lagrangian by itself."""
        worth = self._shaped(_profits(reaction, states))
        worth[:, 0], worth[:, 1:] = 0, worth[:, 1:] * self._weights[part, :, None]
        if pushes is not None and self.limits.of_controls:
            worth[:, ::2] += (pushes[part] * self._local_slacks(part, reaction, states)).sum(-1)
        return worth

    def _in_states(self, part: slice, reaction: Pointwise, states: Array, pushes: Array | None) -> Array:
        """The gradient of that, at the nodes."""
        usual, slopes = self._worth(part, reaction, states, pushes), []
        sizes = np.clip(states - reaction.lower, reaction.floor, 1 + abs(states))
        for i, axis in enumerate(np.eye(states.shape[1])):
            moved = states + DIFFERENCES.of_states * sizes * axis
            slopes.append((self._worth(part, reaction, moved, pushes) - usual) / self._shaped((moved - states)[:, i]))
        in_patches = np.moveaxis(np.stack(slopes, -1), 2, 0)
        at_nodes = self.zoned.patches.means(in_patches.reshape(len(in_patches), -1))
        return np.moveaxis(at_nodes.reshape(-1, *in_patches.shape[1:]), 0, 2)

    def _in_decisions(
        self, part: slice, reaction: Pointwise, states: Array, pushes: Array | None, costates: Array
    ) -> Array:
        """The first two derivatives of the Lagrangian, as an array (2, steps, patches, rates)."""
        rates, found = self._rates, np.zeros((2, len(costates), len(self.zoned.weights), len(self._rates.names)))
        for j, name in ((j, name) for j, name in enumerate(self.zoned.names) if rates.size[j]):
            given = reaction.fields[name]
            step = DIFFERENCES.of_decisions * np.maximum(abs(given), DIFFERENCES.least_decision * rates.size[j])
            step = np.minimum(step, (rates.upper[j] - rates.lower[j]) / 2)
            centre, values = np.clip(given, rates.lower[j] + step, rates.upper[j] - step), []
            for side in (-1, 0, 1):
                moved = replace(reaction, fields=reaction.fields | {name: centre + side * step})
                gains = (self._shaped(moved.linearise(states)[0])[:, 1:] * costates).sum((1, 3))
                values.append(self._worth(part, moved, states, pushes).sum(1) + gains)
            step, offset = self._shaped(step)[:, 0], self._shaped(given - centre)[:, 0]
            found[1, ..., j] = curvatures = (values[0] - 2 * values[1] + values[2]) / step**2
            found[0, ..., j] = (values[2] - values[0]) / (2 * step) + offset * curvatures
        return found


def _profits(reaction: Pointwise, states: Array) -> Array:
    """Under the floors they go on linearly, as the dynamics do."""
    floors, step = reaction.lower + reaction.floor, DIFFERENCES.of_floor * reaction.floor
    profits = usual = reaction.outcome(states)[:, -1]
    for i in (i for i, x in enumerate(floors) if states[:, i].min(initial=x) < x):
        raised = np.maximum(states, floors) + step * np.eye(len(floors))[i]
        profits = profits + (reaction.outcome(raised)[:, -1] - usual) / step * np.minimum(states[:, i] - floors[i], 0)
    return profits
