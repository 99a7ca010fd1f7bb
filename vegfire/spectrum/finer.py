"""Following the slow spectrum from the search level to a finer one, by SLEPc's subspace iteration."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.shifts import shift_modes
from vegfire.errors import SolverError
from vegfire.linear import krylov
from vegfire.parallel import total
from vegfire.spacetime.implicit_step import ImplicitStep
from vegfire.spectrum.dispersion import edge_distance
from vegfire.spectrum.slow import Spectrum, real_parts, with_neutral
from vegfire.spectrum.subspace import ShiftInvert, as_vectors, eigensolver, solve
from vegfire.stack import PETSc, SLEPc

#: Beside those that count, the eigenvalues within this share of rho of counting are followed, and this many more.
NEAR_EDGE, SPARE = 0.1, 2
#: An eigenvalue has settled once it changes by under this share of its distance to the strip's edge. Each sweep shrinks
#: the error, so the last change bounds it.
SETTLED = 0.25
#: One at that edge has settled at this share of its distance to the shift.
SETTLED_AT_EDGE = 1e-3
#: The most Rayleigh-Ritz steps, between which SLEPc takes ever more sweeps.
MAX_PROJECTIONS = 8
#: Each linear solve starts from what the coarse eigenvalues predict, and reduces that guess's error by this factor.
SOLVE_TOLERANCE = 3e-3


def follow(coarse: Spectrum, search: SemiDiscreteSystem, level: SemiDiscreteSystem, u: Array) -> Spectrum:
    """The eigenvalues at u that count, and those nearest to counting. A finer mesh is taken to move no other that far.

    The coarse eigenvectors are the initial space. Collective.
    """
    coarse = coarse.slowest(int(np.sum((coarse.edges > 0) & (coarse.edges < NEAR_EDGE * level.rho))) + SPARE)
    shift = level.rho / 2 + (0 if level.canonical else max(coarse.values.real.max(), 0))
    count, values, mixtures = len(coarse.values), coarse.values, None
    # SLEPc's inner product is the plain one, so vectors are weighted to make that the mesh's own.
    weights = np.sqrt(level.space.weights)[:, None]
    initial = (weights * (search.space.to(level.space) @ coarse.vectors)).reshape(count, -1)
    inverse = _Inverse(level, search, u, shift)
    to_mixture = np.linalg.pinv(total(level.comm, initial @ initial.T))
    gains = (1 / (values - shift)).real

    def apply(x: Array) -> Array:
        guess = (gains * (to_mixture @ total(level.comm, initial @ x))) @ initial
        return weights * inverse.solve(x.reshape(level.shape) / weights, guess.reshape(level.shape) / weights)

    def stop(eps: Any, projections: int, *_: int) -> int:
        nonlocal values, mixtures
        projected = eps.getDS().getMat(SLEPc.DS.MatType.A)
        inverses, vectors = scipy.linalg.eig(projected.getDenseArray(readonly=True)[:count, :count])
        eps.getDS().restoreMat(SLEPc.DS.MatType.A, projected)
        before, values = values, shift + 1 / inverses
        allowed = np.maximum(SETTLED * abs(edge_distance(values, coarse.rho)), SETTLED_AT_EDGE * abs(values - shift))
        if (abs(values[:, None] - before).min(1) <= allowed).all():
            mixtures = real_parts(inverses, vectors.T)
        is_done = mixtures is not None or projections >= MAX_PROJECTIONS
        return SLEPc.EPS.ConvergedReason.CONVERGED_USER if is_done else SLEPc.EPS.ConvergedReason.CONVERGED_ITERATING

    try:
        with (
            eigensolver(ShiftInvert(apply, u.size, level.comm), "finer_") as eps,
            as_vectors(initial, level.comm) as xs,
        ):
            eps.setType(SLEPc.EPS.Type.SUBSPACE)
            eps.setDimensions(count, count, count)
            eps.setInitialSpace(xs)
            eps.setStoppingTest(stop)
            solve(eps)
            if mixtures is None:
                raise SolverError("the slow eigenvalues did not settle on this mesh, so the defect cannot be trusted")
            for k, x in enumerate(xs):
                eps.getBV().copyVec(k, x)
            vectors = mixtures @ np.array([x.array_r for x in xs])
    finally:
        inverse.close()
    vectors = vectors.reshape(count, *level.shape) / weights
    return with_neutral(level, shift_modes(level, u), values, vectors, coarse.rho)


class _Inverse:
    """(dF/du + shift signs mass)^-1 (-signs mass), by a sparse LU or by GMRES with multigrid."""

    def __init__(self, level: SemiDiscreteSystem, search: SemiDiscreteSystem, u: Array, shift: float) -> None:
        self._level, self._jacobian = level, level.linearised(u).plus_mass(shift * np.diag(level.signs))
        self._step = ImplicitStep(level, search)
        self._step.update(self._jacobian)
        self._mat, self._ksp = (
            krylov.shell_matrix(self._step.multiply, u.size, level.comm),
            PETSc.KSP().create(level.comm),
        )
        self._ksp.setOperators(self._mat)
        krylov.configure(self._ksp, self._step.precondition, exact=False, rtol=SOLVE_TOLERANCE)
        krylov.set_from_options(self._ksp, "finer_")

    def solve(self, x: Array, guess: Array) -> Array:
        right, out = self._level.mass @ (-self._level.signs * x), np.empty(x.shape)
        while not self._step.exact:
            self._step.multiply(guess, out)
            if (change := krylov.solve_with(self._ksp, right - out, self._level.comm)) is not None:
                return guess + change
            if not self._step.strengthen():
                raise SolverError("the linear solver did not converge while counting the defect")
            self._step.update(self._jacobian)
        self._step.precondition(right, out)
        return out

    def close(self) -> None:
        self._step.close()
        self._ksp.destroy()
        self._mat.destroy()
