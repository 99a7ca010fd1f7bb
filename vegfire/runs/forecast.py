"""The time and the memory that `solve` will take, from a study's sizes alone. No mesh is built for that."""

from __future__ import annotations

import math
from dataclasses import dataclass

from vegfire.discrete.hierarchy import EXPECTED_INTERVALS
from vegfire.discrete.lumped import LumpedSystem
from vegfire.discrete.strategy import Land
from vegfire.geometry.domain import Box
from vegfire.paths.ends import usual_horizon
from vegfire.refinement.refinement import REFINEMENT
from vegfire.refinement.time_grids import TIME_GRIDS
from vegfire.spacetime.adaptation import Monitor
from vegfire.spacetime.grading import Grading
from vegfire.system import CanonicalSystem
from vegfire.tuning import ByDimension


@dataclass(frozen=True)
class CostModel:
    """In seconds on the machine of docs/performance.md. scripts/benchmark holds them against its runs."""

    least: ByDimension[float] = ByDimension(line=4, plane=6)
    listing_states: ByDimension[float] = ByDimension(line=3, plane=18)
    #: For each interval that a forcing adds. That is mostly the simulations' steps, however few the nodes are.
    for_interval: float = 0.016
    #: For each node, over the ranks; and the factors on that.
    for_node: ByDimension[float] = ByDimension(line=2e-2, plane=1.8e-3)
    on_mesh: float = 1.3
    with_kinks: float = 5
    assembled: float = 3
    #: Unless its land is large, a plane gets more guesses and moves.
    searched_longer: float = 2.3
    #: This share of that time grows with the intervals.
    in_time: ByDimension[float] = ByDimension(line=0.02, plane=0.5)


COST = CostModel()


def forecast(system: CanonicalSystem) -> dict[str, int]:
    """The `seconds`, and the `peak_mb` of all ranks together."""
    intervals = system.intervals or _intervals(system)
    memory = system.comm.size * system.levels.optimising_demand(intervals).per_rank
    return {"seconds": round(float(f"{_seconds(system, intervals):.2g}")), "peak_mb": round(memory / 2**20)}


def _intervals(system: CanonicalSystem) -> int:
    problem, dimension = system.problem, system.strategy.dimension
    if (forcing := problem.parameters.forcing) is None:
        return EXPECTED_INTERVALS
    onset = Grading.onset_for(problem.scales.rate, max(forcing.rho, 1 / (problem.end or math.inf)))
    grading = Grading(onset, forcing.rho, problem.end or usual_horizon(forcing.rho, system.tolerance))
    needed = Monitor(grading, forcing.signal_at, problem.end is not None).needed(TIME_GRIDS.missed_at_first)
    wanted = round(REFINEMENT.for_long_records * (EXPECTED_INTERVALS + needed))
    return wanted if dimension == 1 else min(wanted, REFINEMENT.most_in_time[dimension])


def _seconds(system: CanonicalSystem, intervals: int) -> float:
    land, problem, dimension = system.plan.study, system.problem, system.strategy.dimension
    fixed = COST.least[dimension] + COST.for_interval * max(intervals - EXPECTED_INTERVALS, 0)
    if not land.has_space:
        return fixed
    factors = (
        (COST.on_mesh, not isinstance(land, Box)),
        (COST.searched_longer, dimension == 2 and not system.plan.is_large),
        (COST.with_kinks, problem.structure.linear or problem.structure.constraints),
        (COST.assembled, system.levels.assembly is not LumpedSystem),
    )
    factor = math.prod(x for x, applies in factors if applies)
    factor *= 1 + COST.in_time[dimension] * (intervals / EXPECTED_INTERVALS - 1)
    sharing = system.comm.size if system.plan.is_large else min(system.comm.size, 2) ** 0.5
    fixed += COST.listing_states[dimension] * (system.strategy.land is Land.SMALL and problem.is_stationary)
    return fixed + factor * COST.for_node[dimension] * land.node_count / sharing
