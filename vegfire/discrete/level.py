"""A control problem on one mesh: the interface that every solver works with."""

from __future__ import annotations

import copy
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import Array, Cache, Mask
from vegfire.discrete.land_inputs import land_inputs
from vegfire.discrete.local_forcing import Inputs, LocalForcing
from vegfire.discrete.softening import Softening
from vegfire.discrete.transport_matrices import transport_matrix
from vegfire.errors import InputError
from vegfire.geometry.domain import Domain, UnstructuredMesh
from vegfire.geometry.nodes import ScatteredNodes
from vegfire.linear.jacobians import Jacobians
from vegfire.linear.means import JacobiansWithMeans
from vegfire.linear.stiffness import Stiffness
from vegfire.parallel import Comm, collectively, largest, max_abs, total
from vegfire.problem.control_problem import SEARCH_SOFTNESS, ControlProblem
from vegfire.problem.flat import EXTINCT
from vegfire.problem.hamiltonian import unknowns
from vegfire.problem.parameters import check_range
from vegfire.problem.pointwise import Pointwise
from vegfire.problem.structure import MOST_STRAIN, SOFTNESS, TIME
from vegfire.problem.transport import transport_of
from vegfire.spaces.elements import ElementSpace
from vegfire.spaces.space import PointSpace, Space
from vegfire.stack import MPI

#: A scaled field is flat if it is this near its mean everywhere.
FLAT = 1e-6
#: A state that the mesh has taken under its bound is reported this far above it, in scaled units.
REPORTED_FLOOR = 1e-12
#: Multigrid in space copes with a drift up to this many times as fast as diffusion within a reaction time.
MULTIGRID_DRIFT = 3

#: For each of a stack of fields, the level at its time.
Moments = Sequence["SemiDiscreteSystem"]


class SemiDiscreteSystem(ABC):
    """The equations  signs mass u_t + F(u) = 0,  for arrays u of the shape (own nodes, unknowns).

    The unknowns are the states and then, under a planner, their costates. Each is divided by its `scale`, so that plain
    norms weigh them alike. `signs` is 1 for states and -1 for costates, so that diffusion has one sign in all of F.
    Each equation is divided by its node's lumped mass. All methods are collective over `comm`.

    A subclass supplies `local_residual`, `local_jacobians` and `profit`. What a solver may assume is in `promises`.
    `reaction` has the terms without derivatives, and the controls, at the nodes.
    """

    def __init__(self, problem: ControlProblem, space: Space) -> None:
        self.problem, self.space, self.comm, self.mass = problem, space, space.comm, space.mass
        self.model, self.parameters, self.promises = problem.model, problem.parameters, problem.promises
        self._maps = self.parameters.maps_at(space.points, self.comm)
        collectively(self.comm, self._check_maps)
        # A single point stands for the whole land. Its inputs are all numbers, and its values are the means.
        self.structure, self._is_point = problem.structure, isinstance(space, PointSpace)
        self._land = {} if self._is_point else land_inputs(problem, space)
        self.reaction = Pointwise(self.model, self.model.regime, problem.scales.size, *self._inputs())
        forcing, self.end = self.parameters.forcing, problem.end
        #: What varies in time, if anything does. The level itself has its mean.
        self.forcing = None if forcing is None else LocalForcing(forcing, self.model, space)
        self.diffusion_range = self.measure_diffusion()
        #: The diffusion's matrix for each number of unknowns; views with the same coefficients share it.
        self.matrices = Cache()
        for name, least in zip(self.model.states, self.least_diffusion, strict=True):
            if not least >= 0:
                raise InputError(f"the diffusion of {name} must be at least 0 everywhere, but falls to {least:.4g}")

    @classmethod
    @abstractmethod
    def on(cls, problem: ControlProblem, domain: Domain, comm: Comm) -> Self:
        """The problem on a resolved domain, which is split over `comm`."""

    def coarsened(self, spacing: float, split: bool) -> Self:
        """On linear elements between those nodes of an unstructured mesh that are about `spacing` apart."""
        land, nodes = self.space.domain, self.space.nodes
        assert isinstance(land, UnstructuredMesh) and isinstance(nodes, ScatteredNodes)
        return self.on(self.problem, land.remeshed(nodes.thinned(spacing)), self.comm if split else MPI.COMM_SELF)

    def jacobians(self, count: int = 1) -> Jacobians:
        """Room for dF/du at `count` points."""
        local = self.local_jacobians(count)
        return JacobiansWithMeans(local, self.space.weights) if self.has_means else local

    def residual(
        self, u: Array, out: Array, jacobians: Jacobians | None = None, first: int = 0, moments: Moments | None = None
    ) -> Array:
        """F at u, or at each of a stack of them. dF/du there replaces the `jacobians` from the `first` on."""
        reactions = [x.reaction for x in moments] if moments and self.forcing else None
        if not self.has_means:
            return self.local_residual(u, out, jacobians, first, reactions)
        assert jacobians is None or isinstance(jacobians, JacobiansWithMeans)
        self.local_residual(u, out, jacobians and jacobians.local, first, reactions)
        stack, sums = (x.reshape(-1, *self.shape) for x in (u, out))
        self.softening.add_means(stack, sums, jacobians.blocks[first : first + len(stack)] if jacobians else None)
        return out

    @abstractmethod
    def local_jacobians(self, count: int) -> Jacobians: ...

    @abstractmethod
    def local_residual(
        self, u: Array, out: Array, jacobians: Jacobians | None, first: int, reactions: list[Pointwise] | None
    ) -> Array:
        """As `residual`, without the constraints on means. Each slice may have a reaction of its own."""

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
        values, fields = other._inputs()  # noqa: SLF001
        other.reaction = replace(self.reaction, values=values, fields=fields)
        other.diffusion_range = other.measure_diffusion()
        moves_otherwise = self.structure.dimension and name in self.promises.transport_inputs
        if moves_otherwise or not np.array_equal(other.diffusion_range, self.diffusion_range):
            other.matrices = Cache()
        return other

    def unforced(self) -> Self:
        """With the forcing's mean at all times."""
        other = copy.copy(self)
        other.forcing = None
        return other

    def when(self, t: float) -> Self:
        return self if self.forcing is None else self.given(self.forcing.at(np.array([t], float)))[0]

    def during(self, edges: Array) -> list[Self]:
        """With the mean of the forcing over each interval between these times."""
        return [self] * (len(edges) - 1) if self.forcing is None else self.given(self.forcing.during(edges))

    def on_last(self, edges: Array) -> Self:
        """The last of `during`."""
        means = {} if self.forcing is None else self.forcing.during(edges)
        return self.given({name: x[-1:] for name, x in means.items()})[0] if means else self

    def over_period(self, count: int) -> list[Self]:
        """At so many evenly spaced instants."""
        return [self] * count if self.forcing is None else self.given(self.forcing.over_period(count))

    def given(self, inputs: Inputs) -> list[Self]:
        """At each of the times of these inputs."""
        reaction, moments = self.reaction, [copy.copy(self) for _ in inputs[TIME]]
        for k, moment in enumerate(moments):
            values = reaction.values | {name: x[k] for name, x in inputs.items() if x.ndim == 1}
            fields = reaction.fields | {name: x[k] for name, x in inputs.items() if x.ndim == 2}
            moment.reaction = replace(reaction, values=values, fields=fields)
        return moments

    def softened(self, softness: float) -> Self:
        return self if softness == self.softness else self.at(SOFTNESS, softness)

    def for_searching(self) -> Self:
        """So soft that a rough guess can be improved."""
        return self.softened(max(self.softness, SEARCH_SOFTNESS)) if self.is_soft else self

    def _inputs(self) -> tuple[dict[str, float], dict[str, Array]]:
        """The reaction's numbers and fields. A constraint on a mean is no part of it."""
        means = (x for x in self.structure.constraints if x.is_mean and not self._is_point)
        values = self.parameters.values | {f"stiffness:{x.name}": 0.0 for x in means}
        return values, self.parameters.blend(self._maps) | self._land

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
        return (*self.names, *self.model.controls, *self.multiplier_names, "profit")

    @property
    def multiplier_names(self) -> tuple[str, ...]:
        return tuple(f"multiplier_{x.name}" for x in self.structure.constraints if self.canonical)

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
    def slow_rate(self) -> float:
        """The inverse of the time that matters: rho, unless the horizon ends sooner."""
        return max(self.rho, 1 / (self.end or math.inf))

    @property
    def duration(self) -> float:
        """The integral of the discount factor."""
        return (self.end or 0.0) if self.rho == 0 else -math.expm1(-self.rho * (self.end or math.inf)) / self.rho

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

    @property
    def shaping_fields(self) -> list[Array]:
        """The inputs that vary over the land, which a symmetry has to keep."""
        return [x for name, x in self.reaction.fields.items() if name not in self.promises.slopes_only]

    @property
    def suits_multigrid(self) -> bool:
        """Whether multigrid in space can do without sparse factors of this level."""
        return not self.has_means and self.problem.scales.drift <= MULTIGRID_DRIFT

    # Linear controls and constraints.

    @property
    def softness(self) -> float:
        return self.parameters.values.get(SOFTNESS, 0.0)

    @property
    def is_soft(self) -> bool:
        """Whether the softness has any effect."""
        values = self.parameters.values
        return bool(self.structure.linear) or any(values[f"stiffness:{x.name}"] for x in self.structure.constraints)

    @property
    def has_means(self) -> bool:
        """Whether a constraint on a mean couples all nodes."""
        means = (x for x in self.structure.constraints if x.is_mean and self.canonical and not self._is_point)
        return any(self.parameters.values[f"stiffness:{x.name}"] for x in means)

    @property
    def softening(self) -> Softening:
        return Softening(self.reaction, self.parameters.values, self.space)

    def earnings(self, u: Array) -> float:
        """The profit, less what the violations of the constraints earn at their multipliers."""
        if not self.structure.constraints:
            return self.profit(u)
        return self.profit(u) - 2 * float(self.space.mean(self.softening.costs(u)[1]))

    def binds(self, u: Array) -> bool:
        """Whether any constraint does."""
        return bool(self.softening.strains(u).any())

    def constraint_entries(self) -> dict[str, dict[str, Any]]:
        """The beginning of each one's entry in a summary."""
        pairs = zip(self.structure.constraints, self.softening.bounds.tolist(), strict=True)
        return {
            x.name: {"text": x.in_words(bound), "state": x.state, "is_mean": x.is_mean, "bound": bound}
            for x, bound in pairs
        }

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

    def profits(self, stack: Array, moments: Moments | None = None) -> Array:
        return np.array([x.profit(u) for x, u in zip(moments or [self] * len(stack), stack, strict=True)])

    def hamiltonians(self, stack: Array, speeds: Array | None = None, moments: Moments | None = None) -> Array:
        """H over the area for each of a stack of fields. Given their `speeds` du/dt, the Lagrangian: H less the
        costates times the states' speed."""
        s, losses = self.states, self.residual(stack, np.empty(stack.shape), moments=moments)
        if speeds is not None:
            losses += self.mass @ speeds
        worth = (losses[..., :s] * stack[..., s:]) @ (self.scale[:s] * self.scale[s:])
        if self.is_soft:
            pairs = zip(moments or [self] * len(stack), stack, strict=True)
            worth += np.array([np.add(*x.softening.costs(u)) for x, u in pairs])
        return self.profits(stack, moments) - total(self.comm, worth @ self.space.weights)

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
        for entry in itertools.compress(self.constraint_entries().values(), self.softening.strains(u) > MOST_STRAIN):
            return f"it does not keep the constraint {entry['text']}"
        return None

    def imbalance(self, u: Array) -> float:
        """The largest residual of a steady equation, as a share of the largest terms in that equation.

        Short Newton steps do not prove a root: they are also short where a control law has a pole.
        """
        with np.errstate(all="ignore"):
            residual, sizes = abs(self.residual(u, np.empty(u.shape))), self._open_sides_shut.balance(u)[1]
            sizes += self.rho
            return float(np.max(self.space.maximum(residual) / self.space.maximum(sizes)))

    def physical(self, u: Array) -> Array:
        """The columns of `physical_names`, in the model's units. Undershoots are cut off."""
        cut = u.copy()
        np.maximum(cut[:, : self.states], self.reaction.lower + REPORTED_FLOOR, out=cut[:, : self.states])
        outcome, multipliers = self.reaction.outcome(u), self.softening.multipliers(u)[:, : len(self.multiplier_names)]
        return np.c_[cut * self.scale, outcome[:, :-1], multipliers, outcome[:, -1]]

    @property
    def sides(self) -> dict[str, Array]:
        """For each control on the boundary, the weights of this rank's nodes on its side."""
        return {name: self._land[f"side:{x.on}"] for name, x in self.model.controls.items() if x.on is not None}

    def physical_weights(self) -> Array:
        """For the means of the columns of `physical`. That of a control on the boundary is taken over its side."""
        weights = np.c_[tuple(self.sides.get(name, np.ones(self.shape[0])) for name in self.physical_names)]
        return weights * self.space.weights[:, None] / self.space.mean(weights)

    @property
    def _open_sides_shut(self) -> Pointwise:
        """The reaction without a study's exchanges, which dwarf every other term where they hold a value."""
        fields = self.reaction.fields
        return replace(
            self.reaction, fields={name: x for name, x in fields.items() if not name.startswith("exchange:")}
        )

    def named_fields(self, physical: Array) -> dict[str, Array]:
        """The columns of `physical` at all nodes, in stored order."""
        return dict(zip(self.physical_names, self.space.gather(physical).T, strict=True))

    # The model's transport.

    @property
    def least_diffusion(self) -> Array:
        return self.diffusion_range[0]

    @property
    def stiffness(self) -> Stiffness:
        """Its matrices. They are all of it if `promises.constant_stiffness`; else it serves preconditioners."""
        return self.matrices.built(len(self.scale), self._assemble_stiffness)

    def _assemble_stiffness(self) -> Stiffness:
        transport, matrices = None if self._is_point else transport_of(self.model), list[sp.csr_array]()
        for is_costate, i in (divmod(k, self.states) for k in range(len(self.scale))):
            if transport is None or transport.is_diffusion(i):
                matrices.append(matrices[i] if is_costate else self._diffusion_matrix(i))
            else:
                assert isinstance(self.space, ElementSpace)
                matrices.append(transport_matrix(self.space, self.reaction, i, bool(is_costate)))
        return Stiffness(matrices, self.mass, self.space.distribution.stored)

    def _diffusion_matrix(self, i: int) -> sp.csr_array:
        low, _, high = self.diffusion_range[:, i]
        if low == high:
            return low * self.space.laplacian
        return self.space.stiffness(lambda points: self._diffusion_at(points)[:, i])

    def _diffusion_at(self, points: Array, maps: dict[str, Array] | None = None) -> Array:
        fields = self.parameters.blend(self.parameters.maps_at(points, self.comm) if maps is None else maps)
        return replace(self.reaction, fields=fields).diffusion(len(points))

    def measure_diffusion(self) -> Array:
        """The least, mean and greatest of each coefficient: the same on all ranks, and enough to see any change."""
        if not self._maps:
            return self.without_maps.diffusion().repeat(3, 0)
        values = self._diffusion_at(self.space.points, self._maps)
        low, high = -self.space.maximum(-values), self.space.maximum(values)
        return np.array([low, np.clip(self.space.mean(values), low, high), high])

    def _check_maps(self) -> None:
        for name, values in self._maps.items():
            if len(values):
                check_range(self.model, name, values, self.space.points)
