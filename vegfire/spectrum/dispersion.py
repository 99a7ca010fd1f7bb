"""Growth rates of waves on a flat state, and the waves that a mesh can carry."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from vegfire.arrays import Array, Complex
from vegfire.linear.factorisation import factorise
from vegfire.linear.jacobians import NodalJacobians
from vegfire.linear.stiffness import Stiffness
from vegfire.parallel import total
from vegfire.problem.pointwise import Pointwise
from vegfire.spaces.space import Space
from vegfire.spectrum.subspace import BEYOND_LAST, ShiftInvert, nearest_eigenpairs

#: A scan has this many squared wave numbers. At its ends, diffusion is these multiples of the fastest reaction rate.
SCAN_POINTS, SCAN_RANGE = 300, (1e-3, 2)
#: A mesh's modes are needed up to this multiple of the last unstable squared wave number, since a mesh shifts them.
BEYOND_BAND = 1.3
#: They are computed to this multiple of what is needed, so that they serve nearby parameters too; and at least this
#: many.
MODE_RESERVE, FEWEST_MODES = 1.5, 8


def edge_distance(values: np.ndarray, rho: float | None) -> Array:
    """How far eigenvalues are from counting: from the strip 0 <= Re s <= rho, or for rho = None from Re s >= 0."""
    return -values.real if rho is None else abs(values.real - rho / 2) - rho / 2


@dataclass(frozen=True)
class Waves:
    """The dispersion relation at a flat state: the reaction's `block` of `Pointwise.linearise`, less diffusion."""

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
        moving = self.diffusion[self.diffusion > 0] if self.diffusion.any() else np.ones(1)
        low, high = fastest * np.array(SCAN_RANGE) / [moving.max(), moving.min()]
        return np.r_[0, np.geomspace(low, high, SCAN_POINTS)]

    def computed_up_to(self) -> float:
        """The squared wave number up to which a mesh's modes are computed: somewhat beyond the unstable band."""
        scan = self.scan()
        edges = self.edges(scan)
        last = np.flatnonzero(edges <= max(edges.min(), 0))[-1]
        return float(BEYOND_BAND * scan[min(last + 1, len(scan) - 1)])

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


def laplace_modes(space: Space, up_to: float) -> tuple[Array, Array]:
    """Eigenvalues of -Laplace, all those up to `up_to` among them, and the modes as rows of unit norm. Collective."""
    if space.nodes.count == 1:
        return np.zeros(1), np.ones((1, 1))
    if laplace_modes not in space.cache or space.cache[laplace_modes][0] < up_to:
        space.cache[laplace_modes] = MODE_RESERVE * up_to, _modes_up_to(space, MODE_RESERVE * up_to)
    return space.cache[laplace_modes][1]


def _modes_up_to(space: Space, largest: float) -> tuple[Array, Array]:
    n, fewest, mass = len(space.own), min(FEWEST_MODES, space.nodes.count), space.mass
    laplacian, shift = Stiffness([space.laplacian], mass), space.domain.area ** (-2 / space.domain.dimension)
    factors = factorise(NodalJacobians(laplacian, np.zeros((1, n, 1, 1))), rate=shift)

    def radius(found: Complex) -> float:
        if len(found) < fewest:
            return np.inf
        return max(largest + shift, BEYOND_LAST * np.sort(abs(found))[fewest - 1])

    values, vectors = nearest_eigenpairs(ShiftInvert(lambda x: factors.solve(mass @ x[:, None]), n, space.comm), radius)
    factors.close()
    # Rayleigh-Ritz once more, in the mesh's own inner product, makes the modes of a multiple value orthogonal.
    basis = np.where(values.imag[:, None] < 0, vectors.imag, vectors.real)
    stack, weighted = basis[..., None], basis * space.weights
    images = laplacian.apply(stack, np.empty(stack.shape)), mass @ stack
    squares, mixtures = scipy.linalg.eigh(*(total(space.comm, weighted @ x[..., 0].T) for x in images))
    modes = mixtures.T @ basis
    # The sign decides which half of a branch is followed first, so it is not left to the eigensolver.
    at_last_node = total(space.comm, modes[:, space.own == space.nodes.count - 1].sum(1))
    return np.maximum(squares, 0), modes * np.where(at_last_node > 0, -1, 1)[:, None]
