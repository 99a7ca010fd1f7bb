"""The constant matrices of a model's transport: the second derivatives of the Hamiltonian's terms with gradients."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import ufl
from ufl.algorithms import expand_derivatives

from vegfire.arrays import Array, Cache
from vegfire.errors import InputError
from vegfire.linear.stiffness import Stiffness
from vegfire.problem.hamiltonian import Hamiltonian, inputs
from vegfire.problem.parameters import Parameters
from vegfire.problem.pointwise import Pointwise
from vegfire.problem.transport import transport_of
from vegfire.spaces.elements import ElementSpace
from vegfire.spaces.space import PointSpace, Space
from vegfire.stack import firedrake as fd


class Diffusion:
    """The states' coefficients on a space, where the `maps` have these values. Collective.

    `extremes` has the least, the mean and the greatest of each: the same on all ranks, and enough to see any change.
    """

    def __init__(self, space: Space, reaction: Pointwise, parameters: Parameters, maps: dict[str, Array]) -> None:
        self._space, self._reaction, self._parameters, self._matrices = space, reaction, parameters, Cache()
        if maps:
            values = self._at(space.points, maps)
            low, high = -space.maximum(-values), space.maximum(values)
            self.extremes = np.array([low, np.clip(space.mean(values), low, high), high])
        else:
            self.extremes = replace(reaction, fields={}).diffusion().repeat(3, 0)

    def require_positive(self) -> None:
        for name, least in zip(self._reaction.model.states, self.extremes[0], strict=True):
            if not least >= 0:
                raise InputError(f"the diffusion of {name} must be at least 0 everywhere, but falls to {least:.4g}")

    def stiffness(self, reaction: Pointwise) -> Stiffness:
        """For all unknowns of that reaction's regime."""
        return self._matrices.built(len(reaction.scale), lambda: self._assembled(reaction))

    def _assembled(self, reaction: Pointwise) -> Stiffness:
        space, matrices = self._space, list[sp.csr_array]()
        transport = None if isinstance(space, PointSpace) else transport_of(reaction.model)
        for is_costate, i in (divmod(k, reaction.states) for k in range(len(reaction.scale))):
            if transport is None or transport.is_diffusion(i):
                matrices.append(matrices[i] if is_costate else self._matrix(i))
            else:
                assert isinstance(space, ElementSpace)
                matrices.append(transport_matrix(space, reaction, i, bool(is_costate)))
        return Stiffness(matrices, space.mass, space.distribution.stored)

    def _matrix(self, state: int) -> sp.csr_array:
        space, (low, _, high) = self._space, self.extremes[:, state]
        if low == high:
            return low * space.laplacian
        return space.stiffness(lambda points: self._at(points, self._parameters.maps_at(points, space.comm))[:, state])

    def _at(self, points: Array, maps: dict[str, Array]) -> Array:
        return replace(self._reaction, fields=self._parameters.blend(maps)).diffusion(len(points))


def transport_matrix(space: ElementSpace, reaction: Pointwise, state: int, is_adjoint: bool) -> sp.csr_array:
    """That of one state, or of its costate. Nonlinear terms are linearised at the states' scales. Collective."""
    model, s, numbers = reaction.model, reaction.states, fd.Constant(reaction.numbers)
    u = [space.function(value) for value in (*reaction.scale[:s], *[0.0] * s)]
    names = inputs(model, "social")
    p = [space.function(reaction.fields[x]) if x in reaction.fields else numbers[i] for i, x in enumerate(names)]
    form = -Hamiltonian(model, "social", u, p).transport(space.measures) * space.measures.cells
    row, column = (u[state], u[s + state]) if is_adjoint else (u[s + state], u[state])
    form = ufl.derivative(form, row, fd.TestFunction(space.scalars))
    form = expand_derivatives(ufl.derivative(form, column, fd.TrialFunction(space.scalars)))
    return 0 * space.laplacian if form.empty() else space.rows(form)
