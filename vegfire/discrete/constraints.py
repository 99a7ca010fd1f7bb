"""The constraints that a path has to keep on one level: the study's, and the lower bounds that it could cross."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from vegfire.arrays import Array, Mask
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.softening import market_of
from vegfire.problem.gauges import Gauges
from vegfire.problem.pointwise import Pointwise
from vegfire.problem.structure import IN_REGION, Constraint

#: A time is the final one if it is within this share of that.
AT_END = 1e-12


class Constraints:
    """Those in force that are kept by multipliers, in the order of `kinds`. Given `times`, they are for a stack of
    fields at those; else for any field, with the inputs' means over time and no final time.

    Arrays end in an axis over them, and are scaled like the unknowns: a slack like its state, and a multiplier like the
    rate of change of that state's costate. Collective.
    """

    def __init__(self, level: SemiDiscreteSystem, times: Array | None = None) -> None:
        self._level, self._times, values, model = level, times, level.parameters.values, level.model
        kinds = {x.name: x for x in level.structure.kept_by("multipliers") if values[f"stiffness:{x.name}"]}
        #: The lower bounds that are kept, by the name of the floor that each is, or is a part of.
        self._lower, own = dict[str, float](), set[str]()
        for floor in (Constraint(name, 1) for name in level.problem.crossable):
            lower, given = model.states[floor.subject].lower, kinds.get(floor.name)
            if given and (given.is_regional or varies(level, given)):
                self._lower[floor.name] = lower
            elif not given or values[f"bound:{floor.name}"] < lower:
                self._lower[floor.name], kinds[floor.name] = lower, floor
                own.add(floor.name)
        self.kinds = tuple(kinds.values())
        #: Which are a state's own `lower` bound, and which hold for a mean over more than one node.
        self.is_lower_bound = np.array([x.name in own for x in self.kinds], bool)
        self.is_mean = np.array([x.is_mean and level.node_count > 1 for x in self.kinds], bool)
        #: The least that each multiplier can be.
        self.least = np.array([-math.inf if x.is_equality else 0 for x in self.kinds])

    def __len__(self) -> int:
        return len(self.kinds)

    @cached_property
    def gauges(self) -> Gauges:
        level = self._level
        reactions = [self._with_lower_bounds(x) for x in reactions_at(level, self.kinds, self._times)]
        kinds = [replace(x, is_regional=False) if x.name in self._lower else x for x in self.kinds]
        return Gauges(reactions, kinds, market_of(level.space))

    @property
    def floored(self) -> Mask:
        """For each state, whether it has a floor at all places and times."""
        floors = [x.subject for x in self.gauges.kinds if x.sign > 0 and not (x.scope or x.is_regional)]
        return np.isin(list(self._level.model.states), floors)

    @cached_property
    def bounds(self) -> Array:
        """In the model's units; for one that varies, its mean."""
        values, pairs = self._level.parameters.values, zip(self.kinds, self.is_lower_bound, strict=True)
        return np.array([self._lower[x.name] if is_own else values[f"bound:{x.name}"] for x, is_own in pairs])

    @property
    def state_scales(self) -> Array:
        return self.gauges.sizes

    @cached_property
    def costate_scales(self) -> Array:
        level, s = self._level, self._level.states
        own = dict(zip(level.model.states, level.scale[s:], strict=True))
        pairs = zip(self.kinds, self.state_scales, strict=True)
        return np.array([own.get(x.bounded, (level.scale[:s] * level.scale[s:]).max() / size) for x, size in pairs])

    @property
    def sizes(self) -> Array:
        """What a violation is relative to: the bound, or where that is 0 or varies, the state's scale."""
        is_map = [varies(self._level, x) for x in self.kinds]
        return np.where(is_map | (self.bounds == 0), 1, abs(self.bounds) / self.state_scales)

    @cached_property
    def weights(self) -> Array:
        """Those of `Gauges`, but 0 at the times at which a constraint does not hold."""
        return self.gauges.weights * self._in_force

    @cached_property
    def holds(self) -> Mask:
        """Where and when each has a multiplier."""
        return self.gauges.averaged(self.weights) > 0

    def slack(self, u: Array) -> Array:
        """How far the fields are inside the bounds. That of a mean is the same at every node."""
        return self.gauges.slacks(u) * (self._in_force / self.state_scales) if self.kinds else u[..., :0]

    def normals(self, u: Array) -> Array:
        """The gradient of each slack in the states, before any mean."""
        return self.gauges.normals(u) * (self._in_force / self.state_scales)[..., None]

    def curvatures(self, u: Array) -> Array:
        return self.gauges.curvatures(u) * (self._in_force / self.state_scales)[..., None, None]

    @cached_property
    def leverage(self) -> Array:
        """For each constraint and state, the factor from a normal to what a multiplier does to the scaled costate."""
        scale, s = self._level.scale, self._level.states
        return np.divide.outer(self.state_scales * self.costate_scales, scale[:s] * scale[s:])

    @cached_property
    def _in_force(self) -> Array:
        return in_force(self._level, self.kinds, self._times)

    def _with_lower_bounds(self, reaction: Pointwise) -> Pointwise:
        values, fields = dict(reaction.values), dict(reaction.fields)
        for x, is_own in zip(self.kinds, self.is_lower_bound, strict=True):
            if x.name in self._lower:
                given, name, lower = reaction.values | reaction.fields, f"bound:{x.name}", self._lower[x.name]
                is_given = given[f"where:{x.name}"] > IN_REGION if x.is_regional else not is_own
                bound = np.where(is_given, np.maximum(given.get(name, lower), lower), lower)
                (fields if bound.ndim else values)[name] = bound if bound.ndim else float(bound)  # type: ignore[assignment]
        return replace(reaction, values=values, fields=fields) if self._lower else reaction


def varies(level: SemiDiscreteSystem, x: Constraint) -> bool:
    """Whether its bound is other than a number."""
    return f"bound:{x.name}" in level.parameters.texts


def reactions_at(level: SemiDiscreteSystem, kinds: Sequence[Constraint], times: Array | None) -> list[Pointwise]:
    """One for each of the times, unless those make no difference."""
    varying = level.problem.varying
    matters = any(varying & set(x.inputs) or (varying and x.bounded not in level.model.states) for x in kinds)
    return [x.reaction for x in (level.at_times(times) if matters and times is not None else [level])]


def in_force(level: SemiDiscreteSystem, kinds: Sequence[Constraint], times: Array | None) -> Array:
    """1 at the times at which each holds, else 0."""
    always = np.array([not x.is_final for x in kinds])
    if times is None or always.all():
        return 1.0 * always
    return 1.0 * (always | (times >= (level.end or math.inf) * (1 - AT_END))[:, None, None])
