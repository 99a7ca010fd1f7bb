"""Simulating a policy by the path solver's own time scheme, one interval after another."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array
from vegfire.nonlinear.newton import NonlinearProblem, destroy_solvers
from vegfire.parallel import max_abs, total
from vegfire.paths import feedback
from vegfire.paths.trajectory import Trajectory
from vegfire.spacetime.implicit_step import ImplicitStep


@dataclass(frozen=True)
class RolloutSettings:
    #: An interval is solved once Newton's method would change no scaled state by more than this.
    accuracy: float = 1e-8
    most_steps: int = 50
    #: A step is halved until the next one would be shorter, but not to under this share.
    least_share: float = 1e-7


ROLLOUT = RolloutSettings()


@dataclass(frozen=True)
class Policy:
    """On each interval, the tax is that of its `stages`, plus the `gains` times the states' distance from those."""

    stages: Array
    gains: Array


@dataclass(frozen=True)
class Rollout:
    """The states of `u` are those that the taxes of the `stages` lead to. Its costates are the latest estimates."""

    u: Array
    stages: Array


class Marcher(NonlinearProblem):
    """Rolls out policies from the start of a path, on its grids. As a problem it is the present interval.
    Collective."""

    prefix, rtol = "rollout_", 1e-4

    def __init__(self, like: Trajectory) -> None:
        self._like, self._level, self.comm = like, like.level.under("tax"), like.level.comm
        self._views = [(x.reaction, x.under("tax")) for x in like.level.during(like.time_mesh.times)]
        self._inverse, self._jacobian = ImplicitStep.for_marching(self._level), self._level.jacobians()
        self._is_signed = like.signed()[:, like.level.states :]

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self._inverse.exact

    def close(self) -> None:
        self._inverse.close()
        destroy_solvers(self)

    def follow(self, policy: Policy) -> tuple[Array, Array] | None:
        """The states at the end of each interval, and the stages with their taxes. None if an interval has no
        solution, or the harvesters no best answer."""
        mesh, s, self._policy = self._like.time_mesh, self._level.states, policy
        states, stages = np.empty((len(mesh), *self._level.shape)), np.empty(policy.stages.shape)
        self._departure, away = self._like.start, 0 * self._like.start
        for self._k, theta in enumerate(mesh.theta):
            self._rate, planned = mesh.inverse_lengths[self._k] / theta, policy.stages[self._k, :, :s]
            stage = self._solved(planned + away)
            if stage is None and (stage := self._solved(self._departure.copy())) is None:
                return None
            stages[self._k], away = np.c_[stage, self._taxes(stage)[0]], stage - planned
            states[self._k] = self._departure = (stage - (1 - theta) * self._departure) / theta
        wrong = sum(np.sum(~reaction.optimality(x)[0]) for (reaction, _), x in zip(self._views, stages, strict=True))
        return None if total(self.comm, wrong) else (states, stages)

    def _solved(self, stage: Array) -> Array | None:
        """By Newton's method, damped by Deuflhard's test of natural monotonicity."""
        self.residual(stage, residual := np.empty(stage.shape))
        for _ in range(ROLLOUT.most_steps):
            self.prepare(stage)
            step, size = self._correction(residual)
            share = 1.0
            while size > ROLLOUT.accuracy:
                if size == math.inf or share < ROLLOUT.least_share:
                    return None
                self.residual(trial := stage - share * step, residual)
                following, left = self._correction(residual)
                if left < (1 - share / 4) * size:
                    break
                share /= 2
            else:
                return stage - step
            if left <= ROLLOUT.accuracy:
                return trial - following
            stage = trial
        return None

    def _correction(self, residual: Array) -> tuple[Array, float]:
        step = self.solve_linear(residual) if self.exact or math.isfinite(max_abs(self.comm, residual)) else None
        if step is None:
            return residual, math.inf
        return step, max_abs(self.comm, step / np.maximum(abs(self._departure), 1))

    def _taxes(self, stage: Array) -> tuple[Array, Array]:
        """And their gradients in the states."""
        planned, taxes = np.hsplit(self._policy.stages[self._k], 2)
        gains = self._policy.gains[self._k]
        taxes, slopes = feedback.moved(taxes, (gains @ (stage - planned)[..., None])[..., 0], self._is_signed)
        return taxes, slopes[..., None] * gains

    def residual(self, u: Array, out: Array) -> None:
        self._answer, (_, taxed) = self._taxes(u), self._views[self._k]
        taxed.imposing(self._answer[0] * self._like.level.scale[taxed.states :]).residual(u, out, self._jacobian)
        out += self._rate * (taxed.mass @ (u - self._departure))

    def prepare(self, u: Array) -> None:
        (taxes, gradients), (reaction, _), s = self._answer, self._views[self._k], self._level.states
        self._jacobian.add_mass(-(reaction.linearise(np.c_[u, taxes])[1][:, :s, s:] @ gradients)[None])
        self._inverse.update(self._jacobian.with_values(self._jacobian.values.copy()), self._rate)

    def multiply(self, z: Array, out: Array) -> None:
        self._inverse.multiply(z, out)

    def precondition(self, r: Array, out: Array) -> None:
        self._inverse.precondition(r, out)
