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


def neighbours(times: Array, at: Array) -> tuple[Index, Array]:
    """For linear interpolation from rising `times` to `at`, constant beyond the ends: the two times that each lies
    between, and their weights."""
    if len(times) == 1:
        return np.zeros((len(at), 1), np.intp), np.ones((len(at), 1))
    pairs = np.searchsorted(times[1:-1], at, "right")[:, None] + np.arange(2)
    before, after = times[pairs].T
    share = np.minimum(np.maximum((at - before) / (after - before), 0), 1)
    return pairs, np.stack([1 - share, share], 1)


def mixing_matrix(columns: Index, weights: Array, width: int) -> Any:
    """The sparse matrix with these weights in these columns of each row."""
    import scipy.sparse as sp

    starts = columns.shape[1] * np.arange(len(columns) + 1)
    return sp.csr_array((weights.ravel(), columns.ravel(), starts), (len(columns), width))


def interpolation_matrix(times: Array, at: Array) -> Any:
    """That of `neighbours`."""
    return mixing_matrix(*neighbours(times, at), len(times))


def discounted_mean(times: Array, values: Array, rho: float) -> Array:
    """Of values at these times, by the trapezoidal rule. What is not a number counts as 0."""
    if len(times) > 1:
        weights = np.diff(times) * np.exp(-rho * (times[1:] + times[:-1]) / 2)
        values = (weights @ (values[1:] + values[:-1]) / (2 * weights.sum()))[None]
    return rounded(np.nan_to_num(values[0]))


def principal_parts(columns: Array, most: int = 6) -> Array:
    """No more than so many mixtures of the columns, which keep as much as can be of how the rows differ."""
    if columns.shape[1] <= most:
        return columns
    centred = columns - columns.mean(0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, -most:]
