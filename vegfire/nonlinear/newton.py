"""Newton's method through PETSc's SNES, judged by the size of its steps in the scaled unknowns."""

from __future__ import annotations

import weakref
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np

from vegfire.arrays import Array, Cache
from vegfire.linear import krylov
from vegfire.parallel import Comm, max_abs
from vegfire.stack import PETSc, callback_errors

#: The ratio of successive errors that is assumed until two whole steps have shown it.
UNKNOWN_CONTRACTION = 0.5
#: With inexact linear solves, the ratio is taken as at least this many times their relative error.
INEXACT_CONTRACTION = 3
#: The error of the last step's linear solve may be this share of the tolerance, which leaves room for that factor.
LAST_SOLVE_SHARE = 0.2
#: A strict solve gives up if its second step, or any later one, is this many times the one before.
SECOND_STEP_GROWTH, LATER_STEP_GROWTH = 1.5, 0.9

_REASON = PETSc.SNES.ConvergedReason


class NonlinearProblem(ABC):
    """A distributed system F(u) = 0. Arrays are flat, and hold this rank's part."""

    comm: Comm
    #: Of PETSc's options for its solver.
    prefix = ""
    #: Whether `precondition` inverts the Jacobian, so that no Krylov solver is needed.
    exact = False
    #: How accurately each Newton step is solved for. More saves no time, since few steps are taken.
    rtol = 1e-2
    restart = krylov.RESTART
    #: Whether iterations are so dear that the last step is solved for only as well as the tolerance needs, and F is not
    #: evaluated after it. The caller must then check that the solution is admissible.
    has_dear_iterations = False

    @cached_property
    def solvers(self) -> Cache:
        """Where its PETSc solvers are kept. Problems of one size may share such a cache, and so the solvers."""
        return Cache()

    @abstractmethod
    def residual(self, u: Array, out: Array) -> None:
        """F(u). The methods below refer to the Jacobian at the last u given here."""

    @abstractmethod
    def prepare(self, u: Array) -> None:
        """Brings the preconditioner up to date, as far as is worth it."""

    def multiply(self, z: Array, out: Array) -> None:
        """The Jacobian times z; not needed if `exact`."""
        raise NotImplementedError

    @abstractmethod
    def precondition(self, r: Array, out: Array) -> None:
        """An inverse of the Jacobian, applied to r."""

    def step_size(self, step: Array) -> float:
        """What the tolerance refers to. It is infinite if the step is not finite."""
        return max_abs(self.comm, step)

    def limit_step(self, u: Array, step: Array) -> bool:
        """May alter the step, which is subtracted from u. Says whether it is still Newton's own."""
        return True

    def count_work(self, newton_steps: int, krylov_iterations: int | None) -> None:  # noqa: B027
        """Is told of each Newton solve, and with `krylov_iterations` of each linear one."""

    def strengthen_preconditioner(self) -> bool:
        """After a failed linear solve. Says whether another try could do better."""
        return False

    def invalidate_preconditioner(self) -> None:  # noqa: B027
        """After a failed Newton solve, since a preconditioner built on its way is of no use for the next."""

    def solve_linear(self, b: Array) -> Array | None:
        """The Jacobian's inverse times b, after a Newton solve; None if that did not converge."""
        if self.exact:
            self.precondition(b, x := np.empty(b.shape))
            return x
        return _solver_for(self, b.size).solve_linear(self, b)


class Status(Enum):
    """How a solve ended; each value says so in words."""

    CONVERGED = ""
    DIVERGED = "Newton's method diverged"
    OUT_OF_STEPS = "Newton's method did not converge in {steps} steps"
    LINEAR_SOLVE_FAILED = "the linear solver did not converge"
    #: It converged, but to something that the caller cannot use.
    REJECTED = "{cause}"


@dataclass(frozen=True)
class Attempt:
    """True if `u` solves the problem. All ranks agree on that."""

    u: Array
    steps: int
    status: Status
    cause: str = ""

    def __bool__(self) -> bool:
        return self.status is Status.CONVERGED

    @property
    def failure(self) -> str:
        return self.status.value.format(steps=self.steps, cause=self.cause)


def newton(
    problem: NonlinearProblem,
    guess: Array,
    tolerance: float,
    max_steps: int = 30,
    strict: bool = False,
    in_place: bool = False,
) -> Attempt:
    """Iterates until the largest error left, as estimated from the last steps, is under `tolerance`.

    `strict` gives up as soon as the steps stop shrinking, for callers who can retry from a better guess.
    """
    u, steps = guess if in_place else np.array(guess, order="C"), 0
    while True:
        status, taken = _solver_for(problem, u.size).solve(problem, u, _Stopping(tolerance, max_steps, strict))
        steps += taken
        if status is not Status.LINEAR_SOLVE_FAILED or not problem.strengthen_preconditioner():
            break
    problem.count_work(steps, None)
    if status is not Status.CONVERGED:
        problem.invalidate_preconditioner()
    return Attempt(u, steps, status)


def destroy_solvers(problem: NonlinearProblem) -> None:
    """Frees the problem's solvers and their Krylov vectors now. Collective."""
    while problem.solvers:
        problem.solvers.popitem()[1].destroy()


class _Stopping:
    """The convergence test of one solve, from the size of each step."""

    def __init__(self, tolerance: float, max_steps: int, strict: bool) -> None:
        self.tolerance, self.max_steps, self.strict = tolerance, max_steps, strict
        self.sizes: list[float] = []
        #: Whether each step was taken as Newton's method gave it.
        self.whole: list[bool] = []

    def reason(self, residual_norm: float, least_contraction: float, max_steps: int) -> int:
        sizes, taken = self.sizes, len(self.sizes)
        if not np.isfinite([residual_norm, *sizes[-1:]]).all():
            return _REASON.DIVERGED_DTOL
        if self.is_met(least_contraction):
            return _REASON.CONVERGED_SNORM_RELATIVE
        allowed_growth = SECOND_STEP_GROWTH if taken == 2 else LATER_STEP_GROWTH
        if self.strict and taken > 1 and sizes[-1] > allowed_growth * sizes[-2]:
            return _REASON.DIVERGED_DTOL
        return _REASON.DIVERGED_MAX_IT if taken >= max_steps else _REASON.CONVERGED_ITERATING

    def is_met(self, least_contraction: float) -> bool:
        return bool(self.sizes) and self.whole[-1] and self._error_left(least_contraction) <= self.tolerance

    def _error_left(self, least_contraction: float) -> float:
        """The sum of the remaining steps if they shrink geometrically, but no more than the last one."""
        known = len(self.sizes) > 1 and self.whole[-2]
        ratio = max(self.sizes[-1] / self.sizes[-2] if known else UNKNOWN_CONTRACTION, least_contraction)
        return self.sizes[-1] * (ratio / (1 - ratio) if ratio < 0.5 else 1)


def _solver_for(problem: NonlinearProblem, size: int) -> _NewtonSolver:
    key = problem.prefix, size, problem.exact, problem.rtol
    solver = problem.solvers.built(key, lambda: _NewtonSolver(problem, size))
    if solver.broken:
        solver = problem.solvers[key] = _NewtonSolver(problem, size)
    return solver


class _NewtonSolver:
    """One SNES, with its KSP, for any number of solves of problems like the first."""

    problem: NonlinearProblem
    _stopping: _Stopping

    def __init__(self, like: NonlinearProblem, size: int) -> None:
        #: An exception in a callback leaves PETSc's objects in no known state.
        self.broken = False
        this = weakref.proxy(self)  # PETSc holds the callbacks where Python cannot see a cycle
        self._mat = krylov.shell_matrix(lambda z, out: this.problem.multiply(z, out), size, like.comm)
        self._snes = snes = PETSc.SNES().create(like.comm)
        self._f = self._mat.createVecLeft()
        snes.setFunction(lambda _, x, f: this.residual(x, f), self._f)
        snes.setJacobian(lambda _, x, *matrices: this.prepare(x), self._mat)
        snes.getLineSearch().setType("none")
        snes.setLineSearchPreCheck(lambda x, step: this.before_step(x, step))
        snes.setConvergenceTest(lambda *arguments: this.test(*arguments))
        ksp = snes.getKSP()
        self._linear_test = krylov.configure(
            ksp, lambda r, out: this.problem.precondition(r, out), like.exact, like.rtol, like.restart
        )
        self._restart = like.restart
        krylov.set_from_options(snes, like.prefix, inherited=("snes_", "ksp_"))
        given = {x for x in ("snes_max_it", "snes_monitor") for y in (like.prefix, None) if PETSc.Options(y).hasName(x)}
        self._max_steps_is_given, self._is_monitored = "snes_max_it" in given, "snes_monitor" in given

    def solve(self, problem: NonlinearProblem, u: Array, stopping: _Stopping) -> tuple[Status, int]:
        self.problem, self._stopping, self.broken = problem, stopping, True
        snes, x = self._snes, krylov.as_vector(u, problem.comm)
        if not self._max_steps_is_given:
            snes.setTolerances(max_it=stopping.max_steps)
        with np.errstate(all="ignore"), callback_errors():
            snes.solve(None, x)
        x.destroy()
        del self.problem
        reason, self.broken = snes.getConvergedReason(), False
        if reason == _REASON.DIVERGED_LINEAR_SOLVE:
            problem.count_work(0, snes.getKSP().getIterationNumber())
        failures = {
            _REASON.DIVERGED_LINEAR_SOLVE: Status.LINEAR_SOLVE_FAILED,
            _REASON.DIVERGED_MAX_IT: Status.OUT_OF_STEPS,
        }
        return Status.CONVERGED if reason > 0 else failures.get(reason, Status.DIVERGED), snes.getIterationNumber()

    def solve_linear(self, problem: NonlinearProblem, b: Array) -> Array | None:
        self.problem, self.broken, ksp = problem, True, self._snes.getKSP()
        self._follow_restart()
        ksp.setOperators(self._mat)
        x = krylov.solve_with(ksp, b, problem.comm)
        del self.problem
        self.broken = False
        problem.count_work(0, ksp.getIterationNumber())
        return x

    def destroy(self) -> None:
        for thing in () if self.broken else (self._snes, self._mat, self._f):
            thing.destroy()

    def prepare(self, x: Any) -> None:
        self.problem.prepare(x.array_r)
        self._follow_restart()

    def _follow_restart(self) -> None:
        if self._restart != self.problem.restart:
            self._restart = self.problem.restart
            self._snes.getKSP().setGMRESRestart(self._restart)

    def residual(self, x: Any, f: Any) -> None:
        may_skip = self.problem.has_dear_iterations and not self._is_monitored
        if not (may_skip and self._stopping.is_met(INEXACT_CONTRACTION * self._linear_test.relative_error)):
            self.problem.residual(x.array_r, f.array_w)

    def before_step(self, x: Any, step: Any) -> bool:
        problem, stopping = self.problem, self._stopping
        problem.count_work(0, 0 if problem.exact else self._snes.getKSP().getIterationNumber())
        stopping.sizes.append(problem.step_size(step.array))
        stopping.whole.append(bool(np.isfinite(stopping.sizes[-1])) and problem.limit_step(x.array_r, step.array))
        return True

    def test(self, snes: Any, steps: int, norms: tuple[float, float, float]) -> int:
        linear, stopping = self._linear_test, self._stopping
        reason = stopping.reason(norms[2], INEXACT_CONTRACTION * linear.relative_error, snes.getTolerances()[3])
        may_be_last = self.problem.has_dear_iterations and steps and reason == _REASON.CONVERGED_ITERATING
        linear.accuracy = LAST_SOLVE_SHARE * stopping.tolerance if may_be_last else 0.0
        return reason
