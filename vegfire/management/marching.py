"""The states under given decisions, and their costates, one step after another.

The scheme is Alexander's two-stage SDIRK, which is of the second order and damps what a new decision stirs up. The
costates are its exact adjoint, so that they give the gradient of the very J that is computed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.linear.factorisation import Mumps
from vegfire.linear.jacobians import NodalJacobians
from vegfire.linear.stiffness import Stiffness
from vegfire.spacetime.implicit_step import ImplicitStep
from vegfire.spacetime.stage import ImplicitStage
from vegfire.spacetime.time_mesh import TimeMesh
from vegfire.stack import MPI

#: The first stage is at this share of the step, and the second at its end.
GAMMA = 1 - math.sqrt(0.5)
#: The second departs from the step's beginning plus this many times the first one's change.
REACH = (1 - GAMMA) / GAMMA
#: Newton's method takes up to so many whole steps before it begins again with damping.
QUICK_STEPS = 12
#: The relative error of one of those steps, which the next takes up; and of the costates, which nothing corrects.
FORWARD_RTOL, BACKWARD_RTOL = 3e-2, 1e-3


def stage_weights(times: Array, rho: float) -> Array:
    """(steps, 2), with which the stages integrate a straight line times the discount factor from the first time."""
    mesh = TimeMesh(1 / np.diff(times), np.ones(len(times) - 1), MPI.COMM_SELF)
    whole = mesh.discounted(rho)
    delays = (mesh.delays(rho) - whole * mesh.times[:-1]) * mesh.inverse_lengths
    last = (delays - GAMMA * whole) / (1 - GAMMA)
    return np.c_[whole - last, last]


class Marching(ImplicitStage):
    """On the planner's `level`, between the `times`. Each step has a *view*, which is the level of the states alone
    under its decisions. Arrays are (steps, 2 stages, own nodes, states). Collective."""

    def __init__(self, level: SemiDiscreteSystem, regime: str, times: Array, accuracy: float) -> None:
        """What is left of the equations changes J by about the share `accuracy`."""
        states, space = level.under(regime), level.space
        super().__init__(ImplicitStep.for_marching(states))
        self._allowed = accuracy * level.slow_rate * np.exp(level.rho * (times[:-1] - times[0]) / 2)
        self._lower = level.reaction.lower
        self.comm, self._level, self._rates = level.comm, level, 1 / (GAMMA * np.diff(times))
        self._jacobian = states.local_jacobians(1)
        self._before: Array = np.zeros(0)
        if isinstance(self._jacobian, NodalJacobians):
            matrices = level.stiffness.matrices[level.states :]
            self._adjoint = level.stiffness.cache.built(
                Marching, lambda: Stiffness(matrices, space.mass, space.distribution.stored)
            )

    def forward(self, start: Array, views: Sequence[SemiDiscreteSystem], insists: bool = True) -> Array | None:
        """The stages; None if one has no solution, or unless it `insists` none that whole Newton steps find. Those of
        the last run are the guesses."""
        stages, known, begun = np.empty((len(views), 2, *start.shape)), self._before, start
        self.rtol = FORWARD_RTOL
        for k, view in enumerate(views):
            self._view, self._rate = view, self._rates[k]
            for j in (0, 1):
                near = stages[k, 0] if j else begun
                self.departure = begun + REACH * (near - begun)
                guess = np.maximum(self.departure, np.minimum(near, self._lower))
                if len(known):
                    then = known[k, 0] if j else known[k - 1, 1] if k else start
                    guess = np.maximum(known[k, j] + near - then, np.minimum(known[k, j], self._lower))
                stage = self._quickly(guess, self._allowed[k])
                if stage is None and not (insists and (stage := self.solved(near.copy())) is not None):
                    return None
                stages[k, j] = stage
            begun = stages[k, 1]
        self._before = stages
        return stages

    def _quickly(self, stage: Array, allowed: float) -> Array | None:
        """By whole steps of Newton's method, until the mean of the residual is `allowed`."""
        residual = np.empty(stage.shape)
        for _ in range(QUICK_STEPS):
            self.residual(stage, residual)
            if not (left := self._level.space.mean(abs(residual)).sum()) > allowed:
                return stage if left <= allowed else None
            self.prepare(stage)
            if (step := self.solve_linear(residual)) is None:
                return None
            stage = stage - step
        return None

    def backward(self, stages: Array, views: Sequence[SemiDiscreteSystem], gradients: Array) -> Array:
        """From J's own `gradients` in the stages, for each unit of land: what a unit more of each stage's rates is
        worth. They are not finite where that cannot be found."""
        costates, later, mass = np.empty(stages.shape), np.zeros(stages.shape[2:]), self._level.mass
        self.rtol = BACKWARD_RTOL
        for k in reversed(range(len(views))):
            self._view, self._rate = views[k], self._rates[k]
            second = costates[k, 1] = mass @ self._transposed(stages[k, 1], gradients[k, 1] + later)
            first = costates[k, 0] = mass @ self._transposed(
                stages[k, 0], gradients[k, 0] + self._rate * REACH * second
            )
            later = self._rate * (first + (1 - REACH) * second)
        return costates

    def residual(self, u: Array, out: Array) -> None:
        self._view.residual(u, out, self._jacobian)
        out += self._rate * (self._view.mass @ (u - self.departure))

    def prepare(self, u: Array) -> None:
        self.inverse.update(self._jacobian.with_values(self._jacobian.values.copy()), self._rate)

    def _transposed(self, stage: Array, b: Array) -> Array:
        """Solves with the adjoint of this stage's Jacobian. The costates' own transport is that of the states'."""
        self._view.residual(stage, np.empty(stage.shape), self._jacobian)
        if isinstance(self._jacobian, NodalJacobians):
            blocks = np.ascontiguousarray(self._jacobian.values.swapaxes(2, 3))
            self.inverse.update(NodalJacobians(self._adjoint, blocks), self._rate)
            found = self.solve_linear(np.ascontiguousarray(b))
            return np.full(b.shape, np.nan) if found is None else found
        weights, rows = self._level.space.weights[:, None], self._level.mass.rows(b.shape[1])
        factors = Mumps(self._rate * rows + self._jacobian.rows(), self.comm, "level_lu_")
        found = factors.solve(weights * b, transposed=True) / weights
        factors.close()
        return found
