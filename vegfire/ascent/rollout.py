"""Simulating a policy by the path solver's own time scheme, one interval after another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array
from vegfire.parallel import total
from vegfire.paths import feedback
from vegfire.paths.trajectory import Trajectory
from vegfire.spacetime.implicit_step import ImplicitStep
from vegfire.spacetime.stage import ImplicitStage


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


class Marcher(ImplicitStage):
    """Rolls out policies from the start of a path, on its grids. As a problem it is the present interval.
    Collective."""

    def __init__(self, like: Trajectory) -> None:
        self._like, self._level, self.comm = like, like.level.under("tax"), like.level.comm
        self._views = [(x.reaction, x.under("tax")) for x in like.level.during(like.time_mesh.times)]
        super().__init__(ImplicitStep.for_marching(self._level))
        self._jacobian = self._level.jacobians()
        self._is_signed = like.signed()[:, like.level.states :]

    def follow(self, policy: Policy) -> tuple[Array, Array] | None:
        """The states at the end of each interval, and the stages with their taxes. None if an interval has no
        solution, or the harvesters no best answer."""
        mesh, s, self._policy = self._like.time_mesh, self._level.states, policy
        states, stages = np.empty((len(mesh), *self._level.shape)), np.empty(policy.stages.shape)
        self.departure, away = self._like.start, 0 * self._like.start
        for self._k, theta in enumerate(mesh.theta):
            self._rate, planned = mesh.inverse_lengths[self._k] / theta, policy.stages[self._k, :, :s]
            stage = self.solved(planned + away)
            if stage is None and (stage := self.solved(self.departure.copy())) is None:
                return None
            stages[self._k], away = np.c_[stage, self._taxes(stage)[0]], stage - planned
            states[self._k] = self.departure = (stage - (1 - theta) * self.departure) / theta
        wrong = sum(np.sum(~reaction.optimality(x)[0]) for (reaction, _), x in zip(self._views, stages, strict=True))
        return None if total(self.comm, wrong) else (states, stages)

    def _taxes(self, stage: Array) -> tuple[Array, Array]:
        """And their gradients in the states."""
        planned, taxes = np.hsplit(self._policy.stages[self._k], 2)
        gains = self._policy.gains[self._k]
        taxes, slopes = feedback.moved(taxes, (gains @ (stage - planned)[..., None])[..., 0], self._is_signed)
        return taxes, slopes[..., None] * gains

    def residual(self, u: Array, out: Array) -> None:
        self._answer, (_, taxed) = self._taxes(u), self._views[self._k]
        taxed.imposing(self._answer[0] * self._like.level.scale[taxed.states :]).residual(u, out, self._jacobian)
        out += self._rate * (taxed.mass @ (u - self.departure))

    def prepare(self, u: Array) -> None:
        (taxes, gradients), (reaction, _), s = self._answer, self._views[self._k], self._level.states
        self._jacobian.add_mass(-(reaction.linearise(np.c_[u, taxes])[1][:, :s, s:] @ gradients)[None])
        self.inverse.update(self._jacobian.with_values(self._jacobian.values.copy()), self._rate)
