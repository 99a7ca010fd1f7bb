"""Telling the numbers that stand for no data from measurements."""

import numpy as np

from vegfire.arrays import kd_tree

#: The customary codes of GIS programs and of NetCDF and Surfer files, and the ends of the integer types.
_CODES = (-999, -999.9, -9999, -9999.9, -99999, -999999, -32768, -32767, 32767, 65535, -(2**31), 2**31 - 1, 2**32 - 1)
_CODES_OF_ANY_SIGN = (1e20, 1e30, 9.96921e36, 1.70141e38)
#: The ends of float32, however many digits they were written with.
_FLOAT32 = 3.39e38, 3.41e38
#: Codes that may just as well be data, such as a prohibitive cost. They count only outside the land.
_DOUBTFUL_CODES = (-99, 255, 999, 9999, 99999)
#: A code is a measurement after all if other values of its column come this near to it, relative to its size.
_COMPANY = 0.1

#: A value is far beyond a range if it misses it by this many widths of the range, or by this many times what the
#: steepest slope inside would explain. Either way it must miss by this share of the values' size.
_WIDTHS, _SLOPES, _SHARE = 3, 10, 0.5
#: The points inside the land, by dimension, that it takes to know a field's range there.
_TELLING_POINTS = {1: 5, 2: 16}
#: The steepest slope is sought at about this many points.
_SLOPE_SAMPLES = 20_000


def missing(values: np.ndarray) -> np.ndarray:
    """Which values of a column are NaN or a customary code."""
    size = np.abs(values)
    coded = (size >= _FLOAT32[0]) & (size <= _FLOAT32[1])
    for code in _CODES:
        coded |= np.abs(values - code) <= 1e-7 * abs(code)  # a code may have passed through float32
    for code in _CODES_OF_ANY_SIGN:
        coded |= np.abs(size - code) <= 1e-5 * code
    others = values[~coded]
    for code in np.unique(values[coded]):
        if (np.abs(others - code) <= _COMPANY * abs(code)).any():
            coded &= values != code
    return coded | np.isnan(values)


def far_beyond(points: np.ndarray, values: np.ndarray, inside: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Which of the `kept` values lie far beyond the range of those `inside` the land."""
    if not inside.any():
        return np.zeros(len(values), bool)
    low, high = values[inside].min(), values[inside].max()
    excess = np.where(kept, np.maximum(low - values, values - high), 0)
    far = excess > _SHARE * max(abs(low), abs(high))
    if (doubtful := far & (excess <= _WIDTHS * (high - low))).any():
        known, tree = values[inside], kd_tree(points[inside])
        some = slice(None, None, 1 + len(known) // _SLOPE_SAMPLES)
        distances, neighbours = tree.query(tree.data[some], k=min(5, len(known)))
        steepest = (np.abs(known[neighbours] - known[some, None]) / np.where(distances > 0, distances, np.inf)).max()
        far[doubtful] = excess[doubtful] > _SLOPES * steepest * tree.query(points[doubtful])[0]
    return far


def is_fill(far_values: np.ndarray, points_inside: int, dimension: int) -> bool:
    """Whether values that are far beyond those inside the land can safely be taken for no data."""
    return points_inside >= _TELLING_POINTS[dimension] or bool(np.isin(far_values, _DOUBTFUL_CODES).all())


def is_padding(value: float, count: int, least: float, greatest: float) -> bool:
    """Whether so many pixels around the land, all with one value, stand for no data. Inside, the values have this
    range."""
    return not least <= value <= greatest and (value in (0, *_DOUBTFUL_CODES) or count >= _TELLING_POINTS[2])
