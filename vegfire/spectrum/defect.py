"""Counting a steady state's defect: finding every eigenvalue in the strip (see slow.py). All is collective."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array, Complex
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.shifts import shift_modes
from vegfire.errors import SolverError
from vegfire.linear.factorisation import factorise
from vegfire.linear.jacobians import Jacobians
from vegfire.parallel import joined, largest, total
from vegfire.spectrum.dispersion import Waves, edge_distance, laplace_modes
from vegfire.spectrum.slow import Spectrum, real_parts, with_neutral
from vegfire.spectrum.subspace import BEYOND_LAST, ShiftInvert, nearest_distance, nearest_eigenpairs

#: At least this many decaying modes are computed; they make the end condition of paths.
SLOW_MODES = 3
#: At a flat state, where they cost nothing, this many are.
FLAT_SLOW_MODES = 12
#: The disc that is searched is this much wider than the region needs.
RADIUS_MARGIN = 1.02
#: Each eigenvalue must have its partner to this share of the radius, or the count is refused.
PAIRING = 1e-3
#: To bound the region, the reaction is frozen at its extremes and at this many other nodes, and every so-many-th wave
#: of a scan is examined. The largest frequency that could count is then multiplied by the margin.
FROZEN_NODES, SCAN_STRIDE, FREQUENCY_MARGIN = 12, 20, 1.2
#: Beyond this many unknowns the upper part of the strip is probed before it is searched.
PROBED_UNKNOWNS = 8000
#: A probe at the height omega covers a disc of the radius `PROBE_RADIUS` omega. The first lies `FIRST_PROBE` times as
#: high as what is covered already, and later ones `NEXT_PROBE` times, so that the discs just overlap across the strip.
#: A disc counts as empty if its nearest eigenvalue is beyond `PROBE_CLEARANCE` omega, which allows for the probe's
#: error.
PROBE_RADIUS, FIRST_PROBE, NEXT_PROBE, PROBE_CLEARANCE = 0.75, 3, 3.5, 0.82
#: Without a dispersion relation all eigenvalues are computed up to this many unknowns. On more, the strip is probed as
#: high as any eigenvalue can be, and the search is given up after so many eigenvalues or probes.
DENSE_UNKNOWNS, MOST_EIGENVALUES, MOST_PROBES = 400, 1500, 150


@dataclass(frozen=True)
class Region:
    """A disc that holds every eigenvalue that counts; the radius is infinite if none is known."""

    centre: float
    radius: float

    @classmethod
    def around(cls, level: SemiDiscreteSystem, u: Array) -> Region:
        unknowns, has_waves = level.node_count * level.shape[1], level.promises.dispersion_relation
        if not has_waves and unknowns <= DENSE_UNKNOWNS:
            return cls(level.rho / 2, np.inf)
        growth, frequency = _frozen_bounds(level, u) if has_waves else _general_bounds(level, u)
        centre = (level.rho if level.canonical else max(growth, level.rho)) / 2
        if not has_waves:
            frequency = _marched_height(level, u, centre, frequency)
        elif unknowns > PROBED_UNKNOWNS:
            frequency = _occupied_height(level, u, centre, frequency)
        return cls(centre, RADIUS_MARGIN * float(np.hypot(centre, frequency)))


def spectrum(level: SemiDiscreteSystem, u: Array) -> Spectrum:
    return of_flat_state(level, level.space.mean(u)) if level.is_flat_state(u) else by_shift_invert(level, u)


def by_shift_invert(
    level: SemiDiscreteSystem, u: Array, region: Region | None = None, guesses: Array | None = None
) -> Spectrum:
    """SLEPc's count in the `region`. A coarser level can supply that, and eigenvectors as `guesses`."""
    region, shifts = region or Region.around(level, u), shift_modes(level, u)
    rho, needed = level.rho if level.canonical else None, (SLOW_MODES + len(shifts)) * (1 + level.canonical)
    # A drift makes the decaying eigenvalues ill-conditioned, and a state at rest crowds them. Then any few will do.
    has_waves = level.promises.dispersion_relation
    if region.radius == np.inf and level.node_count * level.shape[1] > DENSE_UNKNOWNS:
        region = Region.around(level, u)

    def radius(found: Complex) -> float:
        decaying = np.sort(abs(found[edge_distance(found + region.centre, rho) > 0]))
        if not has_waves and len(found) > MOST_EIGENVALUES:
            raise SolverError(f"over {MOST_EIGENVALUES:,} eigenvalues lie near the strip, so the defect is not counted")
        return max(region.radius, has_waves * BEYOND_LAST * decaying[needed - 1]) if len(decaying) >= needed else np.inf

    starts = None if guesses is None else guesses.reshape(len(guesses), -1)
    with _inverted(level.linearised(u), region.centre * np.diag(level.signs), level.signs) as operator:
        values, vectors = nearest_eigenpairs(operator, radius if region.radius < np.inf else None, starts, has_waves)
    paired = values if has_waves else values[abs(values.real) < level.rho]
    if rho is not None and abs(paired[:, None] + values).min(1).max(initial=0) > PAIRING * abs(paired).max(initial=rho):
        raise SolverError("the eigenvalues do not pair up about rho / 2, so the defect cannot be trusted")
    return with_neutral(level, shifts, values + region.centre, real_parts(values, vectors).reshape(-1, *u.shape), rho)


@contextmanager
def _inverted(jacobian: Jacobians, shift: Array, signs: Array) -> Iterator[ShiftInvert]:
    """For the eigenproblem  (dF/du + mass shift) x = z (-signs mass) x."""
    mass, (_, n, m), factors = jacobian.mass, jacobian.shape, factorise(jacobian.plus_mass(shift))
    try:
        yield ShiftInvert(lambda x: factors.solve(mass @ (-signs * x.reshape(n, m))), n * m, mass.comm)
    finally:
        factors.close()


def _occupied_height(level: SemiDiscreteSystem, u: Array, half_width: float, height: float) -> float:
    """How far up the strip there may be eigenvalues, if that is less than `height`.

    One disc about the strip's centre that reached `height` would hold hundreds of harmless real eigenvalues on a large
    domain. Discs about points of the strip's middle line cover it as well, and stay clear of the real axis. A complex
    shift is written as a real system of twice the size.
    """
    doubled, covered, occupied = level.linearised(u).doubled(), half_width, half_width
    while covered < height:
        omega = (FIRST_PROBE if covered == half_width else NEXT_PROBE) * covered
        covered = omega + np.sqrt((PROBE_RADIUS * omega) ** 2 - half_width**2)
        if _probe(doubled, level.signs, half_width, omega) < PROBE_CLEARANCE * omega:
            occupied = covered
    return min(occupied, height)


def _marched_height(level: SemiDiscreteSystem, u: Array, half_width: float, height: float) -> float:
    """The same where a drift may line the strip with eigenvalues. Each disc is as large as the nearest one allows."""
    doubled, covered, occupied, reach = level.linearised(u).doubled(), half_width, half_width, 2 * half_width
    for _ in range(MOST_PROBES):
        if covered >= height:
            return min(occupied, height)
        distance = _probe(doubled, level.signs, half_width, omega := covered + reach)
        clear = np.sqrt(max((PROBE_RADIUS / PROBE_CLEARANCE * distance) ** 2 - half_width**2, 0))
        if clear >= reach:
            covered, reach = omega + clear, clear * (NEXT_PROBE if distance > PROBE_CLEARANCE * omega else PROBE_RADIUS)
        elif reach > 2 * half_width:
            reach = max(PROBE_RADIUS * clear, 2 * half_width)
        else:
            covered = occupied = omega + reach
    raise SolverError("too many eigenvalues lie along the strip, so the defect is not counted")


def _probe(doubled: Jacobians, signs: Array, real: float, imaginary: float) -> float:
    """Roughly how far the nearest eigenvalue is from this point."""
    shift = np.kron([[real, -imaginary], [imaginary, real]], np.diag(signs)).astype(float)
    with _inverted(doubled, shift, np.tile(signs, 2)) as operator:
        return nearest_distance(operator)


def _general_bounds(level: SemiDiscreteSystem, u: Array) -> tuple[float, float]:
    """The same as `_frozen_bounds` for any transport. Gershgorin's discs bound the imaginary parts."""
    jacobian = level.linearised(u)
    rows, first = jacobian.rows(), level.shape[1] * int(level.mass.starts[level.comm.rank])
    height = largest(level.comm, abs(rows).sum(1) - abs(rows.diagonal(first))) * (1 if level.mass.lumped else 3)
    if level.canonical:
        return level.rho, height
    growth = largest(level.comm, np.linalg.eigvals(level.reaction.linearise(u)[1]).real)
    return max(growth, level.problem.scales.rate * (not level.promises.constant_stiffness)), height


def _frozen_bounds(level: SemiDiscreteSystem, u: Array) -> tuple[float, float]:
    """Estimates of the largest real and imaginary part among eigenvalues that could count.

    The reaction is frozen at sample nodes, and at its mean, and the waves of each are examined. A wave could count if
    it is nearer to the strip than its frequency.
    """
    blocks, m, rho = level.reaction.linearise(u)[1], level.shape[1], level.rho if level.canonical else None
    entries = blocks.reshape(-1, m * m)
    spread = np.argsort(entries[:, 0])[:: max(1, len(blocks) // FROZEN_NODES)]
    picked = blocks[np.unique(np.r_[entries.argmax(0), entries.argmin(0), spread])]
    mean = total(level.comm, np.tensordot(level.space.weights, blocks, 1))
    frozen: Array = np.r_[joined(level.comm, picked), mean[None]]
    waves = Waves(abs(frozen).max(0), np.resize(level.diffusion.extremes[0], m), level.signs, rho)
    diffusion = np.multiply.outer(waves.scan()[::SCAN_STRIDE], np.diag(waves.diffusion))
    values = np.linalg.eigvals(level.signs[:, None] * (frozen[:, None] - diffusion))
    could_count = edge_distance(values, rho) <= abs(values.imag)
    return float(values.real.max()), FREQUENCY_MARGIN * float(abs(values.imag[could_count]).max(initial=0))


def mesh_waves(level: SemiDiscreteSystem, flat: Array) -> tuple[Waves, Array, Array]:
    """The dispersion relation, and the mesh's squared wave numbers and modes up to beyond the unstable band."""
    waves = Waves.at(level.without_maps, flat)
    return waves, *laplace_modes(level.space, waves.computed_up_to())


def of_flat_state(level: SemiDiscreteSystem, flat: Array) -> Spectrum:
    """From the dispersion relation and the modes of the Laplacian. `flat` has one value for each unknown."""
    waves, squares, modes = mesh_waves(level, flat)
    values, mixtures = np.linalg.eig(waves.matrices(squares))
    values, mixtures = values.ravel().astype(complex), mixtures.transpose(0, 2, 1).reshape(-1, len(flat))
    numbered = Spectrum(values, np.arange(len(values), dtype=float), waves.rho)
    kept = numbered.slowest(FLAT_SLOW_MODES).vectors.astype(int)
    vectors = modes[kept // len(flat), :, None] * real_parts(values[kept], mixtures[kept].astype(complex))[:, None]
    return Spectrum(values[kept], vectors, waves.rho)
