"""The shifts along a periodic box that change a pattern but not the problem."""

from __future__ import annotations

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.parallel import max_abs, total

#: A scaled field that changes by less than this across a cell does not vary in that direction.
LEVEL = 1e-6
#: Nor does a pattern whose slope there is under this share of its steepest; a mesh puts that into oblique stripes.
FAINT = 0.02


def shift_modes(level: SemiDiscreteSystem, u: Array) -> Array:
    """An orthonormal basis (shifts, own nodes, unknowns) of the changes of u under those shifts. Collective.

    At a steady state they are null vectors of the Jacobian, up to the mesh's error.
    """
    slopes, comm = [], level.comm
    for derivative in level.space.periodic_derivatives:
        if all(max_abs(comm, derivative @ x) <= LEVEL * max_abs(comm, x) for x in level.shaping_fields):
            slopes.append(derivative @ u)
    if not slopes:
        return np.zeros((0, *u.shape))
    gram = total(level.comm, np.einsum("anm,bnm,n->ab", slopes, slopes, level.space.weights))
    squares, mixtures = np.linalg.eigh(np.nan_to_num(gram, posinf=0, neginf=0))
    kept = squares > max(LEVEL**2, FAINT**2 * squares.max())
    return np.tensordot((mixtures[:, kept] / np.sqrt(squares[kept])).T, slopes, 1)
