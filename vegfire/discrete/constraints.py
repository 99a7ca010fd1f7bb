"""The constraints that a path has to keep on one level: the study's, and the lower bounds that it could cross."""

from __future__ import annotations

import math

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.parallel import total
from vegfire.problem.structure import Constraint


class Constraints:
    """Those in force, in the order of `kinds`. Arrays end in an axis over them, and are scaled like the unknowns: a
    slack like its state, and a multiplier like the rate of change of that state's costate. Collective."""

    def __init__(self, level: SemiDiscreteSystem) -> None:
        values, names, s = level.parameters.values, list(level.model.states), level.states
        given = {x: values[f"bound:{x.name}"] for x in level.structure.constraints if values[f"stiffness:{x.name}"]}
        floors = {Constraint(name, 1, False): level.model.states[name].lower for name in level.problem.crossable}
        floors = {x: lower for x, lower in floors.items() if given.get(x, -math.inf) < lower}
        self._space, self.kinds = level.space, tuple(given | floors)
        #: In the model's units.
        self.bounds = np.array(list((given | floors).values()))
        #: Which are a state's own `lower` bound, and which hold for a mean over more than one node.
        self.is_lower_bound = np.array([x in floors for x in self.kinds], bool)
        self.is_mean = np.array([x.is_mean and level.node_count > 1 for x in self.kinds], bool)
        self.states = np.array([names.index(x.state) for x in self.kinds], np.intp)
        self.state_scales, self.costate_scales = level.scale[self.states], level.scale[s + self.states]
        self._signs = np.array([x.sign for x in self.kinds])
        #: The gradient of each slack in the states.
        self.normals = self._signs[:, None] * np.eye(s)[self.states]

    def __len__(self) -> int:
        return len(self.kinds)

    @property
    def sizes(self) -> Array:
        """What a violation is relative to: the bound, or where that is 0, the state's scale."""
        return np.where(self.bounds, abs(self.bounds) / self.state_scales, 1)

    def slack(self, u: Array) -> Array:
        """How far a field, or each of a stack, is inside the bounds. That of a mean is the same at every node."""
        return self.change(u) - self._signs * self.bounds / self.state_scales

    def change(self, u: Array) -> Array:
        """What adding u to the unknowns adds to the slack."""
        return self._signs * self.averaged(u[..., self.states])

    def averaged(self, values: Array) -> Array:
        """With the columns of the constraints on means replaced by their means."""
        if not self.is_mean.any():
            return values
        means = np.asarray(total(self._space.comm, self._space.weights @ values))
        return np.where(self.is_mean, means[..., None, :], values)
