"""The shifts along a periodic box that change a pattern but not the problem."""

from __future__ import annotations

import numpy as np

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.nodes import Array
from vegfire.ranks import magnitude, total

#: A scaled field that changes by less than this across a cell does not vary in that direction.
LEVEL = 1e-6
#: Nor does a pattern whose slope there is under this share of its steepest; a mesh puts that into oblique stripes.
FAINT = 0.02


def shift_modes(mesh: Discretisation, u: Array) -> Array:
    """An orthonormal basis (shifts, own nodes, unknowns) of the changes of u under those shifts. Collective.

    At a steady state they are null vectors of the Jacobian, up to the mesh's error.
    """
    slopes = []
    for derivative in mesh.space.periodic_derivatives:
        maps = (field[:, None] for field in mesh.reaction.fields.values())
        if all(
            magnitude(mesh.comm, derivative.apply(x, np.empty(x.shape))) <= LEVEL * magnitude(mesh.comm, x)
            for x in maps
        ):
            slopes.append(derivative.apply(u, np.empty(u.shape)))
    if not slopes:
        return np.zeros((0, *u.shape))
    gram = total(mesh.comm, np.einsum("anm,bnm,n->ab", slopes, slopes, mesh.space.weights))
    squares, mixtures = np.linalg.eigh(np.nan_to_num(gram, posinf=0, neginf=0))
    kept = squares > max(LEVEL**2, FAINT**2 * squares.max())
    return np.tensordot((mixtures[:, kept] / np.sqrt(squares[kept])).T, slopes, 1)
