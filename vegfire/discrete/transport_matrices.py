"""The constant matrices of a model's transport: the second derivatives of the Hamiltonian's terms with gradients."""

from __future__ import annotations

import scipy.sparse as sp
import ufl
from ufl.algorithms import expand_derivatives

from vegfire.problem.hamiltonian import Hamiltonian, inputs
from vegfire.problem.pointwise import Pointwise
from vegfire.spaces.elements import ElementSpace
from vegfire.stack import firedrake as fd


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
