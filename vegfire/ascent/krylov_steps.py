"""A step of the flow by GMRES, where one multigrid cycle is too far from the Jacobian's inverse.

That happens where a state grows fast and is only held back by what diffuses, as in the tall spots of a wet season. The
cycle damps such places, and a flow that relies on it alone overshoots there.
"""

from __future__ import annotations

import numpy as np

from vegfire.arrays import Array
from vegfire.linear import krylov
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.preconditioners import Preconditioner
from vegfire.stack import PETSc, callback_errors

#: A step is solved for to this relative error, or is taken as it is after so many iterations.
RTOL, MOST_ITERATIONS = 0.08, 10


class KrylovSteps:
    """For the form's latest Jacobian plus the `damping` (intervals, nodes), which may change. Collective."""

    def __init__(self, form: AllAtOnceForm, cycle: Preconditioner, damping: np.ndarray) -> None:
        self._comm, shape = form.level.comm, form.shape

        def multiply(flat: Array, out: Array) -> None:
            product = form.jacobian.apply(z := flat.reshape(shape), out.reshape(shape))
            product += form.level.mass @ (damping[..., None] * form.jacobian.stages(z))

        def precondition(r: Array, out: Array) -> None:
            cycle.apply(r.reshape(shape), out.reshape(shape))

        self._mat = krylov.shell_matrix(multiply, int(np.prod(shape)), self._comm)
        self._ksp = PETSc.KSP().create(self._comm)
        krylov.configure(self._ksp, precondition, False, RTOL, MOST_ITERATIONS)
        self._ksp.setTolerances(max_it=MOST_ITERATIONS)
        self._ksp.setOperators(self._mat)

    def apply(self, r: Array, out: Array) -> None:
        """`out` is not finite if the cycle's own answer is not."""
        vectors = krylov.as_vector(r, self._comm), krylov.as_vector(out, self._comm)
        with callback_errors():
            self._ksp.solve(*vectors)
        for vector in vectors:
            vector.destroy()
        if self._ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_NANORINF:
            out[:] = np.nan

    def close(self) -> None:
        self._ksp.destroy()
        self._mat.destroy()
