"""The end condition Psi (u(T) - target) = 0, solved for the costates: their deviation as a map of the states'."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import SolverError
from vegfire.parallel import total

#: A mixture of modes whose states have under this share of the largest squared norm is rounding.
DEPENDENT = 1e-10


class FullPsi:
    """The whole stable subspace, from a dense ordered Schur form on a whole mesh. `gain` maps states to costates."""

    def __init__(self, level: SemiDiscreteSystem, target: Array) -> None:
        self._states, signs = level.states, np.tile(level.signs, len(target))
        jacobian = -level.linearised(target).rows().toarray()
        if not level.mass.lumped:
            jacobian = np.linalg.solve(level.mass.rows(level.shape[1]).toarray(), jacobian)
        jacobian *= signs[:, None]
        _, vectors, stable = scipy.linalg.schur(jacobian, sort=lambda real, _: real < level.rho / 2, overwrite_a=True)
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

    def __init__(self, level: SemiDiscreteSystem, modes: Array) -> None:
        s, count = level.states, len(modes)
        self._level, self._units = level, level.scale[:s] * level.scale[s:]
        x, y = modes[..., :s].reshape(count, -1), (modes[..., s:] * self._units).reshape(count, -1)
        sizes, axes = np.linalg.eigh(total(level.comm, x @ self._weighed(x).T))
        kept = sizes > DEPENDENT * sizes.max(initial=0)
        normalise = (axes[:, kept] / np.sqrt(sizes[kept])).T
        self._x, self._y = normalise @ x, normalise @ y
        self._overlap = total(level.comm, self._weighed(self._x) @ self._y.T)

    def _weighed(self, rows: Array) -> Array:
        return rows * np.repeat(self._level.space.weights, self._level.states)

    def __call__(self, deviation: Array) -> Array:
        weighed = self._weighed(deviation[:, : self._level.states].reshape(1, -1))[0]
        along, across = total(self._level.comm, np.array([self._x @ weighed, self._y @ weighed]))
        costates = along @ self._y + (across - self._overlap @ along) @ self._x
        return costates.reshape(len(deviation), -1) / self._units


Psi = FullPsi | SlowPsi
