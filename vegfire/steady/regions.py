"""Which steady states there are in each region between the curves of two parameters."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from vegfire.arrays import Array, Mask
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import SolverError
from vegfire.geometry.partition import Partition
from vegfire.parallel import Comm, parallel_map
from vegfire.spectrum.defect import of_flat_state
from vegfire.steady.branches import ParameterRange, TracedBranch
from vegfire.steady.curves import Curve
from vegfire.steady.search import flat_states

#: So many of the widest regions are examined.
MOST_REGIONS = 300


def regions(
    level: SemiDiscreteSystem,
    ranges: tuple[ParameterRange, ParameterRange],
    curves: Sequence[Curve],
    branches: Sequence[TracedBranch],
    comm: Comm,
) -> list[dict[str, Any]]:
    """For each: a point `at` which the `flat_defects` were counted, one for each flat state, unless there can be none.
    `lasting_patterns` is true if the `branches` have one of defect 0 all across it, and else not known. Collective."""
    names = [x.name for x in ranges]
    lines = (np.array([[point[name] for name in names] for point in curve.points]) for curve in curves)
    partition = Partition(lines, [(x.low, x.high) for x in ranges])
    along = partition.centres(0)
    crossed = partition.labels[partition.pixels(np.c_[along, np.full(len(along), level.parameters[names[1]])])]
    lasts = _has_lasting_pattern(branches, along)

    def described(region: tuple[int, Array]) -> dict[str, Any]:
        at, on_line = dict(zip(names, region[1].tolist(), strict=True)), lasts[crossed == region[0]]
        defects = _flat_defects(level.at(names[0], at[names[0]]).at(names[1], at[names[1]]))
        return {"at": at, "flat_defects": defects, "lasting_patterns": bool(len(on_line) and on_line.all()) or None}

    return parallel_map(comm, described, list(itertools.islice(partition.regions(), MOST_REGIONS)))


def _flat_defects(level: SemiDiscreteSystem) -> list[int | None] | None:
    if not level.uniform:
        return None
    try:
        states = flat_states(level)
        return [None if level.softening.binds(level.space.tiled(u)) else of_flat_state(level, u).defect for u in states]
    except SolverError:
        return None


def _has_lasting_pattern(branches: Sequence[TracedBranch], values: Array) -> Mask:
    found = np.zeros(len(values), bool)
    for a, b in (pair for branch in branches if not branch.flat for pair in itertools.pairwise(branch.points)):
        if a.defect == b.defect == 0:
            found |= (values - a.parameter) * (values - b.parameter) <= 0
    return found
