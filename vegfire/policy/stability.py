"""Whether a target holds by itself once the planner has fixed its tax, or its effort."""

from __future__ import annotations

import numpy as np

from vegfire.errors import SolverError
from vegfire.parallel import parallel_map
from vegfire.spectrum.defect import by_shift_invert
from vegfire.steady.state import SteadyState


def growth_rates(state: SteadyState) -> dict[str, float | None]:
    """The fastest growth of a disturbance under "tax" and under "effort", on the search level; negative if stable.
    Collective."""
    search, u = state.system.levels.search, state.solved.root.u
    imposed = {
        "tax": u[:, search.states :] * search.scale[search.states :],
        "effort": search.reaction.outcome(u)[:, :-1],
    }

    def rate(regime: str) -> float | None:
        level = search.under(regime).imposing(imposed[regime])
        try:
            return float(by_shift_invert(level, np.ascontiguousarray(u[:, : search.states])).values.real.max())
        except SolverError:
            return None

    return dict(zip(imposed, parallel_map(state.system.levels.search_layout.time, rate, list(imposed)), strict=True))
