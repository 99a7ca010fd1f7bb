"""The fields that users are given: states, costates, controls, multipliers, quantities and profit, unscaled."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.problem.quantities import quantity_names

#: A state that the mesh has taken under its bound is reported this far above it, in scaled units.
REPORTED_FLOOR = 1e-12


class Readout:
    """The fields of a level, in the order of `names`. They include the multipliers of the named `constraints`, which
    by default are the study's own. Collective."""

    def __init__(self, level: SemiDiscreteSystem, constraints: Sequence[str] | None = None) -> None:
        self.level = level
        if constraints is None:
            constraints = [x.name for x in level.structure.constraints if level.canonical]
        self.multiplier_names = tuple(f"multiplier_{name}" for name in constraints)
        self.quantity_names, self.costate_names = quantity_names(level.model), level.names[level.states :]
        self.names = (*level.names, *level.model.controls, *self.multiplier_names, *self.quantity_names, "profit")

    def of(self, u: Array, t: float | None = None) -> Array:
        """At this rank's nodes. The columns of u after the scaled unknowns are the multipliers; without any, they are
        those of the level's penalty. Undershoots are cut off. Of a state that counts a total, only the mean has a
        meaning, and so is given at every node."""
        level = self.level if t is None else self.level.when(t)
        u, multipliers = np.hsplit(u, [level.shape[1]])
        if multipliers.shape[1] < len(self.multiplier_names):
            multipliers = level.softening.multipliers(u)
        level = level.reporting(u)
        cut, outcome = u.copy(), level.outcome(u)
        np.maximum(cut[:, : level.states], level.reaction.lower + REPORTED_FLOOR, out=cut[:, : level.states])
        if level.structure.totals:
            totals = slice(level.states - len(level.structure.totals), level.states)
            cut[:, totals] = level.space.mean(cut[:, totals])
        return np.c_[cut * level.scale, outcome[:, :-1], multipliers, level.reaction.quantities(u), outcome[:, -1]]

    def named(self, columns: Array) -> dict[str, Array]:
        """The result of `of` at all nodes, in stored order."""
        return dict(zip(self.names, self.level.space.gather(columns).T, strict=True))

    @property
    def sides(self) -> dict[str, Array]:
        """For each control on the boundary, the weights of this rank's nodes on its side."""
        level = self.level
        return {name: level.reaction.fields[f"side:{x.on}"] for name, x in level.model.controls.items() if x.on}

    @property
    def weights(self) -> Array:
        """For the means of the fields. That of a control on the boundary is taken over its side."""
        space = self.level.space
        weights = np.c_[tuple(self.sides.get(name, np.ones(len(space.own))) for name in self.names)]
        return weights * space.weights[:, None] / space.mean(weights)
