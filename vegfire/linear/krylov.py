"""PETSc's Krylov solvers around operators and preconditioners that are written on arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from vegfire.discrete.nodes import Array
from vegfire.ranks import Comm
from vegfire.stack import PETSc, callback_errors

#: map(x, out) on flat arrays.
Map = Callable[[Array, Array], object]


class _Shell:
    def __init__(self, action: Map) -> None:
        self._action = action

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self._action(x.array_r, y.array_w)

    apply = mult


def shell_matrix(multiply: Map, size: int, comm: Comm) -> Any:
    mat = PETSc.Mat().createPython(((size, None), (size, None)), _Shell(multiply), comm)
    mat.setUp()
    return mat


def _converged(ksp: Any, iterations: int, norm: float) -> int:
    """The residual has to be small beside the solution too. A preconditioner that is nearly singular inflates the first
    residual, and removing that one component would otherwise pass for convergence."""
    reason, (rtol, atol, _, limit) = PETSc.KSP.ConvergedReason, ksp.getTolerances()
    if iterations == 0:
        ksp.setAttr("first", norm)
    if not np.isfinite(norm):
        return reason.DIVERGED_NANORINF
    if norm <= atol:
        return reason.CONVERGED_ATOL
    if norm <= rtol * ksp.getAttr("first"):
        solution = ksp.buildSolution()
        size = solution.norm()
        solution.destroy()
        if norm <= 2 * rtol * size:
            return reason.CONVERGED_RTOL
    return reason.DIVERGED_MAX_IT if iterations >= limit else reason.CONVERGED_ITERATING


def configure(ksp: Any, precondition: Map, exact: bool, rtol: float, limit: int, restart: int = 50) -> None:
    """GMRES, preconditioned on the left so that its norm follows the error and not the stiffest equations.

    `precondition` must be one fixed linear map throughout a solve; see `GmresPolynomial` for inner iterations.
    """
    ksp.setType("preonly" if exact else "gmres")
    ksp.setTolerances(rtol=rtol, atol=1e-13, max_it=limit)
    if not exact:
        ksp.setGMRESRestart(restart)
        ksp.setConvergenceTest(_converged)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(_Shell(precondition))


def gmres(
    multiply: Map, precondition: Map, b: Array, comm: Comm, rtol: float, limit: int = 100
) -> tuple[Array, int, bool]:
    """The solution, the number of iterations, and whether it converged."""
    x = np.zeros(b.shape)
    mat, ksp = shell_matrix(multiply, b.size, comm), PETSc.KSP().create(comm)
    vectors = [PETSc.Vec().createWithArray(a.ravel(), (b.size, None), comm=comm) for a in (b, x)]
    ksp.setOperators(mat)
    configure(ksp, precondition, False, rtol, limit)
    with callback_errors():
        ksp.solve(*vectors)
    result = x, ksp.getIterationNumber(), ksp.getConvergedReason() > 0
    for thing in (ksp, mat, *vectors):
        thing.destroy()
    return result
