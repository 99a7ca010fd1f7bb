"""Whether the points of a survey cover a domain, which is known only through sample points.

A coarse survey covers as well as a fine one. What counts as missing is room that is large both as a share of the
domain and against the survey's own spacing there. Each function returns the cause of a refusal, or None.
"""

import numpy as np

from vegfire.arrays import kd_tree
from vegfire.readers.text import point_label

# Shares of the domain's width.
_HARMLESS_MARGIN = 0.03
_LARGEST_MARGIN = 0.38
_HARMLESS_DISTANCE = 0.05
_RESOLUTION = 0.004

# n random points leave a share f of the domain empty with probability exp(-n f).
_IMPROBABLE = 10.0


def uncovered(points: np.ndarray, axes: tuple[np.ndarray, ...] | None, samples: np.ndarray) -> str | None:
    """Check a survey's points, which fill the tensor grid `axes` if that is given."""
    if cause := _too_wide(points, samples):
        return cause
    for direction, name in enumerate("xy"[: points.shape[1]]):
        if max(_margins(points[:, direction], samples[:, direction])) > _LARGEST_MARGIN * np.ptp(samples[:, direction]):
            return _short_of(name, points[:, direction], samples[:, direction])
    if axes is None:
        return _scattered(points, samples)
    causes = (
        _along_axis(name, axis, np.unique(along)) for name, axis, along in zip("xy", axes, samples.T, strict=False)
    )
    return next(filter(None, causes), None)


def _too_wide(points: np.ndarray, samples: np.ndarray) -> str | None:
    """A map of a far larger area is fine if it resolves the domain; otherwise its units are likely smaller ones."""
    width = np.ptp(samples, axis=0).max()
    if np.ptp(points, axis=0).max() <= 4 * width:
        return None
    ratio = np.ptp(points, axis=0).max() / width
    centre = (samples.min(axis=0) + samples.max(axis=0)) / 2
    near = np.count_nonzero((np.abs(points - centre) <= width / 2).all(axis=1))
    if near >= min(ratio, 20) ** points.shape[1]:
        return None
    return f"they span {ratio:.4g} times its width and only {near} lie in it; are they in other units?"


def _margins(coordinate: np.ndarray, along: np.ndarray) -> tuple[float, float]:
    """How far the domain reaches beyond the survey, below and above."""
    return coordinate.min() - along.min(), along.max() - coordinate.max()


def _short_of(name: str, coordinate: np.ndarray, along: np.ndarray) -> str:
    return (
        f"{name} runs from {coordinate.min():.8g} to {coordinate.max():.8g} in the file, but from {along.min():.8g} "
        f"to {along.max():.8g} in the domain; check the units and the origin, and that no rows are missing"
    )


def _along_axis(name: str, axis: np.ndarray, along: np.ndarray) -> str | None:
    width = np.ptp(along)
    steps = np.diff(axis)
    ratios = steps[1:] / np.maximum(steps[:-1], 1e-100)
    is_regular = len(steps) >= 4 and np.mean(np.abs(ratios - 1) < 0.25) >= 0.6
    by_chance = 0.0 if is_regular else _IMPROBABLE / len(axis)
    for margin, step in zip(_margins(axis, along), (steps[:2].max(), steps[-2:].max()), strict=True):
        if margin > max(0.75 * step, _HARMLESS_MARGIN * width, by_chance * width):
            return _short_of(name, axis, along)
    for gap in np.flatnonzero(
        (steps > 2 * _HARMLESS_DISTANCE * width) & (axis[1:] > along[0]) & (axis[:-1] < along[-1])
    ):
        low, high = axis[gap : gap + 2]
        span = 2 if is_regular else 6
        neighbours = np.r_[steps[max(gap - span, 0) : gap], steps[gap + 1 : gap + 1 + span]]
        if len(neighbours) < 2:
            continue
        usual = 2.5 * neighbours.max() if is_regular else max(3 * neighbours.max(), 12 * np.median(steps))
        if high - low > usual and (np.minimum(along - low, high - along) > _HARMLESS_DISTANCE * width).any():
            return f"there are none between {name} = {low:.8g} and {name} = {high:.8g}"
    return None


def _scattered(points: np.ndarray, samples: np.ndarray) -> str | None:
    width = np.ptp(samples, axis=0).max()
    thinned = _thinned(points, _RESOLUTION * width)
    tree = kd_tree(thinned)
    distance = tree.query(samples)[0]
    # Transects leave the same room everywhere, which is a spacing and not a gap.
    within = ((samples >= points.min(axis=0)) & (samples <= points.max(axis=0))).all(axis=1)
    usual = min(2.5 * np.median(distance[within]), 0.2 * width) if within.any() else 0.0

    for direction, name in enumerate("xy"):
        for sign in (-1, 1):
            coordinate, along = sign * thinned[:, direction], sign * samples[:, direction]
            margin = along.max() - (sign * points[:, direction]).max()
            spacing = tree.query(thinned[np.argsort(coordinate)[-4:]], k=3)[0].max()
            share = np.mean(along > along.max() - margin)
            is_wide = margin > max(_HARMLESS_MARGIN * np.ptp(along), 0.75 * spacing, usual)
            if is_wide and min(share, margin / np.ptp(along)) * len(thinned) > _IMPROBABLE:
                return _short_of(name, points[:, direction], samples[:, direction])

    remote = np.flatnonzero(distance > max(_HARMLESS_DISTANCE * width, usual))
    if remote.size and len(thinned) > 8:
        # A point speaks for a disc somewhat larger than the one that holds its 8 neighbours.
        reach = 1.1 * tree.query(thinned, k=[9])[0][:, 0]
        useful = reach > np.maximum(kd_tree(samples[remote]).query(thinned)[0], _HARMLESS_DISTANCE * width)
        for point, radius in zip(thinned[useful], reach[useful], strict=True):
            remote = remote[np.hypot(*(samples[remote] - point).T) > radius]
        remote = remote[np.argsort(-distance[remote], kind="stable")]
        for sample in remote[:: len(remote) // 100 + 1]:
            share = np.mean(np.hypot(*(samples - samples[sample]).T) < distance[sample])
            if share * len(thinned) > _IMPROBABLE + np.log(len(thinned)):
                return f"there are none within {distance[sample]:.3g} of {point_label(samples[sample])}"
    return None


def _thinned(points: np.ndarray, spacing: float) -> np.ndarray:
    """One point from each occupied square of this size."""
    squares = np.floor(points / spacing)
    return points[np.unique(squares[:, 0] + 1j * squares[:, 1], return_index=True)[1]]
