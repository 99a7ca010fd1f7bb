"""The slow part of a steady state's spectrum, and what follows from it.

Eigenvalues s are growth rates: they solve  -dF/du x = s signs mass x.  Those of a canonical system pair up as s and
rho - s. One *counts* if it lies in the strip 0 <= Re s <= rho, and the defect is half their number. For the states
alone, one counts if Re s >= 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array, Complex
from vegfire.checkpoints import storable
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.parallel import total
from vegfire.spectrum.dispersion import edge_distance

#: A pair this near the strip's middle line, relative to rho, is on it.
ON_MIDDLE_LINE = 1e-6
#: Eigenvalues whose real parts differ by less than this share, or by `ROUNDING`, are kept together.
TOGETHER = 1e-4
ROUNDING = 1e-9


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
        """For each of `critical`, its distance to the strip's edge: negative inside the strip, and in rising order.
        Each entry is continuous along a branch."""
        return -self.critical.real

    @property
    def indicators(self) -> Array:
        """Sorted and signed like `edges`, but smooth where a pair meets in the strip's middle and turns along it."""
        if self.rho is None:
            return self.edges
        across, along = self.rho / 2 - self.critical.real, self.critical.imag
        return (
            np.sort(np.where(across < ON_MIDDLE_LINE * self.rho, -(along**2), across**2) - self.rho**2 / 4) / self.rho
        )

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
        kept = edge_distance(self.values, self.rho) <= cut + TOGETHER * abs(cut) + ROUNDING
        return Spectrum(self.values[kept], self.vectors[kept], self.rho, self.neutral)


def real_parts(values: Complex, vectors: Complex) -> Array:
    """Real rows that span the same space: of a conjugate pair, one has the real part and the other the imaginary."""
    real = np.where((values.imag < 0).reshape(-1, *[1] * (vectors.ndim - 1)), vectors.imag, vectors.real)
    return np.ascontiguousarray(real)


def with_neutral(
    level: SemiDiscreteSystem, shifts: Array, values: Complex, vectors: Array, rho: float | None
) -> Spectrum:
    """The spectrum with the eigenvalues of the `shifts` set to zero, and their partners to rho. Collective.

    They are known by their vectors. Their values are the mesh's error, and near a branch point others are smaller.
    """
    values = values.copy()
    if len(shifts):
        weighted = vectors * level.space.weights[:, None]
        overlaps = total(level.comm, np.einsum("vnm,snm->vs", weighted, shifts))
        likeness = (overlaps**2).sum(1) / total(level.comm, np.einsum("vnm,vnm->v", weighted, vectors))
        for k in np.argsort(-likeness * (values.real < (rho or np.inf) / 2))[: len(shifts)]:
            error = values[k]
            for exact, at in [(0.0, k)] + ([] if rho is None else [(rho, np.argmin(abs(rho - error - values)))]):
                # If it has paired up with another real eigenvalue, their sum is still right.
                if values[at].imag:
                    values[np.argmin(abs(values - values[at].conjugate()))] = 2 * values[at].real - exact
                values[at] = exact
    return Spectrum(values, vectors, rho, len(shifts))
