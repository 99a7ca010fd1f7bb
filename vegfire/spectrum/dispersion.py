"""Growth rates of waves on a flat state, and the waves that a mesh can carry."""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import scipy.linalg

from vegfire.discrete.diffusion import Diffusion
from vegfire.discrete.matrices import to_petsc
from vegfire.discrete.nodes import Array
from vegfire.discrete.pointwise import Pointwise
from vegfire.discrete.space import Space
from vegfire.linear.factor import Factor
from vegfire.spectrum.subspace import Complex, nearest_eigenpairs


def edge_distance(values: np.ndarray, rho: float | None) -> Array:
    """How far eigenvalues are from counting: from the strip 0 <= Re s <= rho, or for rho = None from Re s >= 0."""
    return -values.real if rho is None else abs(values.real - rho / 2) - rho / 2


@dataclass(frozen=True)
class Waves:
    """The linearisation at a flat state, with the signs of `Pointwise.linearise`."""

    block: Array
    diffusion: Array
    signs: Array
    rho: float | None

    @classmethod
    def at(cls, reaction: Pointwise, flat: Array) -> Waves:
        """`reaction` has no maps."""
        block, rho = reaction.linearise(flat[None])[1][0], reaction.values["rho"]
        diffusion = np.resize(reaction.diffusion()[0], len(flat))
        return cls(block, diffusion, reaction.signs, rho if reaction.regime == "social" else None)

    def matrices(self, squares: Array) -> Array:
        """For each squared wave number, the matrix of the wave's equations."""
        return self.signs[:, None] * (self.block - np.multiply.outer(squares, np.diag(self.diffusion)))

    def edges(self, squares: Array) -> Array:
        """For each squared wave number the least `edge_distance`: negative in the unstable band."""
        return edge_distance(np.linalg.eigvals(self.matrices(squares)), self.rho).min(-1)

    def distances(self, squares: Array) -> Array:
        """For each squared wave number, the `edge_distance` of one eigenvalue of each pair, in rising order."""
        distances = np.sort(edge_distance(np.linalg.eigvals(self.matrices(squares)), self.rho), -1)
        return distances if self.rho is None else distances[..., ::2]

    def scan(self) -> Array:
        """Squared wave numbers from 0 to where diffusion outruns every reaction."""
        fastest = np.linalg.eigvals(abs(self.block)).real.max() + (self.rho or 0) + 1e-12
        return np.r_[0, np.geomspace(1e-3 * fastest / self.diffusion.max(), 2 * fastest / self.diffusion.min(), 300)]

    def computed_up_to(self) -> float:
        """The squared wave number up to which a mesh's modes are computed: somewhat beyond the unstable band."""
        scan = self.scan()
        edges = self.edges(scan)
        last = np.flatnonzero(edges <= max(edges.min(), 0))[-1]
        return float(1.3 * scan[min(last + 1, len(scan) - 1)])

    def critical(self) -> float:
        """The wave number nearest to instability, or the geometric middle of the unstable band."""
        squares = self.scan()[1:]
        edges = self.edges(squares)
        band = squares[edges <= 0]
        return float(np.sqrt(np.sqrt(band[0] * band[-1]) if len(band) else squares[edges.argmin()]))

    def direction(self, square: float) -> Array:
        """The mixture of unknowns in the wave that is nearest to standing still."""
        vector = np.linalg.svd(self.matrices(np.array(square)))[2][-1]
        return vector * np.sign(vector[np.argmax(abs(vector))])


_MODES: WeakKeyDictionary[Space, tuple[Array, Array, float]] = WeakKeyDictionary()


def laplace_modes(space: Space, up_to: float, at_least: int = 8) -> tuple[Array, Array]:
    """Eigenvalues of -Laplace on a whole mesh, all those up to `up_to` among them, and the modes as rows of unit
    norm."""
    at_least = min(at_least, space.nodes.count)
    if space not in _MODES or _MODES[space][2] < up_to or len(_MODES[space][0]) < at_least:
        count, shift = space.nodes.count, space.domain.area ** (-2 / space.domain.dimension)
        diffusion = Diffusion.of([space.laplacian], space.mass, space.comm)
        mass = to_petsc(diffusion.mass_rows())
        radius = 1.5 * up_to + shift

        def enough(found: Complex) -> float:
            return max(radius, 1.001 * np.sort(abs(found))[at_least - 1]) if len(found) >= at_least else np.inf

        values, vectors = nearest_eigenpairs(Factor(diffusion, np.zeros((count, 1, 1)), shift), mass, enough)
        # Rayleigh-Ritz once more, in the mesh's own inner product, makes the modes of a multiple value orthogonal.
        basis = np.where(values.imag < 0, vectors.imag, vectors.real)
        weighted = basis.T * space.weights
        gram = weighted @ (basis if space.mass is None else space.mass @ basis)
        squares, mixtures = scipy.linalg.eigh(weighted @ (space.laplacian @ basis), gram)
        _MODES[space] = np.maximum(squares, 0), (basis @ mixtures).T, radius - shift
    return _MODES[space][:2]
