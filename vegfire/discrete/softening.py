"""The cost that smooths a linear control, and the penalty by which steady states and cycles feel a constraint.

`Hamiltonian.softening` states them. A constraint on a mean couples all nodes, so it is added to the equations here.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.parallel import total
from vegfire.problem.pointwise import Pointwise
from vegfire.problem.structure import SOFTNESS, structure_of
from vegfire.spaces.space import Space


def smoothing(reaction: Pointwise, u: Array) -> Array:
    """What is taken from the profit at each point for smoothing the linear controls."""
    values, costs = reaction.values, np.zeros(len(u))
    if linear := structure_of(reaction.model).linear:
        controls = dict(zip(reaction.model.controls, reaction.outcome(u).T, strict=False))
        for name in linear:
            side = f"side:{reaction.model.controls[name].on}"
            weight = reaction.fields.get(side, values.get(side, 1.0)) * values[SOFTNESS] * values[f"cost:{name}"]
            costs += weight * (controls[name] - values[f"centre:{name}"]) ** 2
    return costs


class Softening:
    """`values` has the inputs. Arrays end in an axis over the constraints, and are in the model's units. Collective.

    The penalty sets in by the `shifts` before each bound, which makes it an augmented Lagrangian.
    """

    def __init__(self, reaction: Pointwise, values: dict[str, float], space: Space, shifts: Array) -> None:
        self._reaction, self._values, self._space, self._shifts = reaction, values, space, shifts
        self.constraints, names = structure_of(reaction.model).constraints, list(reaction.model.states)
        self.bounds = np.array([values[f"bound:{x.name}"] for x in self.constraints])
        self._stiffness = np.array([values[f"stiffness:{x.name}"] / values[SOFTNESS] for x in self.constraints])
        self._signs = np.array([x.sign for x in self.constraints])
        self._states = np.array([names.index(x.state) for x in self.constraints], np.intp)
        #: The size of each constraint's state.
        self.sizes = reaction.scale[self._states]

    def entries(self) -> dict[str, dict[str, Any]]:
        """The beginning of each constraint's entry in a summary."""
        return {
            x.name: {"text": x.in_words(bound), "state": x.state, "is_mean": x.is_mean, "bound": bound}
            for x, bound in zip(self.constraints, self.bounds.tolist(), strict=True)
        }

    def violations(self, u: Array) -> Array:
        """At each node of a field, or of a stack, with the shifts. It is 0 for a constraint that has been lifted."""
        values = u[..., self._states] * self.sizes
        for j in (j for j, x in enumerate(self.constraints) if x.is_mean):
            values[..., j] = np.asarray(total(self._space.comm, values[..., j] @ self._space.weights))[..., None]
        return np.maximum(self._signs * (self.bounds - values) + self._shifts, 0) * (self._stiffness > 0)

    def multipliers(self, u: Array) -> Array:
        """What a unit less of each constraint would earn, for each unit of area and time."""
        return self._stiffness * self.violations(u)

    def strains(self, u: Array) -> Array:
        """Each one's largest. It is also the multiplier, in units of the costate's size for each reaction time."""
        return (
            self._space.maximum(self.violations(u)) / (self.sizes * self._values[SOFTNESS])
            if self.constraints
            else self.sizes
        )

    def binds(self, u: Array) -> bool:
        """Whether any constraint does."""
        return bool(self.strains(u).any())

    def smoothing(self, u: Array) -> Array:
        return smoothing(self._reaction, u)

    def costs(self, u: Array) -> Array:
        """The same with the penalty."""
        return self.smoothing(u) + self.violations(u) ** 2 @ self._stiffness / 2

    def add_means(self, u: Array, out: Array, blocks: Array | None) -> None:
        """For stacks: adds the multipliers of the means to F, and writes its derivative in the means to `blocks`."""
        s, scale, multipliers = self._reaction.states, self._reaction.scale, self.multipliers(u)
        if blocks is not None:
            blocks[:] = 0
        for j, i in ((j, self._states[j]) for j, x in enumerate(self.constraints) if x.is_mean):
            out[..., s + i] -= self._signs[j] * multipliers[..., j] / scale[s + i]
            if blocks is not None:
                blocks[:, s + i, i] += (multipliers[:, 0, j] > 0) * self._stiffness[j] * scale[i] / scale[s + i]
