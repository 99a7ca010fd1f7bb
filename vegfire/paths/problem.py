"""A path's all-at-once form as a problem for Newton's method and for continuation in the start."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array
from vegfire.checkpoints import storable
from vegfire.nonlinear.arclength import ParametrisedProblem
from vegfire.nonlinear.newton import Attempt, destroy_solvers, newton
from vegfire.parallel import largest, max_abs, warn
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.preconditioners import Preconditioner

#: No Newton step changes an unknown by more than its present size plus this share of its scale.
STEP_ALLOWANCE = 0.5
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
    """The first of the `preconditioners` is used until it fails. Iterations are added to `work`.

    The parameter is the start's `share` of the `segment`, and is 1 at first.
    """

    prefix = "path_"

    def __init__(
        self, form: AllAtOnceForm, preconditioners: Iterable[Preconditioner], work: Work, segment: Segment | None = None
    ) -> None:
        self.form, self.segment, self.work = form, segment or Segment(form.start, form.start), work
        self.comm, self._fresh_preconditioner_failed, self._fallbacks = form.layout.world, False, iter(preconditioners)
        self.preconditioner = next(self._fallbacks)
        self.move_to(1.0)

    def solve(self, guess: Array, tolerance: float, steps: int, may_fall_back: bool = True) -> Attempt:
        """Newton's method, with the fallbacks of the linear solver if it `may`."""
        while not (attempt := newton(self, guess, tolerance, steps)) and may_fall_back and self.fall_back():
            pass
        return attempt

    def fall_back(self) -> bool:
        """If the linear solver failed even with a fresh preconditioner, moves to a slower but surer one that fits."""
        stronger = next(self._fallbacks, None) if self._fresh_preconditioner_failed else None
        self._fresh_preconditioner_failed = False
        if stronger is not None:
            warn(f"{self.preconditioner.name} did not converge; falling back to {stronger.name}, which is slower")
            self.preconditioner.close()
            self.preconditioner = stronger
        return stronger is not None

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
