"""The optima of the flat problem: the land as one node, with the mean of its maps and of its start.

They cost next to nothing, so many guesses are tried. They include those that end at zero, cycle, or never settle.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from vegfire.arrays import Array, rounded
from vegfire.ascent.climbing import Insistence, climb
from vegfire.ascent.flow import can_flow
from vegfire.discrete.lumped import flattened
from vegfire.errors import SolverError
from vegfire.parallel import Comm, parallel_map
from vegfire.paths.trajectory import Trajectory
from vegfire.problem import flat
from vegfire.search.policies import under_best_uniform, under_tax


@dataclass(frozen=True)
class FlatSettings:
    #: So many of the flat states are aimed for, and as many of the extinct ones.
    states: int = 4
    steps: int = 60
    #: A second guess takes this many times as long to leave the start.
    slow_pace: float = 5
    #: A third follows the dynamics under this many times the state's costates, which holds the controls back.
    high_tax: float = 4
    #: Two optima are one if their values agree to this share. So many are kept.
    same_value: float = 3e-4
    kept: int = 3


FLAT = FlatSettings()


class FlatOptimum(NamedTuple):
    """How it was found, and the path `packed` (intervals, 1, ...)."""

    value: float
    origin: str
    u: Array


def flat_optima(like: Trajectory, ranks: Comm) -> list[FlatOptimum]:
    """For the start of this path and on its time mesh, the best first. If there is none, a plain guess. Collective."""
    point, start = flattened(like.level), rounded(like.level.space.mean(like.start))[None]
    on_point = replace(
        like, level=point, start=start, u=rounded(like.level.space.mean(like.u))[:, None], multipliers=None
    )
    living, extinct = (
        find(point.model, point.parameters.values)[: FLAT.states] / point.scale
        for find in (flat.flat_states, flat.extinct_states)
    )
    ends = [(f"flat state {k}", u) for k, u in enumerate(living, 1)]
    ends += [] if ends else [("the typical state", point.problem.scales.reference / point.scale)]
    ends += [(f"extinct state {k}", u) for k, u in enumerate(extinct, 1)]

    def towards(end: Array, pace: float = 1) -> Trajectory:
        return on_point.approaching(np.tile(end, (like.intervals, 1, 1)), pace)

    def guesses(end: Array | None) -> Iterator[Trajectory]:
        if end is None:
            with suppress(SolverError):
                yield under_best_uniform(on_point)
        else:
            yield from (towards(end), towards(end, FLAT.slow_pace))
            yield under_tax(on_point, FLAT.high_tax * end[None, point.states :])

    def optima(insistence: Insistence, name: str, end: Array | None) -> Iterator[FlatOptimum]:
        for guess in guesses(end):
            with suppress(SolverError):  # the land may yet keep a constraint that its mean cannot
                climbed = climb(guess, FLAT.steps, True, insistence)
                if math.isfinite(value := climbed.estimate()):
                    yield FlatOptimum(value, f"a flat optimum, by way of {name}", climbed.path.packed())

    def by_way_of(tasks: list[tuple[str, Array | None]], how: Insistence, most: int | None) -> list[list[FlatOptimum]]:
        quietly = np.errstate(all="ignore")
        return parallel_map(ranks, quietly(lambda task: list(itertools.islice(optima(how, *task), most))), tasks)

    # The flow is far quicker, so the monotone ascent only serves for the richer ends to which that finds no way.
    found = by_way_of([*ends], Insistence.NEVER, None) if can_flow(on_point) else []
    if any(found):
        enough = point.rho * max(x.value for x in itertools.chain(*found))
        missed = (end for end, ways in zip(ends, found, strict=True) if not ways)
        found += by_way_of([x for x in missed if point.profit(x[1][None]) > enough], Insistence.ALWAYS, 1)
    else:
        found = by_way_of([*ends, ("a uniform rate", None)], Insistence.ALWAYS, None)
    kept: list[FlatOptimum] = []
    for optimum in itertools.chain(*found):
        if not any(math.isclose(optimum.value, x.value, rel_tol=FLAT.same_value) for x in kept):
            kept.append(optimum)
    best = sorted(kept, key=lambda x: -x.value)[: FLAT.kept]
    return best or [FlatOptimum(-math.inf, ends[0][0], towards(ends[0][1]).u)]
