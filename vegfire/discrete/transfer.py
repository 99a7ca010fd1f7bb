"""Moving fields between meshes."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from vegfire.discrete.nodes import Array
from vegfire.discrete.space import Space
from vegfire.ranks import total

_KNOWN: WeakKeyDictionary[Space, WeakKeyDictionary[Space, sp.csr_array]] = WeakKeyDictionary()


def interpolation(whole: Space, space: Space) -> sp.csr_array:
    """From a mesh that every rank holds whole to this rank's part of another."""
    known = _KNOWN.setdefault(space, WeakKeyDictionary())
    if whole not in known:
        known[whole] = whole.nodes.interpolation(space.points)
    return known[whole]


def coarsen(space: Space, values: Array, whole: Space) -> Array:
    """A distributed field on a whole mesh: averaged if that is much coarser, since samples would alias a rough one."""
    if space.nodes.count < 4 * whole.nodes.count:
        return space.sample(values, whole.points)
    collect = interpolation(whole, space).T
    sums = total(space.comm, collect @ (space.weights[:, None] * np.c_[values, np.ones(len(values))]))
    return sums[:, :-1] / sums[:, -1:]
