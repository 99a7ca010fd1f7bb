"""Solving for one implicit stage of a step in time."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array
from vegfire.nonlinear.newton import NonlinearProblem, destroy_solvers
from vegfire.parallel import max_abs
from vegfire.spacetime.implicit_step import ImplicitStep


@dataclass(frozen=True)
class StageSettings:
    #: A stage is solved once Newton's method would change no scaled state by more than this.
    accuracy: float = 1e-8
    most_steps: int = 50
    #: A step is halved until the next one would be shorter, but not to under this share.
    least_share: float = 1e-7


STAGE = StageSettings()


class ImplicitStage(NonlinearProblem):
    """A subclass gives the `residual`, and has `prepare` update the `inverse`. Steps are measured against the states of
    the `departure`. Collective."""

    prefix, rtol = "rollout_", 1e-4
    departure: Array

    def __init__(self, inverse: ImplicitStep) -> None:
        self.inverse = inverse

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self.inverse.exact

    def close(self) -> None:
        self.inverse.close()
        destroy_solvers(self)

    def multiply(self, z: Array, out: Array) -> None:
        self.inverse.multiply(z, out)

    def precondition(self, r: Array, out: Array) -> None:
        self.inverse.precondition(r, out)

    def solved(self, stage: Array) -> Array | None:
        """By Newton's method, damped by Deuflhard's test of natural monotonicity."""
        self.residual(stage, residual := np.empty(stage.shape))
        for _ in range(STAGE.most_steps):
            self.prepare(stage)
            step, size = self._correction(residual)
            share = 1.0
            while size > STAGE.accuracy:
                if size == math.inf or share < STAGE.least_share:
                    return None
                self.residual(trial := stage - share * step, residual)
                following, left = self._correction(residual)
                if left < (1 - share / 4) * size:
                    break
                share /= 2
            else:
                return stage - step
            if left <= STAGE.accuracy:
                return trial - following
            stage = trial
        return None

    def _correction(self, residual: Array) -> tuple[Array, float]:
        step = self.solve_linear(residual) if self.exact or math.isfinite(max_abs(self.comm, residual)) else None
        if step is None:
            return residual, math.inf
        return step, max_abs(self.comm, step / np.maximum(abs(self.departure), 1))
