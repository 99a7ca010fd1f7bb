"""The Floquet exponents of a periodic state, and its defect.

A disturbance exp(s t) p(t), with p periodic, has the multiplier exp(s period). Multipliers span dozens of decades, so
no monodromy matrix is formed. The exponents s are the eigenvalues of the cyclic Jacobian (Hill's method), and repeat at
steps of i times the frequency. They pair up as s and rho - s, and those with 0 <= Re s < rho / 2 make the defect.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from vegfire.arrays import Array, Complex
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import SolverError
from vegfire.linear import krylov
from vegfire.parallel import Layout, largest
from vegfire.periodic.jacobian import CyclicJacobian, is_direct
from vegfire.periodic.orbit import Orbit, differentiation
from vegfire.spectrum.defect import RADIUS_MARGIN, Region
from vegfire.spectrum.dispersion import Waves, laplace_modes
from vegfire.spectrum.slow import real_parts
from vegfire.spectrum.subspace import BEYOND_LAST, ShiftInvert, nearest_eigenpairs
from vegfire.stack import PETSc

#: Of each exponent's copies the one counts whose imaginary part is within half the frequency of this share of it. The
#: offset keeps a negative multiplier off the band's edge.
OFFSET = 0.005
#: An exponent this near the middle of the strip, relative to rho, is there with its partner.
ON_MIDDLE_LINE = 1e-4
#: At least so many decaying modes are computed, and at most so many beyond the defect are kept.
SLOW_MODES, KEPT_MODES = 2, 12
#: The exponent of sliding along a free orbit is zero. If none is within this share of 1 / period, the count is refused.
TRIVIAL = 1e-2
#: SLEPc first asks for so many exponents.
FIRST_BATCH = 3
#: Its two tolerances, by whether the solves under it are direct.
TOLERANCES = {True: (1e-7, 1e-4), False: (3e-4, 2e-2)}
#: That of those solves if they are not.
INNER_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False)
class Floquet:
    """The `exponents` of the largest real parts under rho / 2, falling. `modes` (count, instants, own nodes, unknowns)
    spans their periodic parts, and on a free orbit also its own direction."""

    exponents: Complex
    modes: Array

    @property
    def defect(self) -> int:
        return int(np.sum(self.exponents.real >= 0))

    @property
    def margin(self) -> float:
        """How far the nearest exponent is from changing the count."""
        return float(abs(self.exponents.real).min(initial=math.inf))


def floquet(level: SemiDiscreteSystem, layout: Layout, orbit: Orbit) -> Floquet:
    """SolverError if they cannot be trusted. Collective."""
    is_flat = level.uniform and all(map(level.space.is_flat, orbit.u))
    values, vectors = _by_modes(level, orbit) if is_flat else _by_shift_invert(level, layout, orbit)
    beyond = (values.real / level.rho - 0.5) / ON_MIDDLE_LINE if level.canonical else np.full(len(values), -2.0)
    counted = _in_band(values, orbit.period)
    on_line = np.flatnonzero(counted & (abs(beyond) <= 1))
    kept = np.r_[on_line[: len(on_line) // 2], np.flatnonzero(counted & (beyond < -1))]
    kept = kept[np.argsort(-values.real[kept], kind="stable")][: np.sum(values.real[kept] >= 0) + KEPT_MODES]
    exponents = values[kept]
    if level.forcing is None:
        if not abs(exponents).min(initial=math.inf) * orbit.period < TRIVIAL:
            raise SolverError("no Floquet multiplier is 1, so the cycle's defect cannot be trusted")
        exponents = np.delete(exponents, abs(exponents).argmin())
    return Floquet(exponents, real_parts(values[kept], np.array([vectors(k) for k in kept])))


def _in_band(values: Complex, period: float) -> np.ndarray:
    return abs(values.imag * period / (2 * np.pi) - OFFSET) < 0.5


class _Vectors:
    """The eigenvectors, each made when it is asked for: its course in time, times a shape in space if there is one."""

    def __init__(self, courses: Complex, shapes: Array | None = None) -> None:
        self._courses, self._shapes = courses, shapes

    def __call__(self, k: int) -> Complex:
        if self._shapes is None:
            return self._courses[k]
        return self._courses[k][:, None] * self._shapes[k * len(self._shapes) // len(self._courses)][:, None]


def _by_modes(level: SemiDiscreteSystem, orbit: Orbit) -> tuple[Complex, _Vectors]:
    """On a flat orbit each mode of the Laplacian has a small dense problem of its own."""
    count, _, m = orbit.u.shape
    waves = [Waves.at(x.reaction, level.space.mean(u)) for x, u in zip(orbit.moments(level), orbit.u, strict=True)]
    squares, shapes = laplace_modes(level.space, max(x.computed_up_to() for x in waves[:: count // 4]))
    derivative = np.kron(differentiation(count) / orbit.period, np.eye(m))
    pairs = [
        np.linalg.eig(scipy.linalg.block_diag(*(x.matrices(square) for x in waves)) - derivative) for square in squares
    ]
    courses = np.concatenate([vectors.T for _, vectors in pairs]).reshape(-1, count, m)
    return np.concatenate([values for values, _ in pairs]).astype(complex), _Vectors(courses, shapes)


def _by_shift_invert(level: SemiDiscreteSystem, layout: Layout, orbit: Orbit) -> tuple[Complex, _Vectors]:
    """All in a disc that holds the lower half of the strip, up to half the frequency or as high as any can count."""
    jacobian, moments = CyclicJacobian(level, len(orbit.u), layout), orbit.moments(level)
    own, jacobian.period, height = jacobian.instants.own, orbit.period, (1 + 2 * OFFSET) * np.pi / orbit.period
    level.residual(orbit.u[own], np.empty(jacobian.shape), jacobian.slices, moments=moments[own])
    centre = level.rho / 4
    if not level.canonical:
        blocks = np.array([x.reaction.linearise(u)[1] for x, u in zip(moments, orbit.u, strict=True)])
        centre = max(
            largest(level.comm, np.linalg.eigvalsh(blocks + blocks.swapaxes(2, 3)).max(-1).mean(0)) / 4, centre
        )
    if level.forcing:
        height = min(height, Region.around(level, orbit.u.mean(0)).radius)

    def radius(found: Complex) -> float:
        decaying = np.sort(abs(found[(found.real + centre < -TRIVIAL / orbit.period) & _in_band(found, orbit.period)]))
        reach = RADIUS_MARGIN * math.hypot(centre, height)
        return max(reach, BEYOND_LAST * decaying[SLOW_MODES - 1]) if len(decaying) >= SLOW_MODES else math.inf

    shifted, tolerances = _Shifted(jacobian, centre), TOLERANCES[is_direct(level, len(orbit.u))]
    operator = ShiftInvert(shifted, math.prod(jacobian.shape), layout.world, FIRST_BATCH, tolerances)
    try:
        values, vectors = nearest_eigenpairs(operator, radius, gapless=False)
    finally:
        shifted.close()
    whole = jacobian.instants.gather(vectors.reshape(len(values), *jacobian.shape).swapaxes(0, 1))
    return values + centre, _Vectors(whole.swapaxes(0, 1))


class _Shifted:
    """x -> (Jacobian + centre signs mass)^-1 (-signs mass x)."""

    def __init__(self, jacobian: CyclicJacobian, centre: float) -> None:
        self._jacobian, self._centre, comm = jacobian, centre, jacobian.layout.world
        self._inverse, self._made = jacobian.inverse(centre * np.diag(jacobian.level.signs)), []
        if not is_direct(jacobian.level, len(jacobian.instants)):
            mat, ksp = krylov.shell_matrix(self._multiply, math.prod(jacobian.shape), comm), PETSc.KSP().create(comm)
            ksp.setOperators(mat)
            krylov.configure(ksp, lambda r, out: np.copyto(out, self._inverse.solve(r)), False, INNER_TOLERANCE)
            krylov.set_from_options(ksp, "floquet_")
            self._made = [ksp, mat]

    def __call__(self, x: Array) -> Array:
        b = -self._jacobian.signed_mass(x.reshape(self._jacobian.shape)).ravel()
        if not self._made:
            return self._inverse.solve(b)
        solution = krylov.solve_with(self._made[0], b, self._jacobian.layout.world)
        if solution is None:
            raise SolverError("the linear solver did not converge, so the cycle's defect is not counted")
        return solution

    def _multiply(self, z: Array, out: Array) -> None:
        z, product = z.reshape(self._jacobian.shape), out.reshape(self._jacobian.shape)
        self._jacobian.apply(z, product)
        product += self._centre * self._jacobian.signed_mass(z)

    def close(self) -> None:
        self._inverse.close()
        for thing in self._made:
            thing.destroy()
