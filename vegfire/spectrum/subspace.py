"""All eigenvalues in a disc, with their invariant subspace, by SLEPc's shift-and-invert Krylov-Schur method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from vegfire.discrete.nodes import Array
from vegfire.errors import SolverError
from vegfire.linear.factor import Factor
from vegfire.linear.krylov import configure, shell_matrix
from vegfire.stack import MPI, PETSc, SLEPc, callback_errors

Complex = NDArray[np.complex128]


def nearest_eigenpairs(factor: Factor, mass: Any, enough: Callable[[Complex], float]) -> tuple[Complex, Complex]:
    """The solutions of  A x = z mass x  nearest to z = 0, with the vectors as columns; `factor` holds A.

    `enough(values so far)` is the radius to cover. One Krylov space sees a multiple eigenvalue only once, so each
    search is followed by another, on the complement of what was found, until one finds nothing new within the radius.
    """
    size = mass.getSize()[0]
    x, y = mass.createVecs()

    def invert(basis: Array) -> Array:
        images = np.empty((basis.shape[1], size))
        for k, column in enumerate(basis.T):
            x.array_w[:] = column
            mass.mult(x, y)
            images[k] = factor.solve(y.array_r)
        if not np.isfinite(images).all():
            raise SolverError("the eigenvalue solver met a singular or undefined matrix")
        return images.T

    basis, values, wanted = np.zeros((size, 0)), np.zeros(0, complex), 12
    while True:
        if 2 * (len(values) + wanted) + 24 > size:
            basis, radius = np.eye(size), np.inf
            break
        found, vectors = _search(factor, mass, basis, wanted, 1e-9 if wanted > 1 else 1e-7, 2 * wanted + 20)
        radius = abs(found).min()
        if len(values) and radius > enough(values):
            break
        values = np.r_[values, found]
        vectors -= basis @ (basis.T @ vectors)
        basis = np.c_[basis, scipy.linalg.qr(vectors, mode="economic")[0]]
        wanted = 1 if abs(found).max() > enough(values) else min(max(12, len(values)), 100)
    inverses, mixtures = scipy.linalg.eig(basis.T @ invert(basis))
    # Beyond the last search's nearest value the list may have gaps. A partner of that value, equally far, is left out
    # too.
    order = [k for k in np.argsort(-abs(inverses)) if abs(inverses[k]) * radius > 1 + 1e-5]
    return 1 / inverses[order], basis @ mixtures[:, order]


def nearest_distance(factor: Factor, mass: Any) -> float:
    """Roughly how far the nearest eigenvalue is. Forty Krylov steps bring out any that is well inside the rest."""
    return float(abs(_search(factor, mass, np.zeros((mass.getSize()[0], 0)), 1, 0.05, 40)[0]).min())


def _search(factor: Factor, mass: Any, known: Array, wanted: int, tolerance: float, room: int) -> tuple[Complex, Array]:
    """Eigenvalues beyond those of the subspace `known`, and real vectors that extend it by them."""
    eps = SLEPc.EPS().create(PETSc.COMM_SELF)
    eps.setOperators(shell_matrix(lambda x, y: np.copyto(y, factor.multiply(x)), len(known), MPI.COMM_SELF), mass)
    eps.setProblemType(SLEPc.EPS.ProblemType.GNHEP)
    eps.setTarget(0.0)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.setDimensions(wanted, room)
    eps.setTolerances(tolerance, 300)
    transform = eps.getST()
    transform.setType(SLEPc.ST.Type.SINVERT)
    configure(transform.getKSP(), lambda b, x: np.copyto(x, factor.solve(b)), exact=True, rtol=0, limit=1)

    def vector(values: Array) -> Any:
        return PETSc.Vec().createWithArray(np.array(values), comm=PETSc.COMM_SELF)

    eps.setDeflationSpace([vector(column) for column in known.T])
    eps.setInitialSpace(vector(np.random.default_rng(known.shape[1]).normal(size=len(known))))
    try:
        with callback_errors():
            eps.solve()
        count = eps.getConverged()
    except PETSc.Error:
        eps.incRef()  # a solver that failed halfway may fail again in being destroyed, so it is left allocated
        count = 0
    if count == 0:
        eps.destroy()
        raise SolverError("the eigenvalue solver did not converge")
    values, columns, (real, imaginary) = [], [], mass.createVecs()
    for k in range(count):
        value = complex(eps.getEigenpair(k, real, imaginary))
        if value.imag >= 0:
            values += [value, value.conjugate()][: 1 + (value.imag > 0)]
            columns += [real.array_r.copy(), imaginary.array_r.copy()][: 1 + (value.imag > 0)]
    eps.destroy()
    return np.array(values), np.array(columns).T
