"""The equations of a fold, a branch point or a Hopf point, for following it in a second parameter.

To F(u) = 0 they add that the critical operator, dF/du + i omega signs mass, is singular. Its test function comes from
a bordered solve (Govaerts, Numerical Methods for Bifurcations of Dynamical Equilibria, 2000). A flat state lives on one
node, and the operator then has the diffusion of one wave.

Where dF/du is singular along the whole curve in a way that F = 0 cannot bear, u is pinned, and a force of unknown size
holds it there, which is zero at a steady state. That is so for the shifts along a periodic box; and at a branch point,
where the pin keeps u in the subspace, of symmetric states say, from which the other branch leaves.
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
#: The force that pins a flat state may be this share of its equation's terms. No mesh excuses more.
FLAT_IMBALANCE = 1e-7
#: The first null vectors take so many inverse iterations, with a shift of this share of rho.
INVERSE_ITERATIONS, NUDGE = 3, 1e-9


@dataclass(frozen=True)
class Singularity:
    """What is followed. `square` is the squared wave number at a flat state, and None at any other."""

    kind: Kind
    multiplicity: int
    frequency: float
    square: float | None

    @property
    def is_pinned(self) -> bool:
        return self.kind is Kind.BRANCH and not self.square


class SingularProblem(ParametrisedProblem):
    """Its unknowns are u, the forces at the pins, the frequency of a Hopf point relative to its first one, and the
    `first` parameter over the width of its range. Its own parameter is the `second`. One rank holds the `level` whole,
    with the parameters at which u has the singularity."""

    prefix, exact = "singular_", True
    #: For each pin, a column: the shape of its force, and the normal to which changes of u are held.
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
        self._pins = self._shifts + singularity.multiplicity * singularity.is_pinned
        #: The unknowns at the point from which it was made.
        self.start = np.r_[u.ravel(), [0] * self._pins, [1] * self._is_hopf, level.parameters[first.name] / first.span]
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
        """Takes the borders and the pins from this point, for the steps after it."""
        self.move_to(parameter)
        self._pin_shifts(self.state(x))
        self._left, self._right = (np.linalg.qr(y)[0] for y in self._null_vectors(self._operator(x)))
        left, right = self._left[: self._size], self._right[: self._size]
        overlaps = left.conj().T @ (self._inertia @ right)
        self._mixture = overlaps.conj().T / (np.linalg.norm(overlaps) or 1)
        if self.singularity.is_pinned:
            self._forces, self._normals = np.c_[self._forces, left], np.c_[self._normals, self._inertia.T @ left]
        self._x = np.full(len(x), np.nan)

    def move_to(self, parameter: float) -> None:
        if parameter != self._level.parameters[self.second.name]:
            self._level = self._level.at(self.second.name, parameter)

    def metric(self, u: Array, parameter: float) -> tuple[Array, float]:
        space = self._level.space
        states = STATE_WEIGHT**2 * space.weights[:, None] / (space.mean(self.state(u) ** 2) + LEAST_SIZE**2)
        frequency = [STATE_WEIGHT**2 / max(self.relative_frequency(u), 1) ** 2] * self._is_hopf
        return np.r_[states.ravel(), [0] * self._pins, frequency, 1], self.second.span**-2

    def admits(self, u: Array) -> bool:
        level, state = self.level_at(u), self.state(u)
        if self.relative_frequency(u) <= 0 or fault(level, state, self._was_extinct) or level.softening.binds(state):
            return False
        return imbalance(level, state) <= (IMBALANCE if self.singularity.square is None else FLAT_IMBALANCE)

    def residual(self, u: Array, out: Array) -> None:
        """The test function is stationary in the null vectors, so the same ones serve a slightly other parameter."""
        try:
            self._critical, state = self._operator(u), u[: self._size]
            if not np.array_equal(u, self._x):
                self._x, (left, right) = u.copy(), self._null_vectors(self._critical)
                self._vectors = left.conj(), right @ self._mixture
        except (InputError, RuntimeError):  # a parameter that the model cannot take, or a singular matrix
            out[:] = np.nan
            return
        forced = self._steady(u) + self._forces @ u[self._size :][: self._pins]
        out[:] = np.r_[forced, self._normals.T @ (state - self._origin), self._real(self._test(self._critical))]

    def prepare(self, u: Array) -> None:
        n, moved = self._size, u + DIFFERENCE_STEP * (np.arange(len(u)) == len(u) - 1)
        jacobian, (left, right) = self._jacobian(self.level_at(u), self.state(u)), (x[:n] for x in self._vectors)
        by_state = sum(self._bent(u, jacobian, y).T @ x for x, y in zip(left.T, right.T, strict=True))
        by_frequency = [1j * self.singularity.frequency * np.sum(left * (self._inertia @ right))] * self._is_hopf
        by_first = (self._test(self._operator(moved)) - self._test(self._critical)) / DIFFERENCE_STEP
        slope = (self._steady(moved) - self._steady(u)) / DIFFERENCE_STEP
        columns = np.c_[self._forces, np.zeros((n, int(self._is_hopf))), slope]
        pins = np.c_[self._normals.T, np.zeros((self._pins, columns.shape[1]))]
        rows = np.r_[pins, self._real(np.r_[by_state, [0] * self._pins, by_frequency, by_first])]
        try:
            self._inverse: Any = _factors(sp.vstack([sp.hstack([jacobian, sp.csr_array(columns)]), sp.csr_array(rows)]))
        except RuntimeError:
            self._inverse = None

    def precondition(self, r: Array, out: Array) -> None:
        out[:] = np.nan if self._inverse is None else self._inverse.solve(np.array(r))

    def _real(self, test: Any) -> Array:
        return np.array([test.real, test.imag] if self._is_hopf else [test.real])

    def _test(self, operator: Any) -> complex:
        return np.sum(self._vectors[0] * (operator @ self._vectors[1]))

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
        return _bordered(operator, self._forces[:, : self._shifts], self._normals[:, : self._shifts])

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

    def _null_vectors(self, operator: Any) -> tuple[Any, Any]:
        """The left and the right ones, if it is singular."""
        inverse, (n, count) = _factors(_bordered(operator, self._left, self._right.conj())), self._left.shape
        units = np.r_[np.zeros((n, count)), np.eye(count)]
        return inverse.solve(units, "H")[:n], inverse.solve(units)[:n]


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
