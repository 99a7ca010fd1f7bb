"""Carrying the slow spectrum from the search mesh to a finer one, by inverse iteration on the coarse eigenvectors."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.nodes import Array
from vegfire.discrete.transfer import across, interpolation
from vegfire.errors import SolverError
from vegfire.linear.krylov import gmres
from vegfire.linear.steady import SteadySolver
from vegfire.ranks import total
from vegfire.spectrum.defect import Spectrum, real_parts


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

    def invert(vector: Array) -> Array:
        b = mesh.diffusion.weigh(-signs * vector.reshape(mesh.shape)).ravel()
        if solver.exact:
            solver.precondition(b, x := np.empty(b.shape))
            return x
        x, _, converged = gmres(solver.multiply, solver.precondition, b, mesh.comm, 1e-3, 60)
        if converged:
            return x
        if not solver.strengthen():
            raise SolverError("the linear solver did not converge while counting the defect")
        solver.update(mesh, blocks)
        return invert(vector)

    count, values = len(coarse.values), coarse.values
    basis = across(interpolation(base.space, mesh.space), coarse.vectors).reshape(count, -1)
    for _ in range(30):
        basis = np.linalg.inv(scipy.linalg.cholesky(gram(basis, basis), lower=True)) @ basis
        images = np.array([invert(vector) for vector in basis])
        inverses, mixtures = scipy.linalg.eig(gram(basis, images))
        before, values = values, shift + 1 / inverses
        result = Spectrum(
            values, (real_parts(values, mixtures.T) @ images).reshape(count, *mesh.shape), coarse.rho, coarse.neutral
        )
        # Each sweep shrinks the error, so the last change bounds it; it has to be small beside each distance to the edge.
        change = abs(values[:, None] - before).min(1)
        distance = np.minimum(abs(values.real), abs(values.real - mesh.rho) if mesh.canonical else np.inf)
        if (change <= np.maximum(0.25 * distance, 2e-3 * abs(values - shift))).all():
            return result
        basis = images
    raise SolverError("the slow eigenvalues did not settle on this mesh, so the defect cannot be trusted")
