"""Finding the eigenvalues that cross the strip's edge and come back within one continuation step."""

from __future__ import annotations

import numpy as np

from vegfire.arrays import Array


def turn_across(places: Array, distances: Array, reach: float = 1.0) -> float | None:
    """A place between the samples at which some distance may have the other sign than at both its neighbours.

    `distances` is (places, curves). A parabola through three samples judges each turn, and counts if it comes the share
    `reach` of the way to zero from the nearest of them. Places at or before 0 only help to shape the parabolas.
    """
    for k in range(len(places) - 2):
        x, y = places[k : k + 3], distances[k : k + 3]
        a, b, c = np.linalg.solve(np.vander(x - x[1]), y)
        with np.errstate(all="ignore"):
            vertex, extreme = x[1] - b / (2 * a), c - b**2 / (4 * a)
            nearest = np.where(y[1] > 0, y.min(0), y.max(0))
            crosses = (y.min(0) * y.max(0) > 0) & (extreme / nearest < 1 - reach)
        if (found := crosses & (vertex > max(x[0], 0)) & (vertex < x[2])).any():
            return float(vertex[np.argmax(found)])
    return None


def between_opposite_crossings(places: Array, distances: Array) -> float | None:
    """A place that parts a crossing of zero from one in the opposite direction, on any of the curves."""
    changes = np.diff((distances <= 0).astype(int), axis=0)
    rising, falling = (np.flatnonzero((changes == sign).any(1)) for sign in (1, -1))
    if not len(rising) or not len(falling):
        return None
    first, second = sorted((rising[0], falling[0]))
    return float(places[first + 1] + places[second]) / 2
