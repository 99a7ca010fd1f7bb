"""How far fields are inside the bounds of constraints, in the model's units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from vegfire.arrays import TINY, Array
from vegfire.problem.constraint_kernels import gauged_in
from vegfire.problem.pointwise import Pointwise
from vegfire.problem.quantities import controls_in
from vegfire.problem.rationing import Market
from vegfire.problem.structure import IN_REGION, Constraint


class Gauges:
    """For constraints of these `kinds`, with the inputs of one reaction, or of one for each field of a stack.

    Arrays end in the axes (nodes, constraints), or can be broadcast to those. Means are taken over the `market`, and
    are then the same at each node; without one, each point is a land of its own. Collective over that.
    """

    def __init__(
        self, reactions: Sequence[Pointwise], kinds: Sequence[Constraint], market: Market | None = None
    ) -> None:
        self._reactions, self._first, self.kinds, self._market = reactions, reactions[0], kinds, market
        self.is_mean = np.array([x.is_mean and market is not None for x in kinds], bool)
        self.is_equality = np.array([x.is_equality for x in kinds], bool)
        self._signs, self._states = np.array([x.sign for x in kinds]), list(self._first.model.states)
        #: The quantities of the states among what is bounded. Without any, slacks are linear in the states.
        self.gauged = [name for name in gauged_in(self._first.model) if any(x.bounded == name for x in kinds)]

    @cached_property
    def sizes(self) -> Array:
        """The usual size of what each bounds."""
        own = dict(zip(self._states, self._first.scale, strict=False))
        return np.array([own.get(x.bounded) or self._first.values[f"size:{x.name}"] for x in self.kinds])

    @cached_property
    def bounds(self) -> Array:
        return self._columns([self._input(f"bound:{x.name}") for x in self.kinds])

    @cached_property
    def weights(self) -> Array:
        """0 outside a constraint's region. Inside they are 1, or for a mean such that their own mean is."""
        return self._columns([self._weight(x) for x in self.kinds])

    @property
    def shifts(self) -> Array:
        """How far before each bound a penalty sets in."""
        return self._columns([self._input(f"shift:{x.name}") for x in self.kinds])

    def slacks(self, u: Array) -> Array:
        """Of constraints without controls, at the scaled unknowns u. They are 0 outside a region."""
        return self.averaged(self.local_slacks(u))

    def local_slacks(self, u: Array) -> Array:
        """Before any mean."""
        fields = {name: u[..., i] * self._first.scale[i] for i, name in enumerate(self._states)}
        if self.gauged:
            fields |= zip(gauged_in(self._first.model), np.moveaxis(self._gauges(u)[0], -1, 0), strict=True)
        return self.local_slacks_of(fields)

    def slacks_of(self, fields: Mapping[str, Array]) -> Array:
        """Of any constraints, from the fields by name."""
        return self.averaged(self.local_slacks_of(fields))

    def raised(self, name: str, step: float) -> Gauges:
        return Gauges([x.raised(name, step) for x in self._reactions], self.kinds, self._market)

    def local_slacks_of(self, fields: Mapping[str, Array]) -> Array:
        values = np.stack([fields[x.bounded] for x in self.kinds], -1) if self.kinds else self.bounds
        return self._signs * (self._factors * values - self.weights * self.bounds)

    def violations(self, slacks: Array) -> Array:
        return np.where(self.is_equality, abs(slacks), np.maximum(-slacks, 0))

    def normals(self, u: Array) -> Array:
        """The gradient of each slack, before any mean, in the scaled states."""
        s = len(self._states)
        return self._derivatives(u, 1, np.eye(s) * self._first.scale[:s])

    def curvatures(self, u: Array) -> Array:
        """And the Hessian."""
        return self._derivatives(u, 2, np.zeros((len(self._states),) * 3))

    def averaged(self, values: Array) -> Array:
        """With the columns of the constraints on means replaced by their means."""
        return np.where(self.is_mean, self._mean(values), values) if self.is_mean.any() else values

    def _mean(self, values: Array) -> Array:
        if self._market is None:
            return values
        *fields, _, count = values.shape
        values = np.broadcast_to(values, (*fields, len(self._market.weights), count))
        return self._market.mean(values.reshape(-1, *values.shape[-2:])).reshape(*fields, 1, count)

    @cached_property
    def _factors(self) -> Array:
        """Those of the fields in the slacks. The state that counts a total has its region in it already."""
        factors = [self._weight(x) for x in self.kinds]
        for j, x in enumerate(self.kinds):
            if x.scope == "total" and x.is_regional:
                factors[j] = 1 / (self._mean(self._input(f"where:{x.name}")) + TINY)
        return self._columns(factors)

    def _derivatives(self, u: Array, order: int, of_states: Array) -> Array:
        if not self.kinds:
            return of_states[:0]
        known = dict(zip(self._states, of_states, strict=True))
        if self.gauged:
            known |= zip(gauged_in(self._first.model), np.moveaxis(self._gauges(u)[order], -1 - order, 0), strict=True)
        columns = np.stack(np.broadcast_arrays(*(known[x.bounded] for x in self.kinds)), -1 - order)
        return (self._signs * self._factors)[(..., *[None] * order)] * columns

    def _gauges(self, u: Array) -> list[Array]:
        points = np.ones((*u.shape[:-1], len(self._first.scale)))
        points[..., : len(self._states)] = u[..., : len(self._states)]
        copies = int(np.prod(u.shape[:-2])) // len(self._reactions)
        reaction = Pointwise.joined([*self._reactions] * copies, u.shape[-2])
        return [x.reshape(*u.shape[:-1], *x.shape[1:]) for x in reaction.gauges(points.reshape(-1, points.shape[-1]))]

    def _weight(self, x: Constraint) -> Array:
        weight = self._input(f"where:{x.name}") if x.is_regional and x.scope != "total" else np.ones((1, 1))
        if x.is_mean:
            return weight / (self._mean(weight) + TINY) if x.is_regional and x.scope != "total" else weight
        model = self._first.model
        sides = [model.controls[name].on for name in controls_in(model, x.subject)] if x.kept_by == "bound" else []
        return 1.0 * (weight > IN_REGION) * (self._input(f"side:{sides[0]}") > 0 if any(sides) else 1)

    def _input(self, name: str) -> Array:
        """As one column."""
        rows = np.array([np.atleast_1d(x.fields.get(name, x.values.get(name, 0.0))) for x in self._reactions], float)
        return (rows if len(rows) > 1 else rows[0])[..., None]

    def _columns(self, columns: Sequence[Array]) -> Array:
        return np.concatenate(np.broadcast_arrays(*columns), -1) if columns else np.zeros((1, 0))
