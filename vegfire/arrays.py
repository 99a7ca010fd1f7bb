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
    with np.errstate(over="ignore"):
        return np.asarray(values, np.float32).astype(float)


def interpolation_matrix(times: Array, at: Array) -> Any:
    """The sparse matrix of linear interpolation from rising `times` to `at`, constant beyond the ends."""
    import scipy.sparse as sp

    if len(times) == 1:
        return sp.csr_array(np.ones((len(at), 1)))
    below = np.clip(np.searchsorted(times, at, "right") - 1, 0, len(times) - 2)
    share = np.clip((at - times[below]) / np.diff(times)[below], 0, 1)
    entries = np.c_[1 - share, share].ravel(), np.c_[below, below + 1].ravel(), 2 * np.arange(len(at) + 1)
    return sp.csr_array(entries, (len(at), len(times)))


def principal_parts(columns: Array, most: int = 6) -> Array:
    """No more than so many mixtures of the columns, which keep as much as can be of how the rows differ."""
    if columns.shape[1] <= most:
        return columns
    centred = columns - columns.mean(0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, -most:]
