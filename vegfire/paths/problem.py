"""The all-at-once space-time system of a canonical path."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.nodes import Array
from vegfire.linear.operator import Operator
from vegfire.nonlinear.arclength import Family
from vegfire.paths.preconditioners import Preconditioner
from vegfire.paths.schedule import Schedule
from vegfire.ranks import Layout, largest, magnitude, total, warn
from vegfire.spectrum.psi import Psi
from vegfire.stack import PETSc

_RESIDUAL = PETSc.Log.Event("PathResidual")
#: The longest Newton step, relative to half an unknown's scale plus its size at that place.
LONGEST_STEP = 1.0


@dataclass
class Route:
    """Where a path on one mesh begins and ends. It starts from the states (1 - share) `origin` + share `start`."""

    mesh: Discretisation
    layout: Layout
    origin: Array
    start: Array
    target: Array
    psi: Psi


class PathProblem(Family):
    """The parameter is the start's share."""

    _failing = False

    def __init__(self, route: Route, schedule: Schedule, intervals: int, preconditioner: Preconditioner) -> None:
        self.route, self.schedule, self.preconditioner = route, schedule, preconditioner
        self.mesh, self.layout, self.psi, self.comm = route.mesh, route.layout, route.psi, route.layout.world
        self.grid, self.share = schedule.grid(intervals, route.layout.time), 1.0
        self.shape = (self.grid.count, *self.mesh.shape)
        blocks = np.empty((*self.shape, self.shape[2]))
        self.operator = Operator(self.mesh.diffusion, self.grid, blocks, self.mesh.states, self.psi)

    @property
    def restart(self) -> int:  # type: ignore[override]
        return self.preconditioner.restart

    @property
    def start(self) -> Array:
        return self.route.origin + self.share * (self.route.start - self.route.origin)

    def move_to(self, parameter: float) -> None:
        self.share = parameter

    def metric(self, u: Array, parameter: float) -> tuple[Array, float]:
        """Late intervals count little: what drifts there has no bearing on the start."""
        shares = 0.1 + np.exp(-self.mesh.rho * self.grid.times[:-1] / 2)
        return np.multiply.outer(shares[self.grid.own] / shares.sum(), self.mesh.space.weights[:, None]), 1.0

    def _ends(self) -> tuple[Array, Array]:
        """The slices before and after the path; the operator adds Psi of the last states to the second."""
        earlier, later, s = np.zeros(self.shape[1:]), self.route.target.copy(), self.mesh.states
        earlier[:, :s] = self.start
        if self.grid.count and self.grid.later is None:
            later[:, s:] -= self.psi(self.route.target)
        return earlier, later

    def residual(self, u: Array, out: Array) -> None:
        rates = np.empty(self.shape[1:])

        def react(k: int, stage: Array) -> Array:
            return self.mesh.reaction.linearise(stage, rates, self.operator.blocks[k])[0]

        with _RESIDUAL:
            self.operator.evaluate(u.reshape(self.shape), out.reshape(self.shape), *self._ends(), react)

    def prepare(self, u: Array) -> None:
        self.preconditioner.update(self)

    def multiply(self, z: Array, out: Array) -> None:
        self.operator.apply(z.reshape(self.shape), out.reshape(self.shape))

    def precondition(self, r: Array, out: Array) -> None:
        self.preconditioner.apply(r.reshape(self.shape), out.reshape(self.shape))

    def limit(self, u: Array, step: Array) -> bool:
        if magnitude(self.comm, step) < LONGEST_STEP / 2:
            return True
        slices = zip(step.reshape(self.shape), u.reshape(self.shape), strict=True)
        reach = largest(self.comm, np.array([np.max(abs(x) / (0.5 + abs(y))) for x, y in slices])) / LONGEST_STEP
        step /= max(reach, 1)
        return reach <= 1

    def record(self, krylov_iterations: int) -> None:
        super().record(krylov_iterations)
        self.preconditioner.record(krylov_iterations)

    def recover(self) -> bool:
        self._failing = not self.preconditioner.refresh()
        return not self._failing

    def distrust(self) -> None:
        self.preconditioner.refresh()

    def fall_back_if_failing(self) -> bool:
        """If the linear solver failed even when fresh, moves to a slower but surer one that fits."""
        stronger = self.preconditioner.fallback(self) if self._failing else None
        self._failing = False
        if stronger is not None:
            warn(f"{self.preconditioner.name} did not converge; falling back to {stronger.name}, which is slower")
            self.preconditioner.close()
            self.preconditioner = stronger
        return stronger is not None

    def stages(self, u: Array) -> Array:
        return self.operator.stages(u, *self._ends())

    def value(self, u: Array) -> tuple[float, float]:
        """J, with the target's profit beyond the horizon; and the same of the profit's size, which errors are relative
        to."""
        rest, rho = self.mesh.profit(self.route.target), self.mesh.rho
        profits = np.array([self.mesh.profit(stage) for stage in self.stages(u)])
        weights, tail = self.schedule.weights(self.grid)[self.grid.own], np.exp(-rho * self.schedule.horizon) / rho
        value, size = total(self.layout.time, np.array([weights @ profits, weights @ abs(profits)]))
        return float(value + tail * rest), float(size + tail * abs(rest))

    def miss(self, u: Array) -> float:
        """How far from the target the last quarter of the horizon is."""
        late = self.grid.times[1:][self.grid.own] > 0.75 * self.schedule.horizon
        distances = [self.mesh.norm(x - self.route.target) for x in itertools.compress(self.stages(u), late)]
        return largest(self.layout.time, np.array(distances))

    def leaps_late(self, u: Array) -> bool:
        """Whether the path comes to rest on the way, and then crosses to the target within a long, late interval.

        A true path cannot choose when to leave a steady state. Only the grid holds such a one in place.
        """
        grid, s = self.grid, self.mesh.states
        states = np.r_[self.start[None], grid.gather(u)[..., :s]]
        moves = np.array([self.mesh.norm(x) for x in np.diff(states, axis=0)])
        speeds, k = moves * grid.rates, int(np.argmax(moves * (self.mesh.rho * grid.times[1:] > 2)))
        late, large = self.mesh.rho * grid.times[k + 1] > 2, moves[k] > max(0.15 * moves.sum(), 0.05)
        return bool(late and large and speeds[:k].min(initial=np.inf) < 0.2 * speeds[k])

    def instants(self, u: Array) -> Iterator[tuple[int, Array]]:
        """The unknowns at the grid's times: the start of each of this slab's intervals, and the end of the last."""
        s, (earlier, later) = self.mesh.states, self._ends()
        self.operator.complete(u, earlier, later)
        slices = [earlier, *u, later]
        for k in range(self.grid.count + (self.grid.count > 0 and self.grid.later is None)):
            yield self.grid.first + k, np.c_[slices[k][:, :s], slices[k + 1][:, s:]]
