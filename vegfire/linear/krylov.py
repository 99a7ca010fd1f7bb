"""PETSc's Krylov solvers around operators and preconditioners that are written on arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.parallel import Comm
from vegfire.stack import PETSc, callback_errors

#: map(x, out) on flat arrays.
Map = Callable[[Array, Array], object]

#: A preconditioned residual this small is rounding, since the unknowns are scaled to sizes near 1.
NEGLIGIBLE_RESIDUAL = 1e-13
#: Beyond this many iterations a stronger preconditioner is the quicker way.
MAX_ITERATIONS = 100
#: The Krylov vectors that GMRES keeps, memory allowing.
RESTART = 50


class _Shell:
    def __init__(self, action: Map) -> None:
        self._action = action

    def mult(self, _: Any, x: Any, y: Any) -> None:
        self._action(x.array_r, y.array_w)

    apply = mult


def shell_matrix(multiply: Map, size: int, comm: Comm) -> Any:
    """A square PETSc matrix with `size` rows on this rank."""
    mat = PETSc.Mat().createPython(((size, None), (size, None)), _Shell(multiply), comm)
    mat.setUp()
    return mat


def as_vector(values: Array, comm: Comm) -> Any:
    """A PETSc vector that shares the memory of a contiguous array."""
    assert values.flags.c_contiguous
    return PETSc.Vec().createWithArray(values.reshape(-1), (values.size, None), comm=comm)


def set_from_options(
    solver: Any, prefix: str, inherited: tuple[str, ...] = (), defaults: Mapping[str, object] | None = None
) -> None:
    """Gives a solver its options prefix. Failing an option with that, it obeys one without that begins with any of
    `inherited`, and failing that the `defaults`."""
    options, given = PETSc.Options(prefix), PETSc.Options().getAll() if inherited else {}
    implied = {**(defaults or {}), **{name: x for name, x in given.items() if name.startswith(inherited)}}
    added = [name for name in implied if not options.hasName(name)]
    for name in added:
        options[name] = implied[name]
    solver.setOptionsPrefix(prefix)
    solver.setFromOptions()
    for name in added:
        del options[name]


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


def configure(ksp: Any, precondition: Map, exact: bool, rtol: float, restart: int = RESTART) -> None:
    """GMRES, preconditioned on the left so that its norm follows the error and not the stiffest equations.

    `precondition` must be one fixed linear map throughout a solve; see `GmresPolynomial` for inner iterations. If it is
    `exact`, it is applied once and that is all.
    """
    ksp.setType("preonly" if exact else "gmres")
    ksp.setTolerances(rtol=rtol, atol=NEGLIGIBLE_RESIDUAL, max_it=MAX_ITERATIONS)
    if not exact:
        ksp.setGMRESRestart(restart)
        ksp.setConvergenceTest(_converged)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(_Shell(precondition))


def solve_with(ksp: Any, b: Array, comm: Comm) -> Array | None:
    """The solution by a configured solver; None if it did not converge."""
    x = np.zeros(b.shape)
    vectors = as_vector(b, comm), as_vector(x, comm)
    with callback_errors():
        ksp.solve(*vectors)
    for vector in vectors:
        vector.destroy()
    return x if ksp.getConvergedReason() > 0 else None
