"""The equations of a fold, a branch point or a Hopf point, for following it in a second parameter.

To F(u) = 0 they add that the critical operator, dF/du + i omega signs mass, is singular. Its test function comes from
a bordered solve (Govaerts, Numerical Methods for Bifurcations of Dynamical Equilibria, 2000). A flat state lives on one
node, and the operator then has the diffusion of one wave.

Two things need a further equation each, and so a further unknown: the size of a force, which is zero at a steady state.
A pattern on a periodic box is kept from sliding. And at a branch point the first parameter must not push along the left
null vectors (Moore, 1980); there the force also takes up the little by which a mesh breaks a hidden symmetry.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from vegfire.arrays import Array, Complex
from vegfire.discrete.faults import fault, imbalance
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.shifts import shift_modes
from vegfire.errors import InputError
from vegfire.linear.factorisation import PIVOT_THRESHOLD
from vegfire.nonlinear.arclength import DIFFERENCE_STEP, ParametrisedProblem
from vegfire.steady.branches import Kind, ParameterRange
from vegfire.steady.problem import IMBALANCE, LEAST_SIZE

#: In the arclength, relative changes of the state and the frequency weigh this much beside those of the parameters.
STATE_WEIGHT = 0.1
#: The force on a flat state may be this share of its equation's terms. No mesh excuses more.
FLAT_IMBALANCE = 1e-7
#: The share of its range over which the first parameter is differenced twice, where rounding would swamp less.
PUSH_STEP = 1e-4
#: The first null vectors take so many inverse iterations, with a shift of this share of rho.
INVERSE_ITERATIONS, NUDGE = 3, 1e-9


@dataclass(frozen=True)
class Singularity:
    """What is followed. `square` is the squared wave number at a flat state, and None at any other."""

    kind: Kind
    multiplicity: int
    frequency: float
    square: float | None


class SingularProblem(ParametrisedProblem):
    """Its unknowns are u, the sizes of the forces, the frequency of a Hopf point relative to its first one, and the
    `first` parameter over the width of its range. Its own parameter is the `second`. One rank holds the `level` whole,
    with the parameters at which u has the singularity."""

    prefix, exact = "singular_", True
    #: A column for the shape of each force, those against shifts first; and for the normal of each shift.
    _forces: Array
    _normals: Array

    def __init__(
        self,
        level: SemiDiscreteSystem,
        u: Array,
        singularity: Singularity,
        first: ParameterRange,
        second: ParameterRange,
    ) -> None:
        self.comm, self.singularity, self.first, self.second = level.comm, singularity, first, second
        self._level, self._size, self._is_hopf = level, u.size, singularity.kind is Kind.HOPF
        self._inertia = sp.diags_array(np.tile(level.signs, len(u)).astype(float)) @ level.mass.rows(u.shape[1])
        self._was_extinct, self._shifts = level.extinct(u), len(shift_modes(level, u))
        # The equations of a flat state do not feel the waves that branch from it.
        self._branching = singularity.multiplicity * (singularity.kind is Kind.BRANCH and not singularity.square)
        forces = [0] * (self._shifts + self._branching)
        #: The unknowns at the point from which it was made.
        self.start = np.r_[u.ravel(), forces, [1] * self._is_hopf, level.parameters[first.name] / first.span]
        self._pin_shifts(u)
        self._left, self._right = self._first_null_vectors()
        self.rebase(self.start, level.parameters[second.name])

    def state(self, x: Array) -> Array:
        return x[: self._size].reshape(self._level.shape)

    def first_parameter(self, x: Array) -> float:
        return float(x[-1] * self.first.span)

    def relative_frequency(self, x: Array) -> float:
        return float(x[-2]) if self._is_hopf else 1.0

    def level_at(self, x: Array) -> SemiDiscreteSystem:
        return self._level.at(self.first.name, self.first_parameter(x))

    def rebase(self, x: Array, parameter: float) -> None:
        """Takes the borders and the forces from this point, for the steps after it."""
        self.move_to(parameter)
        self._pin_shifts(self.state(x))
        self._left, self._right = (np.linalg.qr(y)[0] for y in self._solved(self._operator(x))[:2])
        left, right = self._left[: self._size], self._right[: self._size]
        overlaps = left.conj().T @ (self._inertia @ right)
        self._mixture = overlaps.conj().T / (np.linalg.norm(overlaps) or 1)
        self._forces = np.c_[self._forces, left[:, : self._branching].real]
        self._x = np.full(len(x), np.nan)

    def move_to(self, parameter: float) -> None:
        if parameter != self._level.parameters[self.second.name]:
            self._level = self._level.at(self.second.name, parameter)

    def metric(self, u: Array, parameter: float) -> tuple[Array, float]:
        space = self._level.space
        states = STATE_WEIGHT**2 * space.weights[:, None] / (space.mean(self.state(u) ** 2) + LEAST_SIZE**2)
        frequency = [STATE_WEIGHT**2 / max(self.relative_frequency(u), 1) ** 2] * self._is_hopf
        return np.r_[states.ravel(), [0] * self._forces.shape[1], frequency, 1], self.second.span**-2

    def admits(self, u: Array) -> bool:
        level, state = self.level_at(u), self.state(u)
        if self.relative_frequency(u) <= 0 or fault(level, state, self._was_extinct) or level.softening.binds(state):
            return False
        return imbalance(level, state) <= (IMBALANCE if self.singularity.square is None else FLAT_IMBALANCE)

    def residual(self, u: Array, out: Array) -> None:
        """The test functions are stationary in their vectors, so the same ones serve a slightly other parameter."""
        try:
            self._critical, push = self._operator(u), self._push(u) if self._branching else None
            if not np.array_equal(u, self._x):
                self._x, (left, right, self._response) = u.copy(), self._solved(self._critical, push)
                self._vectors = left.conj(), right @ self._mixture
        except (InputError, RuntimeError):  # a parameter that the model cannot take, or a singular matrix
            out[:] = np.nan
            return
        forced = self._steady(u) + self._forces @ u[self._size :][: self._forces.shape[1]]
        phases = self._normals.T @ (u[: self._size] - self._origin)
        out[:] = np.r_[forced, phases, self._tests(self._critical, push)]

    def prepare(self, u: Array) -> None:
        n, moved = self._size, _moved(u, DIFFERENCE_STEP)
        jacobian, (left, right) = self._jacobian(self.level_at(u), self.state(u)), (x[:n] for x in self._vectors)
        gradient = sum(self._bent(u, jacobian, y).T @ x for x, y in zip(left.T, right.T, strict=True))
        by_frequency = [1j * self.singularity.frequency * np.sum(left * (self._inertia @ right))] * self._is_hopf
        rows = self._real(np.r_[gradient, [0] * self._forces.shape[1], by_frequency, 0])
        change = (self._operator(moved) - self._critical) / DIFFERENCE_STEP
        bend = None
        if self._branching:
            along = sp.csr_array(change)[:n, :n] - self._bent(u, jacobian, self._response[:n])
            rows = np.r_[rows, np.c_[(along.T @ left).T, np.zeros((self._branching, len(u) - n))]]
            bend = (self._push(_moved(u, PUSH_STEP)) - self._push(u)) / PUSH_STEP
        rows[:, -1] = self._tests(change, bend)
        slope = (self._steady(moved) - self._steady(u)) / DIFFERENCE_STEP
        columns = np.c_[self._forces, np.zeros((n, int(self._is_hopf))), slope]
        rows = np.r_[np.c_[self._normals.T, np.zeros((self._shifts, len(u) - n))], rows]
        try:
            self._inverse: Any = _factors(sp.vstack([sp.hstack([jacobian, sp.csr_array(columns)]), sp.csr_array(rows)]))
        except RuntimeError:
            self._inverse = None

    def precondition(self, r: Array, out: Array) -> None:
        out[:] = np.nan if self._inverse is None else self._inverse.solve(np.array(r))

    def _real(self, test: Any) -> Array:
        return np.array([test.real, test.imag] if self._is_hopf else [test.real])

    def _tests(self, operator: Any, push: Array | None) -> Array:
        """They are linear in the critical operator and the `_push`."""
        left, right = self._vectors
        singular = self._real(np.sum(left * (operator @ right)))
        return singular if push is None else np.r_[singular, (push - operator @ self._response) @ left]

    def _push(self, x: Array) -> Array:
        """The derivative of the equations in the first parameter."""
        ahead, behind = (self._steady(_moved(x, step)) for step in (PUSH_STEP, -PUSH_STEP))
        return np.r_[(ahead - behind) / (2 * PUSH_STEP), [0] * self._shifts]

    def _steady(self, x: Array) -> Array:
        return self.level_at(x).residual(self.state(x), np.empty(self._level.shape)).ravel()

    def _jacobian(self, level: SemiDiscreteSystem, u: Array) -> sp.csr_array:
        return level.linearised(np.ascontiguousarray(u)).rows()

    def _bent(self, x: Array, jacobian: sp.csr_array, direction: Complex) -> Any:
        """The derivative of dF/du in this direction."""
        level, u, change = self.level_at(x), self.state(x), 0 * jacobian
        for unit, part in ((1, direction.real), (1j, direction.imag)):
            if part.any():
                step = DIFFERENCE_STEP / abs(part).max()
                change = change + unit / step * (self._jacobian(level, u + step * part.reshape(u.shape)) - jacobian)
        return change

    def _operator(self, x: Array, nudge: float = 0.0) -> Any:
        """The critical one, with the shifts pinned."""
        level, square = self.level_at(x), self.singularity.square
        rate = nudge + (1j * self.singularity.frequency * self.relative_frequency(x) if self._is_hopf else 0)
        operator = self._jacobian(level, self.state(x))
        operator = operator + rate * self._inertia if rate else operator
        if square:
            operator = operator + sp.diags_array(square * np.resize(level.reaction.diffusion()[0], self._size))
        return _bordered(operator, self._forces[:, : self._shifts], self._normals)

    def _pin_shifts(self, u: Array) -> None:
        shifts, found = np.zeros((self._shifts, *u.shape)), shift_modes(self._level, u)[: self._shifts]
        shifts[: len(found)] = found
        self._origin, self._forces = u.ravel().copy(), self._inertia @ shifts.reshape(self._shifts, u.size).T
        self._normals = (shifts * self._level.space.weights[:, None]).reshape(self._shifts, u.size).T

    def _first_null_vectors(self) -> tuple[Any, Any]:
        inverse = _factors(self._operator(self.start, NUDGE * self._level.rho))
        right: Any = np.random.default_rng(0).normal(size=(inverse.shape[0], self.singularity.multiplicity))
        for _ in range(INVERSE_ITERATIONS):
            left = np.linalg.qr(inverse.solve(right, "H"))[0]
            right = np.linalg.qr(inverse.solve(left))[0]
        return left, right

    def _solved(self, operator: Any, push: Array | None = None) -> tuple[Any, Any, Any]:
        """Its left and its right null vectors, if it is singular; and its response to a push."""
        inverse, (n, count) = _factors(_bordered(operator, self._left, self._right.conj())), self._left.shape
        units = np.r_[np.zeros((n, count)), np.eye(count)]
        response = None if push is None else inverse.solve(np.r_[push, np.zeros(count)])[:n]
        return inverse.solve(units, "H")[:n], inverse.solve(units)[:n], response


def _moved(x: Array, step: float) -> Array:
    """With so much added to the first parameter."""
    return np.r_[x[:-1], x[-1] + step]


def _bordered(matrix: Any, columns: Any, rows: Any) -> Any:
    """`rows` are given as columns too."""
    if not columns.size:
        return matrix
    return sp.block_array([[matrix, sp.csr_array(columns)], [sp.csr_array(rows.T), None]], format="csr")


def _factors(matrix: Any) -> Any:
    """Raises RuntimeError if it is singular."""
    if not np.isfinite((matrix := sp.csc_array(matrix)).data).all():
        raise RuntimeError("the matrix is not finite")
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=PIVOT_THRESHOLD)
