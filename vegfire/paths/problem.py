"""A path's all-at-once form as a problem for Newton's method and for continuation in the start."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array
from vegfire.checkpoints import storable
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.nonlinear.arclength import ParametrisedProblem
from vegfire.nonlinear.hardening import hardened
from vegfire.nonlinear.newton import Attempt, destroy_solvers, newton
from vegfire.parallel import largest, max_abs, warn
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.preconditioners import Preconditioner

#: No Newton step changes an unknown by more than its present size plus this share of its scale.
STEP_ALLOWANCE = 0.5
#: The most Newton steps of a solve at a fixed start. Its guess is good, so this is rarely approached.
MAX_NEWTON_STEPS = 40
#: With linear controls or constraints, a solve that takes more than this is cycling between their kinks.
MAX_SOFT_STEPS = 18
#: In the arclength an interval weighs this much, plus the root of its discount factor. Late ones count little, since
#: what drifts there has no bearing on the start.
LATE_WEIGHT = 0.1


@storable
@dataclass
class Work:
    """Iterations so far."""

    newton: int = 0
    krylov: int = 0


@dataclass(frozen=True)
class Segment:
    """The scaled starting states on the line from `origin`, at the share 0, to `end`, at 1."""

    origin: Array
    end: Array

    def at(self, share: float) -> Array:
        return self.origin + share * (self.end - self.origin)


class PathProblem(ParametrisedProblem):
    """The parameter is the start's `share` of the segment, which is 1 at first. Iterations are added to `work`."""

    prefix = "path_"

    def __init__(self, form: AllAtOnceForm, segment: Segment, preconditioner: Preconditioner, work: Work) -> None:
        self.form, self.segment, self.preconditioner, self.work = form, segment, preconditioner, work
        self.comm, self._fresh_preconditioner_failed = form.layout.world, False
        self.move_to(1.0)

    def solve(self, guess: Callable[[], Array], tolerance: float) -> Attempt:
        """Newton's method with every fallback of the linear solver. A guess is as large as a path, so none is kept."""
        if not (level := self.form.level).is_soft:
            return self._solve(guess, tolerance, MAX_NEWTON_STEPS)

        def at(softened: SemiDiscreteSystem, u: Array) -> Attempt:
            self.form.level = softened
            self.invalidate_preconditioner()
            return self._solve(u.copy, tolerance, MAX_SOFT_STEPS)

        attempt, self.form.level = hardened(level, guess(), at), level
        return attempt

    def _solve(self, guess: Callable[[], Array], tolerance: float, steps: int) -> Attempt:
        while not (attempt := newton(self, guess(), tolerance, steps, in_place=True)) and self.fall_back():
            pass
        return attempt

    def fall_back(self) -> bool:
        """If the linear solver failed even with a fresh preconditioner, moves to a slower but surer one that fits."""
        stronger = self.preconditioner.fallback(self.form) if self._fresh_preconditioner_failed else None
        self._fresh_preconditioner_failed = False
        if stronger is not None:
            warn(f"{self.preconditioner.name} did not converge; falling back to {stronger.name}, which is slower")
            self.replace_preconditioner(stronger)
        return stronger is not None

    def replace_preconditioner(self, other: Preconditioner) -> None:
        self.preconditioner.close()
        self.preconditioner = other

    def close(self) -> None:
        """Frees the solvers' memory. Collective."""
        self.preconditioner.close()
        destroy_solvers(self)

    @property
    def restart(self) -> int:  # type: ignore[override]
        return self.preconditioner.restart

    def move_to(self, parameter: float) -> None:
        self.share, self.form.start = parameter, self.segment.at(parameter)

    def metric(self, u: Array, parameter: float) -> tuple[Array, float]:
        level, time_mesh = self.form.level, self.form.time_mesh
        shares = LATE_WEIGHT + np.exp(-level.rho * time_mesh.times[:-1] / 2)
        return np.multiply.outer(shares[time_mesh.own] / shares.sum(), level.space.weights[:, None]), 1.0

    def residual(self, u: Array, out: Array) -> None:
        self.form.residual(u.reshape(self.form.shape), out.reshape(self.form.shape))

    def prepare(self, u: Array) -> None:
        self.preconditioner.update(self.form)

    def multiply(self, z: Array, out: Array) -> None:
        self.form.jacobian.apply(z.reshape(self.form.shape), out.reshape(self.form.shape))

    def precondition(self, r: Array, out: Array) -> None:
        self.preconditioner.apply(r.reshape(self.form.shape), out.reshape(self.form.shape))

    def limit_step(self, u: Array, step: Array) -> bool:
        if max_abs(self.comm, step) < STEP_ALLOWANCE:
            return True
        slices = zip(step.reshape(self.form.shape), u.reshape(self.form.shape), strict=True)
        excess = largest(self.comm, np.array([np.max(abs(x) / (STEP_ALLOWANCE + abs(y))) for x, y in slices]))
        step /= max(excess, 1)
        return excess <= 1

    def count_work(self, newton_steps: int, krylov_iterations: int | None) -> None:
        self.work.newton += newton_steps
        if krylov_iterations is not None:
            self.work.krylov += krylov_iterations
            self.preconditioner.record(krylov_iterations)

    def strengthen_preconditioner(self) -> bool:
        self._fresh_preconditioner_failed = not self.preconditioner.invalidate()
        return not self._fresh_preconditioner_failed

    def invalidate_preconditioner(self) -> None:
        self.preconditioner.invalidate()
