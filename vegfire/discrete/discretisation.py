"""A model on one mesh."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from vegfire.discrete.diffusion import Diffusion
from vegfire.discrete.flat import EXTINCT
from vegfire.discrete.nodes import Array
from vegfire.discrete.parameters import Parameters, check_range
from vegfire.discrete.pointwise import Pointwise
from vegfire.discrete.space import PointSpace, Space
from vegfire.errors import InputError
from vegfire.models.base import Model
from vegfire.models.hamiltonian import unknowns
from vegfire.ranks import everywhere, largest, total


class Discretisation:
    """The equations  mass (signs u_t - rates(u)) + diffusion u = 0  for arrays u (own nodes, unknowns).

    All such arrays are divided by `scale`, so that plain norms weigh the unknowns alike.
    """

    def __init__(self, model: Model, parameters: Parameters, scale: Array, space: Space) -> None:
        self.model, self.parameters, self.scale, self.space, self.comm = model, parameters, scale, space, space.comm
        self._maps = everywhere(self.comm, self._checked_maps)
        self.reaction = Pointwise(model, model.regime, scale, parameters.values, parameters.blend(self._maps))
        self._coefficients = self._diffusion_at_probes()
        for name, least in zip(model.states, self.least_diffusion, strict=True):
            if not least > 0:
                raise InputError(f"the diffusion of {name} must be above 0 everywhere, but falls to {least:.4g}")
        self.diffusion = self._assemble_diffusion()

    def at(self, name: str, value: float) -> Discretisation:
        """The same mesh with one parameter changed."""
        other = copy.copy(self)
        other.parameters = self.parameters.changed(name, value)
        fields = other.parameters.blend(self._maps)
        other.reaction = replace(self.reaction, values=other.parameters.values, fields=fields)
        other._coefficients = other._diffusion_at_probes()
        if not np.array_equal(other._coefficients, self._coefficients):
            other.diffusion = other._assemble_diffusion()
        return other

    def flattened(self) -> Discretisation:
        """The equations of flat states, with every map replaced by its mean."""
        return Discretisation(
            self.model, Parameters(self.parameters.values, {}), self.scale, PointSpace(self.space.domain)
        )

    def under(self, regime: str) -> Discretisation:
        """The states alone, with someone other than the planner at the controls."""
        other = copy.copy(self)
        other.scale = self.scale[: self.states].copy()
        other.reaction = replace(self.reaction, regime=regime, scale=other.scale)
        other.diffusion = other._assemble_diffusion()
        return other

    def imposing(self, values: Array) -> Discretisation:
        """The regime "tax" or "effort" with that field (own nodes, costates or controls), in physical units."""
        other, regime = copy.copy(self), self.reaction.regime
        names = self.model.costate_names() if regime == "tax" else self.model.controls
        imposed = {f"{regime}:{name}": column for name, column in zip(names, values.T, strict=True)}
        other.reaction = replace(self.reaction, fields={**self.reaction.fields, **imposed})
        return other

    @property
    def names(self) -> tuple[str, ...]:
        return unknowns(self.model, self.reaction.regime)

    @property
    def states(self) -> int:
        return len(self.model.states)

    @property
    def canonical(self) -> bool:
        return self.reaction.regime == "social"

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.space.weights), len(self.scale)

    @property
    def rho(self) -> float:
        return self.parameters.values["rho"]

    @property
    def uniform(self) -> bool:
        """Whether no input varies in space."""
        return not self.reaction.fields or (
            self.parameters.contrast == 0 and len(self.reaction.fields) == len(self._maps)
        )

    @property
    def without_maps(self) -> Pointwise:
        """The reaction terms with every map replaced by its mean."""
        return replace(self.reaction, fields={})

    @property
    def least_diffusion(self) -> Array:
        return self._coefficients[0]

    def inner(self, a: Array, b: Array) -> float:
        """The mean over the domain of a . b, which does not depend on the mesh."""
        return float(self.space.mean(np.einsum("ni,ni->n", a, b)))

    def norm(self, a: Array) -> float:
        return self.inner(a, a) ** 0.5

    def is_flat(self, u: Array) -> bool:
        return largest(self.comm, abs(u - self.space.mean(u))) < 1e-6

    def profit(self, u: Array) -> float:
        return float(self.space.mean(self.reaction.outcome(u)[:, -1]))

    def hamiltonian(self, u: Array, speed: Array | float = 0.0) -> float:
        """Its mean, diffusion included; less the costates times the states' `speed`, it is the Lagrangian's."""
        s, spreading = self.states, self.diffusion.matrix.apply(u, np.empty(u.shape))
        rates = self.diffusion.weigh(self.reaction.linearise(u)[0] - speed) - spreading
        return self.profit(u) + self.inner(rates[:, :s] * self.scale[:s], u[:, s:] * self.scale[s:])

    def undershoot(self, u: Array) -> float:
        """How far any state is under its lower bound, relative to its scale; u may be a stack of arrays."""
        least = np.array([u[..., i].min(initial=np.inf) for i in range(self.states)])
        return max(largest(self.comm, self.reaction.lower - least), 0.0)

    def fault(self, u: Array) -> str | None:
        """Why a solution of the equations is none of the control problem, if so."""
        with np.errstate(all="ignore"):
            if not np.isfinite(self.profit(u)):
                return "the profit is not finite"
        for name, above in zip(self.model.states, (u[:, : self.states] - self.reaction.lower).T, strict=True):
            if largest(self.comm, above) < EXTINCT:
                return f"{name} has died out"
        if self.canonical and total(self.comm, np.sum(~self.reaction.optimality(u)[0])):
            return "the controls do not maximise the Hamiltonian everywhere"
        return None

    def imbalance(self, u: Array) -> float:
        """The largest residual of a steady equation, as a share of the largest terms in that equation.

        Short Newton steps do not prove a root: they are also short where a control law has a pole.
        """
        with np.errstate(all="ignore"):
            rates, sizes = self.reaction.balance(u)
            residual = abs(self.diffusion.matrix.apply(u, np.empty(u.shape)) - self.diffusion.weigh(rates))
            sizes += self.rho
            return max(largest(self.comm, a) / largest(self.comm, b) for a, b in zip(residual.T, sizes.T, strict=True))

    def physical(self, u: Array) -> Array:
        """The unknowns in their own units, the controls and the profit, side by side. Undershoots are cut off."""
        cut = u.copy()
        np.maximum(cut[:, : self.states], self.reaction.lower + 1e-12, out=cut[:, : self.states])
        return np.c_[cut * self.scale, self.reaction.outcome(u)]

    @property
    def physical_names(self) -> tuple[str, ...]:
        return (*self.names, *self.model.controls, "profit")

    def _checked_maps(self) -> dict[str, Array]:
        maps = self.parameters.maps_at(self.space.points)
        for name, values in maps.items():
            if len(values):
                check_range(self.model, name, values, self.space.points)
        return maps

    def _diffusion_at(self, points: Array, maps: dict[str, Array] | None = None) -> Array:
        fields = self.parameters.blend(self.parameters.maps_at(points) if maps is None else maps)
        return replace(self.reaction, fields=fields).diffusion(len(points))

    def _diffusion_at_probes(self) -> Array:
        """The least, mean and greatest of each coefficient: the same on all ranks, and enough to see any change."""
        if not self._maps:
            return self.reaction.diffusion().repeat(3, 0)
        values = self._diffusion_at(self.space.points, self._maps).T
        low, high = ([sign * largest(self.comm, sign * x) for x in values] for sign in (-1, 1))
        return np.array([low, np.clip(self.space.mean(values.T), low, high), high])

    def _assemble_diffusion(self) -> Diffusion:
        def matrix(i: int) -> object:
            low, _, high = self._coefficients[:, i]
            if low == high:
                return low * self.space.laplacian
            return self.space.stiffness(lambda points: self._diffusion_at(points)[:, i])

        matrices = [matrix(i) for i in range(self.states)]
        return Diffusion.of(matrices * (len(self.scale) // self.states), self.space.mass, self.comm)
