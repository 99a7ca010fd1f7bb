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
#: A solution with a larger relative error says too little about its own size.
LOOSEST_RTOL = 0.1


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


class ConvergenceTest:
    """The preconditioned residual has to be small beside the solution, and not only beside its own first value. A
    preconditioner that is nearly singular inflates that, and removing the one component would pass for convergence.

    A solve also ends once the largest entry of its error is estimated to be under `accuracy`, if that is set.
    """

    def __init__(self) -> None:
        self.accuracy = 0.0
        #: That of the last solve: the tolerance, or more if it ended at `accuracy`.
        self.relative_error = 0.0

    def __call__(self, ksp: Any, iterations: int, norm: float) -> int:
        reason, (rtol, atol, _, limit) = PETSc.KSP.ConvergedReason, ksp.getTolerances()
        if iterations == 0:
            self._first_norm, self.relative_error = norm, rtol
        if not np.isfinite(norm):
            return reason.DIVERGED_NANORINF
        if norm <= atol:
            return reason.CONVERGED_ATOL
        if norm <= (LOOSEST_RTOL if self.accuracy else rtol) * self._first_norm:
            solution = ksp.buildSolution()
            size, largest = solution.norm(), solution.norm(PETSc.NormType.INFINITY) if self.accuracy else np.inf
            solution.destroy()
            if norm <= rtol * min(self._first_norm, 2 * size):
                return reason.CONVERGED_RTOL
            if norm <= LOOSEST_RTOL * size and norm / size * largest <= self.accuracy:
                self.relative_error = norm / size
                return reason.CONVERGED_ATOL
        return reason.DIVERGED_MAX_IT if iterations >= limit else reason.CONVERGED_ITERATING


def configure(ksp: Any, precondition: Map, exact: bool, rtol: float, restart: int = RESTART) -> ConvergenceTest:
    """GMRES, preconditioned on the left so that its norm follows the error and not the stiffest equations.

    `precondition` must be one fixed linear map throughout a solve; see `GmresPolynomial` for inner iterations. If it is
    `exact`, it is applied once and that is all.
    """
    test = ConvergenceTest()
    ksp.setType("preonly" if exact else "gmres")
    ksp.setTolerances(rtol=rtol, atol=NEGLIGIBLE_RESIDUAL, max_it=MAX_ITERATIONS)
    if not exact:
        ksp.setGMRESRestart(restart)
        ksp.setConvergenceTest(test)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(_Shell(precondition))
    return test


def solve_with(ksp: Any, b: Array, comm: Comm) -> Array | None:
    """The solution by a configured solver; None if it did not converge."""
    x = np.zeros(b.shape)
    vectors = as_vector(b, comm), as_vector(x, comm)
    with callback_errors():
        ksp.solve(*vectors)
    for vector in vectors:
        vector.destroy()
    return x if ksp.getConvergedReason() > 0 else None
