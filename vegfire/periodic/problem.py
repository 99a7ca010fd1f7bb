"""The cyclic all-at-once system,  signs mass du/dt + F(u, t) = 0  at every instant, for Newton's method.

Without a forcing the period is an unknown too, and a phase condition keeps the orbit from sliding along itself.
"""

from __future__ import annotations

import math

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.faults import fault
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.linear.factorisation import Inverse
from vegfire.nonlinear.arclength import ParametrisedProblem
from vegfire.nonlinear.newton import destroy_solvers, newton
from vegfire.parallel import Layout, largest, total
from vegfire.periodic.jacobian import CyclicJacobian
from vegfire.periodic.orbit import Orbit, differentiation

#: The error left in the scaled unknowns, and the most Newton steps: plain ones, and with pseudo-time.
TOLERANCE, PLAIN_STEPS, PSEUDO_STEPS = 1e-8, 15, 60
#: No step changes an unknown by more than this share of its size.
LONGEST_STEP = 0.4
#: That size includes this share of its scale.
STEP_ALLOWANCE = 0.5
#: A step in pseudo-time that is not cut short makes the next longer by this factor.
LENGTHENING = 2.5
#: Pseudo-time ends once the steps' rate is this share of rho.
LAST_RATE = 1e-2
#: The Jacobian of a free orbit is singular, so its factors are those at a shift of this share of the frequency.
REGULARISATION = 1e-7
#: Factors are renewed once a linear solve takes more iterations than this.
STALE_ITERATIONS = 6
#: The numbers of instants that are tried in turn.
INSTANTS = (9, 13, 19, 27, 39, 57, 81, 121)
#: A free orbit whose first harmonic is under this, in scaled units, is a steady state.
VANISHED = 1e-4


class CycleProblem(ParametrisedProblem):
    """For orbits `like` this one, which also fixes their phase. A vector has this slab's instants; the first rank's
    ends with the logarithm of a free period. `name` is the parameter for continuation, in a range `span` wide."""

    prefix, rtol = "cycle_", 1e-4

    def __init__(self, level: SemiDiscreteSystem, layout: Layout, like: Orbit, name: str = "", span: float = 1) -> None:
        self.level, self.comm, self._layout, self._name, self._span = level, layout.world, layout, name, span
        self.jacobian, self._is_free = CyclicJacobian(level, len(like.u), layout), level.forcing is None
        self._own, self._size = self.jacobian.instants.own, math.prod(self.jacobian.shape)
        self._weights = np.broadcast_to(level.space.weights[:, None] / len(like.u), self.jacobian.shape).ravel()
        self._moments = like.moments(level)[self._own] if level.forcing else None
        speeds = np.tensordot(differentiation(len(like.u))[self._own], like.u, 1).ravel()
        self._normal = speeds * self._weights / (self._sum(speeds**2 * self._weights) ** 0.5 or 1)
        self._phase, self.jacobian.period = self._sum(self._normal * like.u[self._own].ravel()), like.period
        self._inverse: Inverse | None = None
        self._is_stale = self._is_fresh = False
        #: The inverse length of an implicit step in pseudo-time; 0 for Newton's method.
        self.pseudo_rate = 0.0

    def vector(self, u: Array, log_period: float) -> Array:
        return np.r_[u[self._own].ravel(), [log_period] * (self._is_free and self.comm.rank == 0)]

    def unpacked(self, x: Array) -> tuple[Array, float]:
        """The inverse of `vector`."""
        return self.jacobian.instants.gather(self._fields(x)), self._sum(x[self._size :])

    def orbit(self, x: Array) -> Orbit:
        u, log_period = self.unpacked(x)
        return Orbit(u, math.exp(log_period) if self._is_free else self.jacobian.period)

    def close(self) -> None:
        self._free_factors()
        destroy_solvers(self)

    def move_to(self, parameter: float) -> None:
        if parameter != self.level.parameters[self._name]:
            self.level = self.jacobian.level = self.level.at(self._name, parameter)
            self.jacobian.slices = self.level.jacobians(self.jacobian.instants.count)

    def metric(self, u: Array, parameter: float) -> tuple[Array, float]:
        return np.r_[self._weights, np.ones(len(u) - self._size)], self._span**-2

    def admits(self, u: Array) -> bool:
        moments = self._moments or [self.level] * self.jacobian.instants.count
        faults = [fault(level, x) for level, x in zip(moments, self._fields(u), strict=True)]
        return not total(self._layout.time, float(any(faults)))

    def residual(self, u: Array, out: Array) -> None:
        jacobian, fields = self.jacobian, self._fields(u)
        if self._is_free:
            jacobian.period = float(np.exp(self._sum(u[self._size :])))
            out[self._size :] = self._sum(self._normal * fields.ravel()) - self._phase
        self.level.residual(fields, self._fields(out), jacobian.slices, moments=self._moments)
        self._rates = jacobian.rates(fields).ravel()
        out[: self._size] += self._rates

    def prepare(self, u: Array) -> None:
        self._is_fresh = self._inverse is None or self._is_stale or self.pseudo_rate > 0
        if self._is_fresh:
            self._free_factors()
            shift = self._is_free * REGULARISATION / self.jacobian.period * self.level.signs + self.pseudo_rate
            self._inverse, self._is_stale = self.jacobian.inverse(np.diag(shift)), self.pseudo_rate > 0
        assert self._inverse is not None
        self._response = self._inverse.solve(-self._rates) if self._is_free else None

    def multiply(self, z: Array, out: Array) -> None:
        self.jacobian.apply(self._fields(z), self._fields(out))
        if self.pseudo_rate:
            self._fields(out)[:] += self.pseudo_rate * (self.level.mass @ self._fields(z))
        if self._is_free:
            out[: self._size] -= self._sum(z[self._size :]) * self._rates
            out[self._size :] = self._sum(self._normal * z[: self._size])

    def precondition(self, r: Array, out: Array) -> None:
        assert self._inverse is not None
        out[: self._size] = self._inverse.solve(r[: self._size])
        if self._response is not None:
            excess = self._sum(self._normal * out[: self._size]) - self._sum(r[self._size :])
            out[self._size :] = change = np.divide(excess, self._sum(self._normal * self._response))
            out[: self._size] -= change * self._response

    def limit_step(self, u: Array, step: Array) -> bool:
        sizes = STEP_ALLOWANCE + abs(u) * (np.arange(len(u)) < self._size)
        length, rate = largest(self.comm, abs(step) / sizes) / LONGEST_STEP, self.pseudo_rate
        step /= max(length, 1)
        self.pseudo_rate = rate * min(max(length, 1 / LENGTHENING), LENGTHENING) * (rate > LAST_RATE * self.level.rho)
        return length <= 1 and rate == 0

    def count_work(self, newton_steps: int, krylov_iterations: int | None) -> None:
        self._is_stale |= (krylov_iterations or 0) > STALE_ITERATIONS

    def strengthen_preconditioner(self) -> bool:
        self._is_stale = True
        return not self._is_fresh

    def invalidate_preconditioner(self) -> None:
        self._is_stale = True

    def _fields(self, x: Array) -> Array:
        return x[: self._size].reshape(self.jacobian.shape)

    def _sum(self, terms: Array) -> float:
        return float(total(self.comm, terms.sum()))

    def _free_factors(self) -> None:
        if self._inverse is not None:
            self._inverse.close()
        self._inverse = None


def solve_orbit(level: SemiDiscreteSystem, layout: Layout, guess: Orbit, pseudo_rate: float = 0.0) -> Orbit | None:
    """Newton's method, which begins with steps in pseudo-time if their rate is given; None if it fails. Collective."""
    problem = CycleProblem(level, layout, guess)
    problem.pseudo_rate = pseudo_rate
    steps = PSEUDO_STEPS if pseudo_rate else PLAIN_STEPS
    attempt = newton(problem, problem.vector(guess.u, math.log(guess.period)), TOLERANCE, steps)
    orbit = problem.orbit(attempt.u) if attempt and problem.admits(attempt.u) else None
    problem.close()
    return orbit if orbit and (level.forcing or orbit.harmonics(level)[1] > VANISHED) else None


def truncation(level: SemiDiscreteSystem, orbit: Orbit) -> float:
    """The size of its last two harmonics, since a symmetry may make every other one vanish."""
    return float(orbit.harmonics(level)[-2:].max())


def more_instants(orbit: Orbit) -> int | None:
    return next((count for count in INSTANTS if count > len(orbit.u)), None)
