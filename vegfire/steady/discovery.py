"""Finding many steady states at once: deflation and branch following under a stated budget."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.flat import nearest_flat_state
from vegfire.discrete.system import CanonicalSystem
from vegfire.errors import SolverError
from vegfire.nonlinear.arclength import Pace
from vegfire.ranks import say, stage
from vegfire.steady import named
from vegfire.steady.network import Network
from vegfire.steady.problem import polish
from vegfire.steady.search import Search, flat_states
from vegfire.steady.sources import Source, require_room_for_modes, root_of
from vegfire.steady.state import Root, SteadyState, finish_all
from vegfire.steady.switching import widened

#: Guesses, generations of branches and continuation points, by dimension.
DEFAULTS = {1: (168, 1, 400), 2: (48, 1, 100)}


class SteadyStates(tuple[SteadyState, ...]):
    """The states found, the most valuable first, one of each set of mirror images. `searched` says what was tried."""

    searched: dict[str, Any]

    @property
    def flat(self) -> SteadyState:
        """The flat state of highest value; where parameters vary in space, the state continued from it."""
        return self.by_id("flat")

    @property
    def with_saddle_property(self) -> list[SteadyState]:
        """Those of defect 0."""
        return [state for state in self if state.defect == 0]

    def by_id(self, id: str) -> SteadyState:
        for state in self:
            if state.id == id:
                return state
        raise SolverError(f"no state '{id}' was found")


def discover(
    system: CanonicalSystem,
    *,
    guesses: Sequence[Source] = (),
    budget: int | None = None,
    depth: int | None = None,
    points: int | None = None,
    seed: int = 0,
) -> SteadyStates:
    """Tries your `guesses`, follows branches for `depth` generations and `points` points, then tries `budget` guesses
    of its own. The same seed gives the same states on any number of ranks. More states may exist than any search
    finds."""
    require_room_for_modes(system)
    base, rate = system._base, system._scales.rate
    budget, depth, points = (
        a if a is not None else b
        for a, b in zip((budget, depth, points), DEFAULTS[system._domain.dimension], strict=True)
    )
    search = Search(base, rate, system.comm, system._journal)
    with stage("Search"):
        for source in ("flat", *guesses):
            with suppress(SolverError):
                search.add([root_of(system, source)])
        if base.uniform:
            search.add([Root(np.tile(u, (base.shape[0], 1)), "flat") for u in flat_states(base)])
        followed = _follow_branches(system, search, depth, points)
        search.run(budget, seed)
    say(f"solving for {len(search.roots)} states on {system._other.space.nodes.count:,} nodes")
    states = SteadyStates(sorted(finish_all(system, search.roots), key=lambda state: -float(f"{state.value:.5e}")))
    _name(states, base)
    states.searched = {"budget": budget, "seed": seed, "depth": depth, "points": points, "guesses_tried": search.tried}
    states.searched |= followed | {"search_nodes": base.shape[0]}
    return states


def _name(states: Sequence[SteadyState], base: Discretisation) -> None:
    """A flat state has the id by which it can be asked for, whatever led to it. The others are numbered by value."""
    patterns, unlisted = itertools.count(1), itertools.count(len(flat_states(base)) + 1)
    for state in states:
        root = state._solved.root
        if base.uniform and base.is_flat(root.u):
            state.id, state.origin = named.flat_id(named.flat_number(base, root.u) or next(unlisted)), "flat"
        else:
            state.id = "flat" if root.origin == "flat" else f"s{next(patterns)}"


def _follow_branches(system: CanonicalSystem, search: Search, depth: int, points: int) -> dict[str, Any]:
    """The branches that leave the flat one as the model's first parameter moves."""
    base = system._base
    course = named.around(base, 3, Pace(longest=0.2, turn=0.35, tolerance=1e-7))
    if not depth or not points or not base.uniform:
        return {"branches_followed": 0, "points_used": 0}
    network = Network(base, course, system.comm, system._journal, depth, points, classify_last=False)
    value, u = nearest_flat_state(base.model, base.parameters.values)
    network.course = course = replace(course, low=min(course.low, value), high=max(course.high, value))
    network.seed(np.tile(u / base.scale, (base.shape[0], 1)), value, 0, "flat")
    network.explore()
    met = [(x.point, track) for track in network.tracks for x in track.stations if x.point.parameter == course.marks[0]]
    polished = [(polish(base, widened(point, base.shape).u), track) for point, track in met]
    search.add(
        [
            Root(attempt.u, "flat" if track.flat else f"a branch in {course.name}")
            for attempt, track in polished
            if attempt
        ]
    )
    ranges = {"varied": course.name, "range": [course.low, course.high]}
    return {"branches_followed": len(network.tracks), "points_used": network.spent} | ranges
