"""The cost that smooths a linear control, and the penalty by which steady states and cycles feel a constraint.

`Hamiltonian.softening` states them. A constraint on a mean couples all nodes, so it is added to the equations here.
"""

from __future__ import annotations

import numpy as np

from vegfire.arrays import Array
from vegfire.problem.gauges import Gauges
from vegfire.problem.pointwise import Pointwise
from vegfire.problem.rationing import Market
from vegfire.problem.structure import SOFTNESS, structure_of
from vegfire.spaces.space import Space


class Softening:
    """`values` has the constraints' stiffnesses. Arrays end in an axis over the `penalised` ones, and are in the
    model's units. Collective.

    The penalty sets in by a shift before each bound, which makes it an augmented Lagrangian.
    """

    def __init__(self, reaction: Pointwise, values: dict[str, float], space: Space) -> None:
        self._reaction, self._values, self._space = reaction, values, space
        self._constraints = structure_of(reaction.model).constraints
        self.penalised = [x for x in self._constraints if x.is_penalised]
        self._stiffness = np.array([values[f"stiffness:{x.name}"] / values[SOFTNESS] for x in self.penalised])
        self.gauges = Gauges([reaction], self.penalised, market_of(space))

    def violations(self, u: Array) -> Array:
        """At each node of a field, or of a stack, with the shifts. It is 0 for a constraint that has been lifted, and
        that of an equality has a sign."""
        if not self.penalised:
            return u[..., :0]
        excess = self.gauges.shifts - self.gauges.slacks(u)
        return np.where(self.gauges.is_equality, excess, np.maximum(excess, 0)) * (self._stiffness > 0)

    def multipliers(self, u: Array) -> Array:
        """What a unit less of a constraint would earn, for each unit of area and time. It has a column for each of the
        study's constraints."""
        penalties = self._stiffness * self.violations(u) * self.gauges.weights
        found = dict(zip((x.name for x in self.penalised), penalties.T, strict=True)) | of_controls(self._reaction, u)
        return np.reshape([found.get(x.name, 0 * u[:, 0]) for x in self._constraints], (-1, len(u))).T

    def strains(self, u: Array) -> Array:
        """Each one's largest. It is also the multiplier, in units of the costate's size for each reaction time."""
        if not self.penalised:
            return np.zeros(0)
        return self._space.maximum(abs(self.violations(u))) / (self.gauges.sizes * self._values[SOFTNESS])

    def binds(self, u: Array) -> bool:
        """Whether a constraint does that leaves no defect: one on the states, or on a mean."""
        shared = [x for x in structure_of(self._reaction.model).priced if x.is_mean and self._space.domain.has_space]
        prices = self._reaction.multipliers(u) if shared else {}
        return bool(self.strains(u).any()) or any(np.any(prices.get(x.name, 0)) for x in shared)

    def smoothing(self, u: Array) -> Array:
        """What is taken from the profit at each point for smoothing the linear controls."""
        reaction, values, costs = self._reaction, self._reaction.values, np.zeros(len(u))
        if linear := structure_of(reaction.model).linear:
            controls = dict(zip(reaction.model.controls, reaction.outcome(u).T, strict=False))
            for name in linear:
                side = f"side:{reaction.model.controls[name].on}"
                weight = reaction.fields.get(side, values.get(side, 1.0)) * values[SOFTNESS] * values[f"cost:{name}"]
                costs += weight * (controls[name] - values[f"centre:{name}"]) ** 2
        return costs

    def costs(self, u: Array) -> Array:
        """The same with the penalty."""
        return self.smoothing(u) + self.violations(u) ** 2 @ self._stiffness / 2

    def add_means(self, u: Array, out: Array) -> Array:
        """For stacks: adds the multipliers of the means to F. Gives the factors of that for `JacobiansWithMeans`."""
        s, scale, is_mean = self._reaction.states, self._reaction.scale, self.gauges.is_mean
        normals = np.broadcast_to(self.gauges.normals(u), (*u.shape[:2], len(is_mean), s))[..., is_mean, :]
        multipliers, pushes = (self._stiffness * self.violations(u))[..., is_mean], normals / (scale[:s] * scale[s:])
        out[..., s:] -= np.einsum("knc,kncs->kns", multipliers, pushes)
        slopes = self._stiffness[is_mean] * ((multipliers > 0) | self.gauges.is_equality[is_mean])
        factors = np.zeros((len(u), 2, *normals.shape[1:3], 2 * s))
        factors[:, 0, ..., s:], factors[:, 1, ..., :s] = pushes, slopes[..., None] * normals
        return factors.swapaxes(2, 3)


def market_of(space: Space) -> Market | None:
    """None where a single point stands for the land."""
    return Market(space.weights, space.comm) if space.nodes.count > 1 else None


def of_controls(reaction: Pointwise, u: Array) -> dict[str, Array]:
    """By name, the multipliers of the constraints that are part of the control law. Collective."""
    found = reaction.multipliers(u)
    for x in (x for x in structure_of(reaction.model).priced if x.is_regional and x.is_mean and x.name in found):
        found[x.name] = found[x.name] * reaction.fields.get(f"where:{x.name}", reaction.values[f"where:{x.name}"])
    return found
