"""The end condition Psi (u(T) - target) = 0, solved for the costates: their deviation as a map of the states'."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.nodes import Array
from vegfire.errors import SolverError
from vegfire.ranks import total


class FullPsi:
    """The whole stable subspace, from a dense ordered Schur form. `gain` maps states to costates."""

    def __init__(self, mesh: Discretisation, target: Array) -> None:
        blocks, self._states = mesh.reaction.linearise(target)[1], mesh.states
        spreading = mesh.diffusion.rows().toarray()
        if mesh.diffusion.mass is not None:
            spreading = np.linalg.solve(mesh.diffusion.mass_rows().toarray(), spreading)
        signs = np.tile(mesh.reaction.signs, len(target))
        jacobian = signs[:, None] * (scipy.linalg.block_diag(*blocks) - spreading)
        _, vectors, stable = scipy.linalg.schur(jacobian, sort=lambda real, _: real < mesh.rho / 2, overwrite_a=True)
        if 2 * stable != target.size:
            raise SolverError("the target's stable subspace does not have half the dimension on this mesh")
        self.gain: Array | None = np.linalg.solve(vectors[signs > 0, :stable].T, vectors[signs < 0, :stable].T).T

    def __call__(self, deviation: Array) -> Array:
        assert self.gain is not None
        return (self.gain @ deviation[:, : self._states].ravel()).reshape(len(deviation), -1)


class SlowPsi:
    """Exact on the given stable modes and on their unstable partners; elsewhere the costates end at the target's.

    In suitable units the exact gain is symmetric. This is the symmetric gain of least rank that agrees with it on the
    modes.
    """

    gain: Array | None = None

    def __init__(self, mesh: Discretisation, modes: Array) -> None:
        s, count = mesh.states, len(modes)
        self._mesh, self._units = mesh, mesh.scale[:s] * mesh.scale[s:]
        x, y = modes[..., :s].reshape(count, -1), (modes[..., s:] * self._units).reshape(count, -1)
        sizes, axes = np.linalg.eigh(total(mesh.comm, x @ self._weighed(x).T))
        kept = sizes > 1e-10 * sizes.max(initial=0)
        normalise = (axes[:, kept] / np.sqrt(sizes[kept])).T
        self._x, self._y = normalise @ x, normalise @ y
        self._overlap = total(mesh.comm, self._weighed(self._x) @ self._y.T)

    def _weighed(self, rows: Array) -> Array:
        return rows * np.repeat(self._mesh.space.weights, self._mesh.states)

    def __call__(self, deviation: Array) -> Array:
        weighed = self._weighed(deviation[:, : self._mesh.states].reshape(1, -1))[0]
        along, across = total(self._mesh.comm, np.array([self._x @ weighed, self._y @ weighed]))
        costates = along @ self._y + (across - self._overlap @ along) @ self._x
        return costates.reshape(len(deviation), -1) / self._units


Psi = FullPsi | SlowPsi
