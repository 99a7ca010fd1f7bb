"""Cutting a survey into strips, each of which gives the whole survey's values between its two cuts."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace

import numpy as np

from vegfire.arrays import Array, Index, kd_tree
from vegfire.readers.interpolation import enclosing_triangles
from vegfire.readers.survey import Survey

#: A strip has about this many points. That does not depend on the ranks, so that no interpolated value does.
STRIP_POINTS = 20_000
#: A cut is probed at this many places for each point that an even survey would have along it.
PROBES = 8
#: The points nearest to each probe that both sides keep. They hold the corners of any sliver between two probes.
NEIGHBOURS = 8


def strips_of(survey: Survey) -> tuple[Array, list[Survey]]:
    """The rising values of x at which a planar survey is cut, and the strips before, between and after them."""
    x, count = survey.points[:, 0], round(len(survey.points) / STRIP_POINTS)
    cuts = np.unique(np.quantile(x, np.arange(1, count) / count, method="lower"))
    if not len(cuts):
        return cuts, [survey]
    ends = itertools.pairwise([-math.inf, *cuts, math.inf])
    if survey.axes is not None:
        return cuts, [_of_grid(survey, survey.axes, *pair) for pair in ends]
    hull, beside = _shared_rows(survey.points, cuts)
    rows = (
        np.r_[np.flatnonzero((x >= low) & (x <= high)), hull, *beside[k : k + 2]] for k, (low, high) in enumerate(ends)
    )
    return cuts, [replace(survey, points=survey.points[k], values=survey.values[k]) for k in map(np.unique, rows)]


def _of_grid(survey: Survey, axes: tuple[Array, ...], low: float, high: float) -> Survey:
    """It keeps the outermost lines too, since tolerances are relative to the extent."""
    first, last = np.searchsorted(axes[0], [low, high])
    lines = np.unique(np.clip(np.r_[0, first - 1 : last + 2, len(axes[0])], 0, len(axes[0]) - 1))
    rows = np.add.outer(len(axes[1]) * lines, np.arange(len(axes[1]))).ravel()
    return replace(survey, points=survey.points[rows], values=survey.values[rows], axes=(axes[0][lines], axes[1]))


def _shared_rows(points: Array, cuts: Array) -> tuple[Index, list[Index]]:
    """The corners of the hull; and for each end and cut, the points near it or of a triangle that crosses it."""
    from scipy.spatial import ConvexHull

    origin, extent = points.min(0), np.ptp(points, axis=0)
    tree, along = kd_tree((points - origin) / extent.max()), np.linspace(0, extent[1], PROBES * math.isqrt(len(points)))
    probes = np.stack(np.meshgrid(cuts - origin[0], along, indexing="ij"), -1) / extent.max()
    inside, corners = enclosing_triangles(tree, probes.reshape(-1, 2), locally=True)
    cut_of = np.flatnonzero(inside) // len(along)
    beside = [np.union1d(corners[cut_of == k], tree.query(line, NEIGHBOURS)[1]) for k, line in enumerate(probes)]
    return ConvexHull(tree.data).vertices, [np.zeros(0, np.intp), *beside, np.zeros(0, np.intp)]
