"""Newton's method through PETSc's SNES, judged by the size of its steps in the scaled unknowns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from vegfire.discrete.nodes import Array
from vegfire.linear.krylov import configure, gmres, shell_matrix
from vegfire.ranks import Comm, magnitude
from vegfire.stack import PETSc, callback_errors

_REASON = PETSc.SNES.ConvergedReason


class Problem:
    """A distributed system F(u) = 0. Arrays are flat, and hold this rank's part."""

    comm: Comm
    #: Whether `precondition` inverts the Jacobian, so that no Krylov solver is needed.
    exact = False
    #: How accurately each Newton step is solved for, and the most Krylov vectors kept.
    rtol, restart = 1e-2, 50
    #: Totals over all solves.
    newton_iterations = krylov_iterations = 0

    def residual(self, u: Array, out: Array) -> None:
        """F(u). The methods below refer to the Jacobian at the last u given here."""
        raise NotImplementedError

    def prepare(self, u: Array) -> None:
        """Brings the preconditioner up to date, as far as is worth it."""
        raise NotImplementedError

    def multiply(self, z: Array, out: Array) -> None:
        raise NotImplementedError

    def precondition(self, r: Array, out: Array) -> None:
        raise NotImplementedError

    def limit(self, u: Array, step: Array) -> bool:
        """May alter the step, which is subtracted from u. Says whether it is still Newton's own."""
        return True

    def record(self, krylov_iterations: int) -> None:
        """Counts one linear solve."""
        self.krylov_iterations += krylov_iterations

    def recover(self) -> bool:
        """After a failed linear solve: moves to a stronger preconditioner, if there is one."""
        return False

    def distrust(self) -> None:
        """After a failed solve: a preconditioner built on its way is of no use for the next."""

    def solve_linear(self, b: Array, rtol: float) -> Array | None:
        if self.exact:
            self.precondition(b, x := np.empty(b.shape))
            return x
        x, iterations, converged = gmres(self.multiply, self.precondition, b, self.comm, rtol)
        self.record(iterations)
        return x if converged else None


@dataclass
class Attempt:
    """`failure` is empty if `u` solves the problem. All ranks agree on it."""

    u: Array
    steps: int
    failure: str

    def __bool__(self) -> bool:
        return not self.failure


def newton(
    problem: Problem, guess: Array, tolerance: float, max_steps: int = 30, strict: bool = False, in_place: bool = False
) -> Attempt:
    """Iterates until the largest error left, as estimated from the last steps, is under `tolerance`.

    `strict` gives up as soon as the steps stop shrinking, for callers who can retry from a better guess.
    """
    u = guess if in_place else np.array(guess, order="C")
    steps = 0
    while True:
        reason, taken = _run(problem, u.reshape(-1), tolerance, max_steps, strict)
        steps += taken
        if reason != _REASON.DIVERGED_LINEAR_SOLVE or not problem.recover():
            break
    problem.newton_iterations += steps
    if reason < 0:
        problem.distrust()
    failures = {
        _REASON.DIVERGED_LINEAR_SOLVE: "the linear solver did not converge",
        _REASON.DIVERGED_MAX_IT: f"Newton's method did not converge in {taken} steps",
    }
    return Attempt(u, steps, "" if reason > 0 else failures.get(reason, "Newton's method diverged"))


def _run(problem: Problem, u: Array, tolerance: float, max_steps: int, strict: bool) -> tuple[int, int]:
    comm, whole = problem.comm, [False]
    sizes: list[float] = []

    def adjust(x: Any, y: Any) -> bool:
        problem.record(0 if problem.exact else snes.getKSP().getIterationNumber())
        step = y.array
        sizes.append(magnitude(comm, step))
        whole.append(bool(np.isfinite(sizes[-1])) and problem.limit(x.array_r, step))
        return True

    def test(_: Any, taken: int, norms: tuple[float, float, float]) -> int:
        if not np.isfinite(norms[2]) or (taken and not np.isfinite(sizes[-1])):
            return _REASON.DIVERGED_DTOL
        if taken:
            ratio = sizes[-1] / sizes[-2] if taken > 1 and whole[-2] else 0.5
            ratio = ratio if problem.exact else max(ratio, 3 * problem.rtol)
            if whole[-1] and sizes[-1] * min(1, ratio / max(1 - ratio, 1e-3)) <= tolerance:
                return _REASON.CONVERGED_SNORM_RELATIVE
            if strict and taken > 1 and sizes[-1] > (1.5 if taken == 2 else 0.9) * sizes[-2]:
                return _REASON.DIVERGED_DTOL
        return _REASON.DIVERGED_MAX_IT if taken >= snes.getTolerances()[3] else _REASON.CONVERGED_ITERATING

    x = PETSc.Vec().createWithArray(u, (u.size, None), comm=comm)
    f, mat, snes = x.duplicate(), shell_matrix(problem.multiply, u.size, comm), PETSc.SNES().create(comm)
    snes.setFunction(lambda _, x, f: problem.residual(x.array_r, f.array_w), f)
    snes.setJacobian(lambda _, x, *matrices: problem.prepare(x.array_r), mat)
    snes.setTolerances(max_it=max_steps)
    snes.getLineSearch().setType("none")
    snes.setLineSearchPreCheck(adjust)
    snes.setConvergenceTest(test)
    configure(snes.getKSP(), problem.precondition, problem.exact, problem.rtol, 100, problem.restart)
    snes.setFromOptions()
    with np.errstate(all="ignore"), callback_errors():
        snes.solve(None, x)
    result = snes.getConvergedReason(), snes.getIterationNumber()
    if result[0] == _REASON.DIVERGED_LINEAR_SOLVE:
        problem.record(snes.getKSP().getIterationNumber())
    for thing in (snes, mat, f, x):
        thing.destroy()
    return result
