"""The constraints that decisions have to keep, by an augmented Lagrangian."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vegfire.arrays import Array, Mask
from vegfire.discrete.constraints import Constraints, reactions_at
from vegfire.discrete.violations import entry_of, on_controls
from vegfire.discrete.zoned import ZonedLevel
from vegfire.management.steps import ROUNDING
from vegfire.parallel import total
from vegfire.problem.gauges import Gauges
from vegfire.problem.rationing import Market


@dataclass(frozen=True)
class LimitSettings:
    #: At first, a violation by the whole bound at all times and places would cost about this many Js.
    first_stiffness: float = 20
    #: That is multiplied by `stiffening` unless an update leaves under the share `wanted_fall` of the violation.
    stiffening: float = 6
    wanted_fall: float = 0.3
    #: No time weighs less than this, so that late violations are mended too.
    least_discount: float = 1e-3


LIMITS = LimitSettings()


class Limits:
    """Slacks are arrays (steps, 2, patches, constraints), as shares of the bounds. Constraints on states come first,
    and hold at each step's end. Those with controls also hold at its beginning, where a decision may be new.

    Their multipliers are for each unit of the `weights`. Collective.
    """

    def __init__(self, zoned: ZonedLevel, times: Array, size: float) -> None:
        level = self.level = zoned.level
        self._zoned = zoned
        self.of_states, self.of_controls = Constraints(level, times[1:]), on_controls(level)
        #: The beginning of each one's entry in a summary.
        self.entries: dict[str, dict[str, Any]] = {}
        for x, bound, is_own in zip(
            self.of_states.kinds, self.of_states.bounds, self.of_states.is_lower_bound, strict=True
        ):
            self.entries[x.name] = (
                entry_of(level, x, bound) | {"is_lower_bound": True} if is_own else entry_of(level, x)
            )
        self.entries |= {x.name: entry_of(level, x) for x in self.of_controls}
        self.kinds, self._sizes = (
            [*self.of_states.kinds, *self.of_controls],
            np.array([x["size"] for x in self.entries.values()]),
        )
        self._instants = np.c_[times[:-1], times[1:]] + ROUNDING * np.outer(np.diff(times), [1, -1])
        discounts = np.maximum(np.exp(-level.rho * (times[1:] - times[0])), LIMITS.least_discount)
        shares = np.diff(times) * discounts / (np.diff(times) @ discounts)
        is_final = np.array([x.is_final for x in self.kinds], bool)
        self.weights = np.where(is_final, discounts[:, None], shares[:, None])[:, None, None]
        self._least = np.array([-np.inf if x.is_equality else 0 for x in self.kinds])
        self.stiffness, self._last = np.full(len(self.kinds), LIMITS.first_stiffness * size), np.inf
        #: By how much each is tightened, for what the steps in time miss.
        self.margins, self.estimates = np.zeros(len(self.kinds)), np.zeros((len(shares), 1, 1, 1))

    def __bool__(self) -> bool:
        return bool(self.kinds)

    def taking_over(self, other: Limits) -> None:
        """Begins with the multipliers of the same constraints on other grids. Those of another mesh are not kept."""
        self.stiffness, self.margins = other.stiffness.copy(), other.margins.copy()
        if self and other.estimates.shape[2] == len(self._zoned.weights):
            middles = self._instants.mean(1)
            self.estimates = other.estimates[np.searchsorted(other._instants[1:, 0], middles)] * self._holds

    def of_ends(self, ends: Array) -> Array:
        """The slacks of the constraints on states, from the scaled states at the steps' ends."""
        slacks = (self.of_states.slack(ends) * self._to_shares)[:, None, self._zoned.patches.nodes]
        return np.concatenate([0 * slacks, slacks], 1)

    def of_fields(self, fields: Mapping[str, Array], part: slice) -> Array:
        """The others before any mean, from the fields (steps, patches) on these steps, at their beginnings and ends."""
        slacks = [
            x.local_slacks_of({name: y[:, j] for name, y in fields.items()}) for j, x in enumerate(self._gauges(part))
        ]
        return np.stack(slacks, 1) / self._sizes[len(self.of_states) :]

    def averaged(self, slacks: Array) -> Array:
        """Those, with their means where the constraint is on one."""
        means = total(self._zoned.level.comm, self._zoned.weights @ slacks)[:, :, None]
        return np.where([x.is_mean for x in self.of_controls], means, slacks)

    def multipliers(self, slacks: Array) -> Array:
        return np.maximum(self.estimates - self.stiffness * (slacks - self.margins), self._least) * self._holds

    def penalty(self, slacks: Array) -> float:
        return self.integral((self.multipliers(slacks) ** 2 - self.estimates**2) / (2 * self.stiffness))

    def integral(self, values: Array) -> float:
        return float(total(self._zoned.level.comm, (self._zoned.weights @ (self.weights * values)).sum()))

    def worths(self) -> Array:
        """For each, what it would earn to ease it by its whole bound, to first order."""
        return np.array([abs(self.integral(self.estimates * x)) for x in np.eye(len(self.kinds))])

    def pushes(self, ends: Array, multipliers: Array) -> Array:
        """The gradient in the states at the steps' ends of the weighted slacks of those on states."""
        count, nodes = len(self.of_states), self._zoned.patches.nodes
        at_nodes = (self.weights * multipliers)[:, 1, np.flatnonzero(np.diff(nodes, prepend=-1)), :count]
        return np.einsum("...c,...cs->...s", at_nodes * self._to_shares, self.of_states.normals(ends))

    def shortfalls(self, slacks: Array) -> Array:
        """For each, the most by which it is violated; for an equality that may be either way."""
        level, held = self._zoned.level, np.where(self._holds, -slacks, -np.inf).reshape(-1, len(self.kinds))
        under = level.space.maximum(held)
        over = level.space.maximum(np.where(self._holds, slacks, -np.inf).reshape(held.shape))
        return np.where((self._least < 0) & (over > under), -over, np.maximum(under, 0))

    def update(self, slacks: Array, allowed: float) -> tuple[float, float]:
        """A step of the method of multipliers. Gives the largest violation, and what is left to settle in J."""
        values, slacks = self.multipliers(slacks), slacks - self.margins
        violations = abs(self.shortfalls(slacks))
        is_slow = violations > np.maximum(LIMITS.wanted_fall * self._last, allowed)
        self.estimates, self._last = values, violations  # type: ignore[assignment]
        self.stiffness = self.stiffness * np.where(is_slow, LIMITS.stiffening, 1)
        return float(violations.max()), self.integral(abs(values * slacks))

    @cached_property
    def _to_shares(self) -> Array:
        return self.of_states.state_scales / self._sizes[: len(self.of_states)]

    @cached_property
    def _holds(self) -> Mask:
        shape, nodes = (len(self._instants), len(self._zoned.weights)), self._zoned.patches.nodes
        holds = np.zeros((shape[0], 2, shape[1], len(self.kinds)), bool)
        if count := len(self.of_states):
            on_nodes = np.broadcast_to(self.of_states.holds, (shape[0], self._zoned.level.shape[0], count))
            holds[:, 1, :, :count] = on_nodes[:, nodes]
        for j, gauges in enumerate(self._gauges(slice(0, shape[0])) if self.of_controls else ()):
            is_fenced = np.array([x.kept_by == "bound" for x in self.of_controls]) & (
                gauges.is_equality | ((gauges.bounds <= 0) & [x.sign < 0 for x in self.of_controls])
            )
            holds[:, j, :, count:] = (gauges.averaged(gauges.weights) > 0) & ~is_fenced
        return holds

    def _gauges(self, part: slice) -> list[Gauges]:
        zoned = self._zoned
        market = Market(zoned.weights, zoned.level.comm)
        reactions = (reactions_at(zoned.level, self.of_controls, times) for times in self._instants[part].T)
        return [
            Gauges([x.of_points(zoned.patches.nodes, {}) for x in each], self.of_controls, market) for each in reactions
        ]
