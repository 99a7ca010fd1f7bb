"""Names for the kinds of NumPy array, a cache for what is derived from arrays, and a tree to search points."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]
Index = NDArray[np.intp]
Mask = NDArray[np.bool_]

#: Added to a divisor that may be zero.
TINY = 1e-300

T = TypeVar("T")


class Cache(dict[Hashable, Any]):
    """Lets higher layers keep what they build for an object, such as a solver for a space, for as long as it lives."""

    def built(self, key: Any, build: Callable[[], T]) -> T:
        if key not in self:
            self[key] = build()
        return self[key]


def kd_tree(points: Array) -> Any:
    """SciPy's tree for nearest neighbours, split at midpoints.

    Its default, medians, recurses until it crashes if many points have the coordinate 0 and subnormal numbers are
    flushed to zero. Loading any of Firedrake's kernels turns that on.
    """
    from scipy.spatial import KDTree

    return KDTree(points, balanced_tree=False)


def rounded(values: Array) -> Array:
    """To single precision. That removes the last digits of a sum over ranks, which depend on their number."""
    return np.asarray(values, np.float32).astype(float)
