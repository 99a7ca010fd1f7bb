"""Carrying the slow spectrum from the search mesh to a finer one, by inverse iteration on the coarse eigenvectors."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.matrices import across
from vegfire.discrete.nodes import Array
from vegfire.discrete.shifts import shift_modes
from vegfire.discrete.transfer import interpolation
from vegfire.errors import SolverError
from vegfire.linear.krylov import gmres
from vegfire.linear.steady import SteadySolver
from vegfire.ranks import total
from vegfire.spectrum.defect import Spectrum, real_parts, with_neutral
from vegfire.spectrum.dispersion import edge_distance


def refine(coarse: Spectrum, base: Discretisation, mesh: Discretisation, u: Array) -> Spectrum:
    """The eigenvalues that count and those nearest to counting; a finer mesh cannot move the others that far."""
    near = int(np.sum((coarse.edges > 0) & (coarse.edges < 0.1 * mesh.rho)))
    coarse = coarse.slowest(near + 2)
    signs, weights = mesh.reaction.signs, np.repeat(mesh.space.weights, mesh.shape[1])
    shift = mesh.rho / 2 + (0 if mesh.canonical else max(coarse.values.real.max(), 0))
    blocks = mesh.reaction.linearise(u)[1] - shift * np.diag(signs)
    solver = SteadySolver(mesh, base)
    solver.update(mesh, blocks)

    def gram(a: Array, b: Array) -> Array:
        return total(mesh.comm, np.array([b @ (weights * row) for row in a]))

    def invert(vector: Array, guess: Array) -> Array:
        residual = np.empty(guess.shape)
        solver.multiply(guess, residual)
        residual = mesh.diffusion.weigh(-signs * vector.reshape(mesh.shape)).ravel() - residual
        if solver.exact:
            solver.precondition(residual, change := np.empty(guess.shape))
            return guess + change
        change, _, converged = gmres(solver.multiply, solver.precondition, residual, mesh.comm, 3e-3, 60)
        if converged:
            return guess + change
        if not solver.strengthen():
            raise SolverError("the linear solver did not converge while counting the defect")
        solver.update(mesh, blocks)
        return invert(vector, guess)

    count, values = len(coarse.values), coarse.values
    basis = across(interpolation(base.space, mesh.space), coarse.vectors).reshape(count, -1)
    for _ in range(30):
        images = np.array([invert(x, (1 / (value - shift)).real * x) for x, value in zip(basis, values, strict=True)])
        inverses, mixtures = scipy.linalg.eig(gram(basis, images), gram(basis, basis))
        before, values = values, shift + 1 / inverses
        basis = real_parts(inverses, (mixtures / inverses).T) @ images
        # Each sweep shrinks the error, so the last change bounds it. It has to be small beside the distance to the
        # edge.
        change = abs(values[:, None] - before).min(1)
        if (change <= np.maximum(0.25 * abs(edge_distance(values, coarse.rho)), 1e-3 * abs(values - shift))).all():
            return with_neutral(mesh, shift_modes(mesh, u), values, basis.reshape(count, *mesh.shape), coarse.rho)
    raise SolverError("the slow eigenvalues did not settle on this mesh, so the defect cannot be trusted")
