"""Finding many steady states at once: deflation and branch following under a stated budget."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import SolverError
from vegfire.nonlinear.arclength import StepControl
from vegfire.parallel import Clock, say, stage
from vegfire.problem.flat import extinct_states, nearest_flat_state
from vegfire.steady import named
from vegfire.steady.branches import widened
from vegfire.steady.network import BranchNetwork
from vegfire.steady.problem import solve_steady
from vegfire.steady.search import Effort, Search, flat_states
from vegfire.steady.sources import Source, require_room_for_modes, root_of
from vegfire.steady.state import Root, SteadyState, finish_all
from vegfire.system import CanonicalSystem

#: The default, by dimension.
EFFORT = {1: Effort(budget=168, depth=1, points=400), 2: Effort(budget=48, depth=1, points=100)}
#: Branches are followed within this factor of the model's first parameter, in steps that need not draw them well.
BRANCH_RANGE, STEP_CONTROL = 3, StepControl(longest=0.2, turn=0.35, tolerance=1e-7)


class SteadyStates(tuple[SteadyState, ...]):
    """The states found, the most valuable first, one of each set of mirror images. `searched` says what was tried."""

    searched: dict[str, Any]

    @property
    def flat(self) -> SteadyState:
        """The flat state of highest value; where parameters vary in space, the state continued from it."""
        return self.by_id("flat")

    @property
    def with_saddle_property(self) -> list[SteadyState]:
        """Those that a path can reach: of defect 0, or the like under a constraint."""
        return [state for state in self if state.is_target]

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
    seconds: float | None = None,
    extinct: bool = False,
) -> SteadyStates:
    """Searches for steady states. More may exist than any search finds.

    Args:
        system: The model on its land.
        guesses: Your own, which are tried first.
        budget: The guesses of vegfire's own, which are tried last.
        depth, points: Branches are followed for so many generations, and so many points in all.
        seed: The same one gives the same states on any number of ranks.
        seconds: No further guesses are tried after this time.
        extinct: Whether to list flat states in which some state rests at its lower bound too.
    """
    system.require_stationary("the search")
    clock = Clock(system.comm, seconds)
    require_room_for_modes(system)
    levels, level = system.levels, system.levels.search
    effort = EFFORT[level.dimension].overridden(budget, depth, points)
    search = Search(level, levels.search_layout.time, system.journal)
    with stage("Search"):
        for source in ("flat", *guesses):
            with suppress(SolverError):
                search.add([root_of(system, source)])
        if level.uniform:
            search.add([Root(level.space.tiled(u), "flat") for u in flat_states(level)])
        followed = _follow_branches(search, effort)
        search.run(effort.budget, seed, clock)
        if extinct:
            search.add(_extinct_roots(level))
    say(f"solving for {len(search.roots)} states on {levels.finer.node_count:,} nodes")
    states = SteadyStates(sorted(finish_all(system, search.roots), key=lambda state: -float(f"{state.value:.5e}")))
    _name(states, level)
    states.searched = {"budget": effort.budget, "seed": seed, "depth": effort.depth, "points": effort.points}
    states.searched |= {"guesses_tried": search.tried, **followed, "search_nodes": level.node_count}
    return states


def _extinct_roots(level: SemiDiscreteSystem) -> list[Root]:
    guesses = extinct_states(level.model, level.parameters.values) / level.scale
    return [Root(x.u, "an extinction") for x in (solve_steady(level, level.space.tiled(u)) for u in guesses) if x]


def _name(states: Sequence[SteadyState], level: SemiDiscreteSystem) -> None:
    """A flat state has the id by which it can be asked for, whatever led to it. The others are numbered by value."""
    patterns, unlisted = itertools.count(1), itertools.count(len(flat_states(level)) + 1)
    extinct = named.extinct_ids()
    for state in states:
        root = state.solved.root
        if level.extinct(root.u).any():
            state.id = next(extinct)
        elif level.is_flat_state(root.u) or named.flat_number(level, root.u):
            state.id, state.origin = named.flat_id(named.flat_number(level, root.u) or next(unlisted)), "flat"
        else:
            state.id = "flat" if root.origin == "flat" else f"s{next(patterns)}"


def _follow_branches(search: Search, effort: Effort) -> dict[str, Any]:
    """Adds the states on the branches that leave the flat one as the model's first parameter moves."""
    level = search.level
    if not effort.depth or not effort.points or not level.uniform or not level.problem.has_space:
        return {"branches_followed": 0, "points_used": 0}
    try:
        value, u = nearest_flat_state(level.model, level.parameters.values)
    except SolverError:
        return {"branches_followed": 0, "points_used": 0}
    varied = named.around(level, BRANCH_RANGE, STEP_CONTROL)
    varied = replace(varied, low=min(varied.low, value), high=max(varied.high, value))
    network = BranchNetwork(
        level, varied, search.groups, search.journal, effort.depth, effort.points, classify_last=False
    )
    network.seed(level.space.tiled(u / level.scale), value, 0, "flat")
    network.explore()
    roots = []
    for branch in network.branches:
        met = (widened(x.solution, level.shape).u for x in branch.points if x.parameter == varied.marks[0])
        attempts = filter(None, (solve_steady(level, guess) for guess in met))
        roots += [Root(attempt.u, "flat" if branch.flat else f"a branch in {varied.name}") for attempt in attempts]
    search.add(roots)
    used = {"branches_followed": len(network.branches), "points_used": network.spent}
    return used | {"varied": varied.name, "range": [varied.low, varied.high]}
