"""A control problem on one mesh: the interface that every solver works with."""

from __future__ import annotations

import copy
import itertools
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array, Cache, Mask
from vegfire.errors import InputError
from vegfire.geometry.domain import Domain
from vegfire.linear.jacobians import Jacobians
from vegfire.linear.stiffness import Stiffness
from vegfire.parallel import Comm, collectively, largest, max_abs, total
from vegfire.problem.control_problem import ControlProblem
from vegfire.problem.flat import EXTINCT
from vegfire.problem.hamiltonian import unknowns
from vegfire.problem.parameters import check_range
from vegfire.problem.pointwise import Pointwise
from vegfire.spaces.space import Space

#: A scaled field is flat if it is this near its mean everywhere.
FLAT = 1e-6
#: A state that the mesh has taken under its bound is reported this far above it, in scaled units.
REPORTED_FLOOR = 1e-12


class SemiDiscreteSystem(ABC):
    """The equations  signs mass u_t + F(u) = 0,  for arrays u of the shape (own nodes, unknowns).

    The unknowns are the states and then, under a planner, their costates. Each is divided by its `scale`, so that plain
    norms weigh them alike. `signs` is 1 for states and -1 for costates, so that diffusion has one sign in all of F.
    Each equation is divided by its node's lumped mass. All methods are collective over `comm`.

    A subclass supplies `residual`, `jacobians` and `profit`. What else a solver may assume is in `promises`.
    `reaction` has the terms without derivatives, and the controls, at the nodes.
    """

    def __init__(self, problem: ControlProblem, space: Space) -> None:
        self.problem, self.space, self.comm, self.mass = problem, space, space.comm, space.mass
        self.model, self.parameters, self.promises = problem.model, problem.parameters, problem.promises
        self._maps = self.parameters.maps_at(space.points, self.comm)
        collectively(self.comm, self._check_maps)
        fields = self.parameters.blend(self._maps)
        self.reaction = Pointwise(self.model, self.model.regime, problem.scales.size, self.parameters.values, fields)
        self.diffusion_range = self.measure_diffusion()
        #: The diffusion's matrix for each number of unknowns; views with the same coefficients share it.
        self.matrices = Cache()
        for name, least in zip(self.model.states, self.least_diffusion, strict=True):
            if not least > 0:
                raise InputError(f"the diffusion of {name} must be above 0 everywhere, but falls to {least:.4g}")

    @classmethod
    @abstractmethod
    def on(cls, problem: ControlProblem, domain: Domain, comm: Comm) -> Self:
        """The problem on a resolved domain, which is split over `comm`."""

    @abstractmethod
    def coarsened(self, spacing: float, split: bool) -> Self:
        """On linear elements between those nodes of an unstructured mesh that are about `spacing` apart."""

    @abstractmethod
    def jacobians(self, count: int = 1) -> Jacobians:
        """Room for dF/du at `count` points."""

    @abstractmethod
    def residual(self, u: Array, out: Array, jacobians: Jacobians | None = None, first: int = 0) -> Array:
        """F at u, or at each of a stack of them. dF/du there replaces the `jacobians` from the `first` on."""

    @abstractmethod
    def profit(self, u: Array) -> float:
        """The profit of the whole domain over its area."""

    def linearised(self, u: Array) -> Jacobians:
        """dF/du at one point."""
        self.residual(u, np.empty(u.shape), jacobians := self.jacobians())
        return jacobians

    # The same mesh with other inputs. These are cheap views.

    def at(self, name: str, value: float) -> Self:
        """With one parameter changed."""
        other = copy.copy(self)
        other.parameters = self.parameters.changed(name, value)
        fields = other.parameters.blend(self._maps)
        other.reaction = replace(self.reaction, values=other.parameters.values, fields=fields)
        other.diffusion_range = other.measure_diffusion()
        if not np.array_equal(other.diffusion_range, self.diffusion_range):
            other.matrices = Cache()
        return other

    def under(self, regime: str) -> Self:
        """The states alone, with someone other than the planner at the controls."""
        other = copy.copy(self)
        other.reaction = replace(self.reaction, regime=regime, scale=self.scale[: self.states].copy())
        return other

    def imposing(self, values: Array) -> Self:
        """The regime "tax" or "effort" with that field (own nodes, costates or controls), in physical units."""
        other, regime = copy.copy(self), self.reaction.regime
        names = self.model.costate_names() if regime == "tax" else self.model.controls
        imposed = {f"{regime}:{name}": column for name, column in zip(names, values.T, strict=True)}
        other.reaction = replace(self.reaction, fields={**self.reaction.fields, **imposed})
        return other

    # What the unknowns are.

    @property
    def names(self) -> tuple[str, ...]:
        return unknowns(self.model, self.reaction.regime)

    @property
    def physical_names(self) -> tuple[str, ...]:
        return (*self.names, *self.model.controls, "profit")

    @property
    def states(self) -> int:
        return len(self.model.states)

    @property
    def canonical(self) -> bool:
        """Whether there are costates."""
        return self.reaction.regime == "social"

    @property
    def scale(self) -> Array:
        return self.reaction.scale

    @property
    def signs(self) -> Array:
        return self.reaction.signs

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.space.own), len(self.scale)

    @property
    def node_count(self) -> int:
        """Over all ranks."""
        return self.space.nodes.count

    @property
    def dimension(self) -> int:
        return self.space.domain.dimension

    @property
    def rho(self) -> float:
        return self.parameters.values["rho"]

    @property
    def uniform(self) -> bool:
        """Whether the roots of the reaction are flat steady states with a dispersion relation. A map spoils that."""
        fields = self.reaction.fields
        is_level = not fields or (self.parameters.contrast == 0 and len(fields) == len(self._maps))
        return is_level and self.promises.dispersion_relation

    @property
    def without_maps(self) -> Pointwise:
        """The reaction with every map replaced by its mean."""
        return replace(self.reaction, fields={})

    # Measuring fields.

    def inner(self, a: Array, b: Array) -> float:
        """The mean over the domain of a . b, which does not depend on the mesh."""
        return float(self.space.mean(np.einsum("ni,ni->n", a, b)))

    def norm(self, a: Array) -> float:
        return self.inner(a, a) ** 0.5

    def is_flat(self, u: Array) -> bool:
        return max_abs(self.comm, u - self.space.mean(u)) < FLAT

    def is_flat_state(self, u: Array) -> bool:
        """Whether the steady state u is one to which the dispersion relation applies."""
        return self.uniform and self.is_flat(u)

    def tiled(self, values: Array) -> Array:
        """The flat field with these values."""
        return np.tile(values, (self.shape[0], 1))

    def profits(self, stack: Array) -> Array:
        return np.array([self.profit(u) for u in stack])

    def hamiltonians(self, stack: Array, speeds: Array | None = None) -> Array:
        """H over the area for each of a stack of fields. Given their `speeds` du/dt, the Lagrangian: H less the
        costates times the states' speed."""
        s, losses = self.states, self.residual(stack, np.empty(stack.shape))
        if speeds is not None:
            losses += self.mass @ speeds
        worth = (losses[..., :s] * stack[..., s:]) @ (self.scale[:s] * self.scale[s:])
        return self.profits(stack) - total(self.comm, worth @ self.space.weights)

    def undershoot(self, u: Array) -> float:
        """How far any state is under its lower bound, relative to its scale."""
        least = np.array([u[..., i].min(initial=np.inf) for i in range(self.states)])
        return max(largest(self.comm, self.reaction.lower - least), 0.0)

    def heights(self, u: Array) -> Array:
        """How far each state is above its lower bound at most."""
        return self.space.maximum(u[:, : self.states] - self.reaction.lower)

    def extinct(self, u: Array) -> Mask:
        """Which states have died out."""
        return self.heights(u) < EXTINCT

    def fault(self, u: Array, may_die_out: Mask | bool = False) -> str | None:
        """Why a solution of the equations is none that was wanted, if so."""
        with np.errstate(all="ignore"):
            if not np.isfinite(self.profit(u)):
                return "the profit is not finite"
        for name in itertools.compress(self.model.states, self.extinct(u) & np.logical_not(may_die_out)):
            return f"{name} has died out"
        if self.canonical and total(self.comm, np.sum(~self.reaction.optimality(u)[0])):
            return "the controls do not maximise the Hamiltonian everywhere"
        return None

    def imbalance(self, u: Array) -> float:
        """The largest residual of a steady equation, as a share of the largest terms in that equation.

        Short Newton steps do not prove a root: they are also short where a control law has a pole.
        """
        with np.errstate(all="ignore"):
            residual, sizes = abs(self.residual(u, np.empty(u.shape))), self.reaction.balance(u)[1] + self.rho
            return float(np.max(self.space.maximum(residual) / self.space.maximum(sizes)))

    def physical(self, u: Array) -> Array:
        """The unknowns in their own units, the controls and the profit, side by side. Undershoots are cut off."""
        cut = u.copy()
        np.maximum(cut[:, : self.states], self.reaction.lower + REPORTED_FLOOR, out=cut[:, : self.states])
        return np.c_[cut * self.scale, self.reaction.outcome(u)]

    def named_fields(self, physical: Array) -> dict[str, Array]:
        """The columns of `physical` at all nodes, in stored order."""
        return dict(zip(self.physical_names, self.space.gather(physical).T, strict=True))

    # The model's diffusion.

    @property
    def least_diffusion(self) -> Array:
        return self.diffusion_range[0]

    @property
    def stiffness(self) -> Stiffness:
        """Its matrix. That is all the transport if `promises.constant_stiffness`; else it serves preconditioners."""
        return self.matrices.built(len(self.scale), self._assemble_stiffness)

    def _assemble_stiffness(self) -> Stiffness:
        def matrix(i: int) -> sp.csr_array:
            low, _, high = self.diffusion_range[:, i]
            if low == high:
                return low * self.space.laplacian
            return self.space.stiffness(lambda points: self._diffusion_at(points)[:, i])

        matrices = [matrix(i) for i in range(self.states)] * (len(self.scale) // self.states)
        return Stiffness(matrices, self.mass, self.space.distribution.stored)

    def _diffusion_at(self, points: Array, maps: dict[str, Array] | None = None) -> Array:
        fields = self.parameters.blend(self.parameters.maps_at(points, self.comm) if maps is None else maps)
        return replace(self.reaction, fields=fields).diffusion(len(points))

    def measure_diffusion(self) -> Array:
        """The least, mean and greatest of each coefficient: the same on all ranks, and enough to see any change."""
        if not self._maps:
            return self.reaction.diffusion().repeat(3, 0)
        values = self._diffusion_at(self.space.points, self._maps)
        low, high = -self.space.maximum(-values), self.space.maximum(values)
        return np.array([low, np.clip(self.space.mean(values), low, high), high])

    def _check_maps(self) -> None:
        for name, values in self._maps.items():
            if len(values):
                check_range(self.model, name, values, self.space.points)
