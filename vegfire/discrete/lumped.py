"""The fast semi-discrete system: compiled kernels for the reaction at each node, and one constant stiffness matrix."""

from __future__ import annotations

from dataclasses import replace
from typing import Self

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import Moments, SemiDiscreteSystem
from vegfire.geometry.domain import Box, Domain
from vegfire.linear.jacobians import Jacobians, NodalJacobians
from vegfire.parallel import Comm
from vegfire.problem.control_problem import ControlProblem
from vegfire.problem.pointwise import Pointwise
from vegfire.problem.structure import PLAIN
from vegfire.spaces.elements import ElementSpace
from vegfire.spaces.rectangle import RectangleSpace
from vegfire.spaces.space import CoarsenedSpace, PointSpace


class LumpedSystem(SemiDiscreteSystem):
    """F(u) = stiffness u - mass reaction(u). It is the weak form only if that promises a constant stiffness."""

    @classmethod
    def on(cls, problem: ControlProblem, domain: Domain, comm: Comm) -> Self:
        assert problem.promises.constant_stiffness
        if not domain.has_space:
            return cls(problem, PointSpace(domain))
        diffusion_varies = not problem.promises.transport_inputs.isdisjoint(problem.parameters.maps)
        if isinstance(domain, Box) and domain.dimension == 2 and not (diffusion_varies or problem.structure.dimension):
            return cls(problem, RectangleSpace(domain, comm))
        return cls(problem, ElementSpace(domain, comm, lumped=problem.structure != PLAIN))

    def coarsened(self, spacing: float, split: bool) -> Self:
        if self.structure.dimension or self.structure.is_open:  # these need a mesh, and not only a Laplacian
            return super().coarsened(spacing, split)
        return type(self)(replace(self.problem, parameters=self.parameters), CoarsenedSpace(self.space, spacing, split))

    def local_jacobians(self, count: int) -> NodalJacobians:
        return NodalJacobians(self.stiffness, np.empty((count, *self.shape, self.shape[1])))

    def local_residual(
        self, u: Array, out: Array, jacobians: Jacobians | None, first: int, reactions: list[Pointwise] | None
    ) -> Array:
        if not u.size:
            return self.stiffness.apply(u, out, keep=-1)
        count, m = len(u) if u.ndim == 3 else 1, self.shape[1]
        blocks = self.local_jacobians(count).values if jacobians is None else jacobians.values[first : first + count]
        calls = count if self.reaction.fields or reactions else 1  # else all slices are just more points
        points = count * self.shape[0] // calls
        pieces = u.reshape(calls, points, m), out.reshape(calls, points, m), blocks.reshape(calls, points, m, m)
        for reaction, *arrays in zip(reactions or [self.reaction] * calls, *pieces, strict=True):
            reaction.linearise(*arrays)
        if not self.mass.lumped:
            out[:] = self.mass @ out
        return self.stiffness.apply(u, out, keep=-1)

    def profit(self, u: Array) -> float:
        return float(self.space.mean(self.reaction.outcome(u)[:, -1]))

    def profits(self, stack: Array, moments: Moments | None = None) -> Array:
        if self.reaction.fields or self.forcing:
            return super().profits(stack, moments)
        densities = self.reaction.outcome(stack.reshape(-1, self.shape[1]))[:, -1]
        return self.space.mean(densities.reshape(stack.shape[:2]).T)


def flattened(level: SemiDiscreteSystem) -> LumpedSystem:
    """A level's reaction alone, on a single node, with every map replaced by its mean."""
    problem = replace(level.problem, parameters=level.parameters.levelled())
    return LumpedSystem(problem, PointSpace(level.space.domain))
