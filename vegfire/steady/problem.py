"""The steady equations as a Newton problem, with deflation and with relaxation in pseudo-time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.nodes import Array
from vegfire.discrete.shifts import shift_modes
from vegfire.linear.steady import SteadySolver
from vegfire.nonlinear.arclength import Family
from vegfire.nonlinear.newton import Attempt, newton
from vegfire.ranks import largest, total

TOLERANCE = 1e-9
#: The share of an equation's terms that a root may leave over. Most leave only rounding errors, but the mesh pulls at
#: a pattern that is held in place on a periodic box; a false root leaves a share near 1.
IMBALANCE = 1e-3
#: The longest Newton step, relative to half an unknown's scale plus its size at that node.
LONGEST_STEP = 0.4
#: How far under its bound the mesh may take a state, relative to the state's peak, where it has all but died out.
UNDERSHOOT = 2e-3
#: How far from a known state deflation is felt, in scaled units.
DEFLATED = 0.3


class SteadyProblem(Family):
    """`name` is the parameter for continuation, and `span` the width of its range.

    On a periodic box a pattern can slide, so its Jacobian is singular. Steps then obey the phase condition, that they
    be orthogonal to the shifts, and each shift adds an unknown drift to the equations, which is zero at a steady state.
    """

    rtol = 1e-3

    def __init__(
        self, mesh: Discretisation, base: Discretisation | None = None, name: str = "", span: float = 1.0
    ) -> None:
        self.mesh, self.comm, self.name, self._span = mesh, mesh.comm, name, span
        self._solver = SteadySolver(mesh, base)
        self._rates, self._blocks = np.empty(mesh.shape), np.empty((*mesh.shape, mesh.shape[1]))
        self.pseudo_rate = 0.0
        self._phase: tuple[Array, Array] | None = None

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self._solver.exact

    def move_to(self, parameter: float) -> None:
        if parameter != self.mesh.parameters[self.name]:
            self.mesh = self.mesh.at(self.name, parameter)

    def metric(self, u: Array, parameter: float) -> tuple[Array, float]:
        """Changes count relative to present sizes, since a branch may span decades."""
        sizes = self.mesh.space.mean(u**2) + 0.05**2
        return self.mesh.space.weights[:, None] / sizes, 1 / min(abs(parameter) + 0.05 * self._span, self._span) ** 2

    def admits(self, u: Array) -> bool:
        travels = self._phase is not None and not self.mesh.imbalance(u) <= IMBALANCE
        return self.mesh.fault(u) is None and not travels

    def residual(self, u: Array, out: Array) -> None:
        u, out = u.reshape(self.mesh.shape), out.reshape(self.mesh.shape)
        self.mesh.reaction.linearise(u, self._rates, self._blocks)
        self.mesh.diffusion.matrix.apply(u, out)
        out -= self.mesh.diffusion.weigh(self._rates)

    def prepare(self, u: Array) -> None:
        self._solver.update(self.mesh, self._blocks, self.pseudo_rate)
        mesh, self._phase = self.mesh, None
        if not self.pseudo_rate and len(shifts := shift_modes(mesh, u.reshape(mesh.shape))):
            normals = (shifts * mesh.space.weights[:, None]).reshape(len(shifts), -1)
            responses = np.empty(normals.shape)
            for shift, response in zip(shifts, responses, strict=True):
                self._solver.precondition(mesh.diffusion.weigh(mesh.reaction.signs * shift), response)
            overlaps = total(self.comm, responses @ normals.T)
            if np.isfinite(overlaps).all() and np.linalg.det(overlaps):
                self._phase = normals, np.linalg.solve(overlaps, responses)

    def multiply(self, z: Array, out: Array) -> None:
        self._solver.multiply(z, out)

    def precondition(self, r: Array, out: Array) -> None:
        self._solver.precondition(r, out)
        if self._phase is not None:
            normals, responses = self._phase
            out -= total(self.comm, normals @ out) @ responses

    def recover(self) -> bool:
        return self._solver.strengthen()

    def reach(self, u: Array, step: Array) -> float:
        return largest(self.comm, abs(step) / (0.5 + abs(u))) / LONGEST_STEP

    def limit(self, u: Array, step: Array) -> bool:
        """Shortens a long step; then, node by node, lets a state go only nine tenths of the way to its bound."""
        reach = self.reach(u, step)
        if reach > 1:
            step /= reach
        s, lower = self.mesh.states, self.mesh.reaction.lower
        above, fall = u.reshape(self.mesh.shape)[:, :s] - lower, step.reshape(self.mesh.shape)[:, :s]
        slack = UNDERSHOOT * np.array([largest(self.comm, column) for column in above.T])
        room = above - 0.1 * np.maximum(above, 0) + slack
        held = largest(self.comm, fall - room) > 0
        np.minimum(fall, room, out=fall)
        return reach <= 1 and not held


class _Deflated(SteadyProblem):
    """Newton's method on F times the product of 1 + DEFLATED^2 / |u - root|^2 (Farrell, Birkisson and Funke, 2015).

    Its step is a multiple of the plain one, so deflation costs no solve. The first few steps are implicit steps in
    pseudo-time, which settle the fast unknowns of a rough guess.
    """

    def __init__(self, mesh: Discretisation, roots: Sequence[Array]) -> None:
        super().__init__(mesh)
        self._roots = np.reshape(roots, (-1, *mesh.shape))

    def limit(self, u: Array, step: Array) -> bool:
        away = u.reshape(self.mesh.shape) - self._roots
        weighted = away * self.mesh.space.weights[:, None]
        squares = np.einsum("kni,kni->k", away, weighted) + 1e-30
        factor = 1 - np.sum(2 * (weighted.reshape(len(away), u.size) @ step) / (squares * (1 + squares / DEFLATED**2)))
        step /= factor
        rate, self.pseudo_rate = self.pseudo_rate, 0.3 * self.pseudo_rate * (self.pseudo_rate > 0.1 * self.mesh.rho)
        return super().limit(u, step) and abs(factor - 1) < 0.1 and rate == 0


class _Relaxed(SteadyProblem):
    """Implicit steps with the costates run backward in time, lengthening until they are Newton's.

    States of defect 0 tend to attract this flow, so it finds them from much rougher guesses than Newton's method does.
    """

    def limit(self, u: Array, step: Array) -> bool:
        rate, reach = self.pseudo_rate, self.reach(u, step)
        self.pseudo_rate *= float(np.clip(1.2 * reach, 0.35, 2))
        if self.pseudo_rate < 1e-3 * self.mesh.rho:
            self.pseudo_rate = 0.0
        return super().limit(u, step) and rate == 0


def polish(mesh: Discretisation, guess: Array, base: Discretisation | None = None, max_steps: int = 50) -> Attempt:
    problem = SteadyProblem(mesh, base)
    return _checked(mesh, newton(problem, guess, TOLERANCE if problem.exact else 100 * TOLERANCE, max_steps))


def deflate(mesh: Discretisation, guess: Array, roots: Sequence[Array], rate: float) -> Attempt:
    problem = _Deflated(mesh, roots)
    problem.pseudo_rate = rate
    return _checked(mesh, newton(problem, guess, TOLERANCE, 40))


def relax(mesh: Discretisation, guess: Array, rate: float) -> Attempt:
    problem = _Relaxed(mesh)
    problem.pseudo_rate = rate
    return _checked(mesh, newton(problem, guess, TOLERANCE, 70))


def _checked(mesh: Discretisation, attempt: Attempt) -> Attempt:
    attempt.failure = attempt.failure or mesh.fault(attempt.u) or ""
    if attempt and not mesh.imbalance(attempt.u) <= IMBALANCE:
        attempt.failure = "Newton's method came to rest at no root"
    return attempt
