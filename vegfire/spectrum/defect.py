"""The slow part of a steady state's spectrum: its defect, or for the states alone its instability.

A canonical system's eigenvalues pair up as s and rho - s, so the defect is half the number with 0 <= Re s <= rho.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from vegfire.discrete.diffusion import Diffusion
from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.matrices import to_petsc
from vegfire.discrete.nodes import Array
from vegfire.discrete.shifts import shift_modes
from vegfire.errors import SolverError
from vegfire.files.journal import storable
from vegfire.linear.factor import Factor
from vegfire.ranks import total
from vegfire.spectrum.dispersion import Waves, edge_distance, laplace_modes
from vegfire.spectrum.subspace import Complex, nearest_distance, nearest_eigenpairs

#: At least this many decaying modes are computed; they make the end condition of paths.
SLOW_MODES = 3
#: Beyond this size the upper part of the strip is probed before it is searched.
PROBED_UNKNOWNS = 8000


@storable
@dataclass
class Spectrum:
    """Eigenvalues that include all that count. `rho` is None for the states alone.

    `vectors` (values, own nodes, unknowns) is real: a complex pair has its real and its imaginary part. `neutral` says
    how many zero eigenvalues merely shift a pattern along a periodic box; these are left out of every count.
    """

    values: Complex
    vectors: Array
    rho: float | None
    neutral: int = 0

    @property
    def critical(self) -> Complex:
        """One of each pair, the one with the smaller real part; sorted by `edges`."""
        values = self.values
        if self.rho is not None:
            values = self.rho / 2 - abs(values.real - self.rho / 2) + 1j * abs(values.imag)
            values = values[np.lexsort((values.imag, -values.real.round(9)))][::2]
        values = values[np.argsort(abs(values))[self.neutral :]]
        return values[np.argsort(-values.real, kind="stable")]

    @property
    def edges(self) -> Array:
        """Rising, and negative for those that count. Each entry is continuous along a branch."""
        return -self.critical.real

    @property
    def indicators(self) -> Array:
        """Sorted and signed like `edges`, but smooth where a pair meets in the strip's middle and turns along it."""
        if self.rho is None:
            return self.edges
        across, along = self.rho / 2 - self.critical.real, self.critical.imag
        return np.sort(np.where(across < 1e-6 * self.rho, -(along**2), across**2) - self.rho**2 / 4) / self.rho

    @property
    def defect(self) -> int:
        return int(np.sum(self.edges <= 0))

    @property
    def margin(self) -> float:
        """How far the nearest eigenvalue is from changing the count."""
        return float(abs(self.edges).min())

    @property
    def decay_rate(self) -> float:
        """Of the slowest mode that decays."""
        return float(self.edges[self.edges > 0].min(initial=1e300))

    def stable_modes(self) -> Array:
        """For defect 0: vectors that span the slowest part of the stable subspace."""
        assert self.rho is not None
        return self.vectors[self.values.real < self.rho / 2]

    def slowest(self, count: int) -> Spectrum:
        """Those that count and about `count` more, without parting a pair or a multiple eigenvalue."""
        edges = self.edges
        cut = edges[min(self.defect + count, len(edges)) - 1]
        kept = edge_distance(self.values, self.rho) <= cut + 1e-4 * abs(cut) + 1e-9
        return Spectrum(self.values[kept], self.vectors[kept], self.rho, self.neutral)


def spectrum(mesh: Discretisation, u: Array) -> Spectrum:
    """On a mesh that this rank holds whole. A flat state's spectrum follows from the modes of the Laplacian."""
    return of_flat_state(mesh, u[0]) if mesh.uniform and mesh.is_flat(u) else by_shift_invert(mesh, u)


def by_shift_invert(mesh: Discretisation, u: Array) -> Spectrum:
    blocks, signs = mesh.reaction.linearise(u)[1], mesh.reaction.signs
    rho = mesh.rho if mesh.canonical else None
    growth, frequency = _local_bounds(mesh, blocks, rho)
    shift = centre(mesh.rho, rho, growth)
    shifted = blocks - shift * np.diag(signs)
    if u.size > PROBED_UNKNOWNS:
        frequency = _occupied_height(mesh, shifted, shift, frequency)
    radius = 1.02 * float(np.hypot(shift, frequency))
    shifts = shift_modes(mesh, u)

    def enough(found: Complex) -> float:
        decaying = np.sort(abs(found[edge_distance(found + shift, rho) > 0]))
        need = (SLOW_MODES + len(shifts)) * (1 + mesh.canonical)
        return max(radius, 1.001 * decaying[need - 1]) if len(decaying) >= need else np.inf

    # The signed Jacobian is A, and the eigenproblem (A + shift signs mass) x = (s - shift) (-signs mass) x.
    values, vectors = nearest_eigenpairs(Factor(mesh.diffusion, shifted), _mass(mesh.diffusion, signs), enough)
    if rho is not None and abs(values[:, None] + values).min(1).max() > 1e-3 * abs(values).max():
        raise SolverError("the eigenvalues do not pair up about rho / 2, so the defect cannot be trusted")
    return with_neutral(mesh, shifts, values + shift, real_parts(values, vectors.T).reshape(-1, *u.shape), rho)


def _mass(diffusion: Diffusion, signs: Array) -> Any:
    mass = diffusion.mass_rows()
    return to_petsc(sp.csr_array(mass @ sp.diags_array(np.resize(-signs, mass.shape[0]))))


def _occupied_height(mesh: Discretisation, shifted: Array, half_width: float, height: float) -> float:
    """How far up the strip there may be eigenvalues.

    One disc about the strip's centre that reached `height` would hold hundreds of harmless real eigenvalues on a large
    domain. Discs about points of the strip's middle line cover it as well, and stay clear of the real axis. A complex
    shift is written as a real system of twice the size.
    """
    m, signs, doubled = shifted.shape[-1], mesh.reaction.signs, mesh.diffusion.doubled
    blocks = np.zeros((len(shifted), 2 * m, 2 * m))
    blocks[:, :m, :m] = blocks[:, m:, m:] = shifted
    covered = occupied = half_width
    while covered < height:
        omega = (3 if covered == half_width else 3.5) * covered
        blocks[:, :m, m:], blocks[:, m:, :m] = omega * np.diag(signs), -omega * np.diag(signs)
        covered = omega + np.sqrt((0.75 * omega) ** 2 - half_width**2)
        if nearest_distance(Factor(doubled, blocks), _mass(doubled, signs)) < 0.82 * omega:
            occupied = covered
    return min(occupied, height)


def centre(discount: float, rho: float | None, growth: float) -> float:
    """The shift: the middle of the region whose eigenvalues count."""
    return discount / 2 if rho is not None else max(growth, discount) / 2


def real_parts(values: Complex, vectors: Complex) -> Array:
    real = np.where((values.imag < 0).reshape(-1, *[1] * (vectors.ndim - 1)), vectors.imag, vectors.real)
    return np.ascontiguousarray(real)


def with_neutral(mesh: Discretisation, shifts: Array, values: Complex, vectors: Array, rho: float | None) -> Spectrum:
    """The spectrum with the eigenvalues of the `shifts` set to zero, and their partners to rho. Collective.

    They are known by their vectors. Their values are the mesh's error, and near a branch point others are smaller.
    """
    values = values.copy()
    if len(shifts):
        weighted = vectors * mesh.space.weights[:, None]
        overlaps = total(mesh.comm, np.einsum("vnm,snm->vs", weighted, shifts))
        likeness = (overlaps**2).sum(1) / total(mesh.comm, np.einsum("vnm,vnm->v", weighted, vectors))
        for k in np.argsort(-likeness * (values.real < (rho or np.inf) / 2))[: len(shifts)]:
            error = values[k]
            for exact, at in [(0.0, k)] + ([] if rho is None else [(rho, np.argmin(abs(rho - error - values)))]):
                # If it has paired up with another real eigenvalue, their sum is still right.
                if values[at].imag:
                    values[np.argmin(abs(values - values[at].conjugate()))] = 2 * values[at].real - exact
                values[at] = exact
    return Spectrum(values, vectors, rho, len(shifts))


def _local_bounds(mesh: Discretisation, blocks: Array, rho: float | None) -> tuple[float, float]:
    """Estimates of the largest real and imaginary part among eigenvalues that could count.

    The reaction terms are frozen at sample nodes, and at their mean, and the waves of each are examined; a wave is
    taken as dangerous if it is nearer to counting than its frequency.
    """
    m = blocks.shape[-1]
    extremes = np.r_[blocks.reshape(-1, m * m).argmax(0), blocks.reshape(-1, m * m).argmin(0)]
    picks = np.unique(np.r_[extremes, np.argsort(blocks[:, 0, 0])[:: max(1, len(blocks) // 12)]])
    frozen = np.r_[blocks[picks], np.tensordot(mesh.space.weights, blocks, 1)[None]]
    waves = Waves(abs(frozen).max(0), np.resize(mesh.least_diffusion, m), mesh.reaction.signs, rho)
    squares = waves.scan()[::20]
    values = np.linalg.eigvals(
        waves.signs[:, None] * (frozen[:, None] - np.multiply.outer(squares, np.diag(waves.diffusion)))
    )
    dangerous = edge_distance(values, rho) <= abs(values.imag)
    return float(values.real.max()), 1.2 * float(abs(values.imag[dangerous]).max(initial=0))


def mesh_waves(mesh: Discretisation, flat: Array) -> tuple[Waves, Array, Array]:
    """The dispersion relation, and the mesh's squared wave numbers and modes up to beyond the unstable band."""
    waves = Waves.at(mesh.without_maps, flat)
    return waves, *laplace_modes(mesh.space, waves.computed_up_to())


def of_flat_state(mesh: Discretisation, flat: Array) -> Spectrum:
    waves, squares, modes = mesh_waves(mesh, flat)
    values, mixtures = np.linalg.eig(waves.matrices(squares))
    values, mixtures = values.ravel().astype(complex), mixtures.transpose(0, 2, 1).reshape(-1, len(flat))
    everything = Spectrum(values, np.arange(len(values), dtype=float), waves.rho).slowest(4 * SLOW_MODES)
    kept = everything.vectors.astype(int)
    vectors = modes[kept // len(flat), :, None] * real_parts(values[kept], mixtures[kept].astype(complex))[:, None]
    return Spectrum(values[kept], vectors, waves.rho)
