"""The steady equations F(u) = 0 as a Newton problem: plain, deflated, or with pseudo-transient continuation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from vegfire.arrays import TINY, Array, Cache
from vegfire.discrete.faults import fault, imbalance
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.shifts import shift_modes
from vegfire.nonlinear.arclength import ParametrisedProblem
from vegfire.nonlinear.hardening import hardened
from vegfire.nonlinear.newton import Attempt, Status, destroy_solvers, newton
from vegfire.parallel import largest, total
from vegfire.problem.flat import EXTINCT
from vegfire.spacetime.implicit_step import ImplicitStep

#: The error left in the scaled unknowns, with a sparse LU and with multigrid, whose last digits are dear.
TOLERANCE, MULTIGRID_TOLERANCE = 1e-9, 1e-7
#: The most steps of a plain, a deflated and a pseudo-transient solve.
PLAIN_STEPS, DEFLATED_STEPS, PSEUDO_STEPS = 50, 40, 70
#: The share of an equation's terms that a root may leave over. Most leave only rounding errors, but the mesh pulls at
#: a pattern that is held in place on a periodic box; a false root leaves a share near 1.
IMBALANCE = 1e-3
#: The longest Newton step, relative to an unknown's size at that node.
LONGEST_STEP = 0.4
#: That size includes this share of its scale.
STEP_ALLOWANCE = 0.5
#: One step takes a state at most this share of the way to its bound.
TOWARDS_BOUND = 0.9
#: How far under its bound the mesh may take a state, relative to the state's peak, where it has all but died out.
UNDERSHOOT = 2e-3
#: In the arclength, an unknown counts as at least this share of its scale, and the parameter as this share of its
#: range.
LEAST_SIZE = 0.05
#: How far from a known state deflation is felt, in scaled units.
DEFLATION_RADIUS = 0.3
#: A deflated step counts as Newton's own, and so can end the solve, if it is within this share of the plain one.
UNDEFLATED = 0.1
#: In a deflated solve the pseudo-time rate shrinks by this factor at each step, and ends under this share of rho.
SETTLING_FACTOR, SETTLED_RATE = 0.3, 0.1
#: In pseudo-transient continuation the rate is multiplied by this times the step's share of the longest, within these
#: limits; and it ends under this share of rho.
RATE_GAIN, RATE_FACTORS, LAST_RATE = 1.2, (0.35, 2), 1e-3


class SteadyProblem(ParametrisedProblem):
    """`name` is the parameter for continuation, and `span` the width of its range. Given the level `search`, a large
    mesh is solved by multigrid.

    On a periodic box a pattern can slide, so its Jacobian is singular. Steps then obey the phase condition, that they
    be orthogonal to the shifts, and each shift adds an unknown drift to the equations, which is zero at a steady state.
    """

    prefix, rtol = "steady_", 1e-3

    def __init__(
        self, level: SemiDiscreteSystem, search: SemiDiscreteSystem | None = None, name: str = "", span: float = 1.0
    ) -> None:
        self.level, self.comm, self.name, self._span = level, level.comm, name, span
        self._inverse, self._jacobian = ImplicitStep(level, search), level.jacobians()
        self.has_dear_iterations = not self._inverse.exact
        #: The inverse length of an implicit step in pseudo-time; 0 for Newton's method.
        self.pseudo_rate = 0.0
        self._phase: tuple[Array, Array] | None = None

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self._inverse.exact

    @property
    def solvers(self) -> Cache:
        return self.level.space.cache.built(SteadyProblem, Cache)

    def close(self) -> None:
        """Frees the factors, or multigrid and its Krylov vectors. Collective."""
        self._inverse.close()
        if not self.exact:
            destroy_solvers(self)

    def move_to(self, parameter: float) -> None:
        if parameter != self.level.parameters[self.name]:
            self.level = self.level.at(self.name, parameter)
            self._jacobian = self.level.jacobians()

    def metric(self, u: Array, parameter: float) -> tuple[Array, float]:
        """Changes count relative to present sizes, since a branch may span decades."""
        sizes, unit = self.level.space.mean(u**2) + LEAST_SIZE**2, parameter_size(parameter, self._span)
        return self.level.space.weights[:, None] / sizes, 1 / unit**2

    def admits(self, u: Array) -> bool:
        travels = self._phase is not None and not imbalance(self.level, u) <= IMBALANCE
        return fault(self.level, u) is None and not travels

    def residual(self, u: Array, out: Array) -> None:
        self.level.residual(u.reshape(self.level.shape), out.reshape(self.level.shape), self._jacobian)

    def prepare(self, u: Array) -> None:
        self._inverse.update(self._jacobian, self.pseudo_rate)
        level, self._phase = self.level, None
        if not self.pseudo_rate and len(shifts := shift_modes(level, u.reshape(level.shape))):
            normals = (shifts * level.space.weights[:, None]).reshape(len(shifts), -1)
            responses = np.empty(normals.shape)
            for shift, response in zip(shifts, responses, strict=True):
                self._inverse.precondition(level.mass @ (level.signs * shift), response)
            overlaps = total(self.comm, responses @ normals.T)
            if np.isfinite(overlaps).all() and np.linalg.det(overlaps):
                self._phase = normals, np.linalg.solve(overlaps, responses)

    def multiply(self, z: Array, out: Array) -> None:
        self._inverse.multiply(z, out)

    def precondition(self, r: Array, out: Array) -> None:
        self._inverse.precondition(r, out)
        if self._phase is not None:
            normals, responses = self._phase
            out -= total(self.comm, normals @ out) @ responses

    def strengthen_preconditioner(self) -> bool:
        return self._inverse.strengthen()

    def relative_length(self, u: Array, step: Array) -> float:
        """That of a step, as a share of the longest allowed."""
        return largest(self.comm, abs(step) / (STEP_ALLOWANCE + abs(u))) / LONGEST_STEP

    def limit_step(self, u: Array, step: Array) -> bool:
        """Shortens a long step; then, node by node, keeps each state short of its bound."""
        level, length = self.level, self.relative_length(u, step)
        if length > 1:
            step /= length
        above = u.reshape(level.shape)[:, : level.states] - level.reaction.lower
        fall = step.reshape(level.shape)[:, : level.states]
        room = above - (1 - TOWARDS_BOUND) * np.maximum(above, 0) + UNDERSHOOT * level.space.maximum(above)
        room += EXTINCT * level.extinct(u.reshape(level.shape))
        is_held = largest(self.comm, fall - room) > 0
        np.minimum(fall, room, out=fall)
        return length <= 1 and not is_held


def parameter_size(value: float, span: float) -> float:
    """What a change of the parameter is measured against, in a range of the width `span`."""
    return min(abs(value) + LEAST_SIZE * span, span)


class _Deflated(SteadyProblem):
    """Newton's method on F times the product of 1 + radius^2 / |u - root|^2 (Farrell, Birkisson and Funke, 2015).

    Its step is a multiple of the plain one, so deflation costs no solve. The first few steps are implicit steps in
    pseudo-time, which settle the fast unknowns of a rough guess.
    """

    def __init__(self, level: SemiDiscreteSystem, roots: Sequence[Array]) -> None:
        super().__init__(level)
        self._roots = np.reshape(roots, (len(roots), *level.shape))

    def limit_step(self, u: Array, step: Array) -> bool:
        away = u.reshape(self.level.shape) - self._roots
        weighted = away * self.level.space.weights[:, None]
        products = np.einsum("kni,kni->k", away, weighted), weighted.reshape(len(away), u.size) @ step
        squares, overlaps = total(self.comm, np.array(products))
        factor = 1 - np.sum(2 * overlaps / (squares * (1 + squares / DEFLATION_RADIUS**2) + TINY))
        step /= factor
        rate = self.pseudo_rate
        self.pseudo_rate = SETTLING_FACTOR * rate if rate > SETTLED_RATE * self.level.rho else 0.0
        return super().limit_step(u, step) and abs(factor - 1) < UNDEFLATED and rate == 0


class _PseudoTransient(SteadyProblem):
    """Implicit steps with the costates run backward in time, lengthening until they are Newton's.

    States of defect 0 tend to attract this flow, so it finds them from much rougher guesses than Newton's method does.
    """

    def limit_step(self, u: Array, step: Array) -> bool:
        rate = self.pseudo_rate
        self.pseudo_rate *= float(np.clip(RATE_GAIN * self.relative_length(u, step), *RATE_FACTORS))
        if self.pseudo_rate < LAST_RATE * self.level.rho:
            self.pseudo_rate = 0.0
        return super().limit_step(u, step) and rate == 0


def solve_steady(
    level: SemiDiscreteSystem, guess: Array, search: SemiDiscreteSystem | None = None, max_steps: int = PLAIN_STEPS
) -> Attempt:
    """Newton's method. No state may die out, unless it has in the guess."""
    return hardened(level, guess, lambda softened, u: _solve(SteadyProblem(softened, search), u, 0.0, max_steps))


def deflate(level: SemiDiscreteSystem, guess: Array, roots: Sequence[Array], rate: float) -> Attempt:
    """Newton's method, kept away from known `roots`. `rate` is the model's rate of reaction."""
    return _solve(_Deflated(level, roots), guess, rate, DEFLATED_STEPS)


def relax(level: SemiDiscreteSystem, guess: Array, rate: float) -> Attempt:
    """Pseudo-transient continuation, from a first step of the length 1 / rate."""
    softer = level.for_searching()
    attempt = _solve(_PseudoTransient(softer), guess, rate, PSEUDO_STEPS)
    return solve_steady(level, attempt.u) if attempt and softer is not level else attempt


def _solve(problem: SteadyProblem, guess: Array, pseudo_rate: float, max_steps: int) -> Attempt:
    problem.pseudo_rate = pseudo_rate
    attempt = newton(problem, guess, TOLERANCE if problem.exact else MULTIGRID_TOLERANCE, max_steps)
    problem.close()
    if not attempt:
        return attempt
    cause = fault(problem.level, attempt.u, may_die_out=problem.level.extinct(guess))
    # Multigrid starts from a true root of the search level. On a very fine mesh, diffusion magnifies the small error
    # that it leaves into a large residual, which then says nothing.
    if cause is None and problem.exact and not imbalance(problem.level, attempt.u) <= IMBALANCE:
        cause = "Newton's method came to rest at no root"
    dead = np.flatnonzero(problem.level.extinct(attempt.u))
    attempt.u[:, dead] = problem.level.reaction.lower[dead]
    return attempt if cause is None else replace(attempt, status=Status.REJECTED, cause=cause)
