"""A control problem on one mesh: the interface that every solver works with."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from vegfire.arrays import Array, Mask
from vegfire.discrete.inputs import NodalInputs
from vegfire.geometry.domain import Domain, UnstructuredMesh
from vegfire.geometry.nodes import ScatteredNodes
from vegfire.linear.jacobians import Jacobians
from vegfire.linear.means import JacobiansWithMeans
from vegfire.linear.stiffness import Mass, Stiffness
from vegfire.parallel import Comm, total
from vegfire.problem.control_problem import ControlProblem
from vegfire.problem.flat import EXTINCT
from vegfire.problem.hamiltonian import unknowns
from vegfire.problem.pointwise import Pointwise
from vegfire.problem.symbols import is_zero
from vegfire.problem.transport import transport_of
from vegfire.stack import MPI

#: For each of a stack of fields, the level at its time.
Moments = Sequence["SemiDiscreteSystem"]


class SemiDiscreteSystem(NodalInputs, ABC):
    """The equations  signs mass u_t + F(u) = 0,  for arrays u of the shape (own nodes, unknowns).

    The unknowns are the states and then, under a planner, their costates. Each is divided by its `scale`, so that plain
    norms weigh them alike. `signs` is 1 for states and -1 for costates, so that diffusion has one sign in all of F.
    Each equation is divided by its node's lumped mass. All methods are collective over `comm`.

    A subclass supplies `local_residual`, `local_jacobians` and `profit`. What a solver may assume is in `promises`.
    """

    @classmethod
    @abstractmethod
    def on(cls, problem: ControlProblem, domain: Domain, comm: Comm) -> Self:
        """The problem on a resolved domain, which is split over `comm`."""

    def coarsened(self, spacing: float, split: bool) -> Self:
        """On linear elements between those nodes of an unstructured mesh that are about `spacing` apart."""
        land, nodes = self.space.domain, self.space.nodes
        assert isinstance(land, UnstructuredMesh) and isinstance(nodes, ScatteredNodes)
        problem = replace(self.problem, parameters=self.parameters)
        return self.on(problem, land.remeshed(nodes.thinned(spacing)), self.comm if split else MPI.COMM_SELF)

    def jacobians(self, count: int = 1) -> Jacobians:
        """Room for dF/du at `count` points."""
        local = self.local_jacobians(count)
        if not self.has_means:
            return local
        pairs = self._penalised_means + self.reaction.shared_prices
        return JacobiansWithMeans(local, self.space.weights, np.zeros((count, 2, pairs, *self.shape)))

    def residual(
        self, u: Array, out: Array, jacobians: Jacobians | None = None, first: int = 0, moments: Moments | None = None
    ) -> Array:
        """F at u, or at each of a stack of them. dF/du there replaces the `jacobians` from the `first` on."""
        reactions = [x.reaction for x in moments] if moments and self.forcing else None
        if not self.has_means:
            return self.local_residual(u, out, jacobians, first, reactions)
        assert jacobians is None or isinstance(jacobians, JacobiansWithMeans)
        (stack, sums), factors = (x.reshape(-1, *self.shape) for x in (u, out)), []
        if self.reaction.shared_prices and len(stack):
            points = stack.reshape(-1, self.shape[1])
            cleared = Pointwise.joined(reactions or [self.reaction] * len(stack), self.shape[0]).cleared(points)
            reactions, factors = cleared.parts(len(stack)), [cleared.shared_answers(points)] if jacobians else []
        self.local_residual(u, out, jacobians and jacobians.local, first, reactions)
        factors += [self.softening.add_means(stack, sums)] if self._penalised_means else []
        if jacobians and factors:
            jacobians.factors[first : first + len(stack)] = np.concatenate(factors, 2)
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

    def outcome(self, u: Array) -> Array:
        """The controls, then the profit, at each node."""
        return self.reaction.outcome(u)

    def linearised(self, u: Array) -> Jacobians:
        """dF/du at one point."""
        self.residual(u, np.empty(u.shape), jacobians := self.jacobians())
        return jacobians

    @property
    def mass(self) -> Mass:
        return self.space.mass

    @property
    def stiffness(self) -> Stiffness:
        """The transport's matrices. They are all of it if `promises.constant_stiffness`; else they serve
        preconditioners."""
        return self.diffusion.stiffness(self.reaction)

    @property
    def has_means(self) -> bool:
        """Whether a constraint on a mean couples all nodes, by its penalty or by its price."""
        return bool(self._penalised_means or self.reaction.shared_prices)

    @property
    def has_profit_in_gradients(self) -> bool:
        transport = transport_of(self.model)
        return transport is not None and not is_zero(transport.carried_profit)

    @property
    def _penalised_means(self) -> int:
        means = [x for x in self.structure.constraints if x.is_mean and x.is_penalised and not self._is_point]
        return len(means) if self.canonical and any(self._stiffnesses[f"stiffness:{x.name}"] for x in means) else 0

    # What the unknowns are.

    @property
    def names(self) -> tuple[str, ...]:
        return unknowns(self.model, self.reaction.regime)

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

    # Measuring fields.

    def is_flat_state(self, u: Array) -> bool:
        """Whether the steady state u is one to which the dispersion relation applies."""
        return self.uniform and self.space.is_flat(u)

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
            worth += np.array([x.softening.costs(u) for x, u in pairs])
        return self.profits(stack, moments) - total(self.comm, worth @ self.space.weights)

    def held(self, u: Array, moment: float) -> Array:
        """With each state at its value outside, wherever an exchange takes it there within this short time."""
        u, fields = u.copy(), self.reaction.fields
        for i, name in ((i, name) for i, name in enumerate(self.names) if f"exchange:{name}" in fields):
            is_held = fields[f"exchange:{name}"] * moment > 1
            u[is_held, i] = fields[f"outside:{name}"][is_held] / self.scale[i]
        return u

    def heights(self, u: Array) -> Array:
        """How far each state is above its lower bound at most."""
        return self.space.maximum(u[:, : self.states] - self.reaction.lower)

    def extinct(self, u: Array) -> Mask:
        """Which states have died out."""
        return self.heights(u) < EXTINCT
