"""Whether a target holds by itself once the planner has fixed its tax, or its effort."""

from __future__ import annotations

import numpy as np

from vegfire.errors import SolverError
from vegfire.ranks import spread
from vegfire.spectrum.defect import by_shift_invert
from vegfire.steady.state import SteadyState


def growth_rates(state: SteadyState) -> dict[str, float | None]:
    """The fastest growth of a disturbance under "tax" and under "effort", on the search mesh; negative if stable.
    Collective."""
    base, u = state.system._base, state._solved.root.u
    imposed = {"tax": u[:, base.states :] * base.scale[base.states :], "effort": base.reaction.outcome(u)[:, :-1]}

    def rate(regime: str) -> float | None:
        mesh = base.under(regime).imposing(imposed[regime])
        try:
            return float(by_shift_invert(mesh, np.ascontiguousarray(u[:, : base.states])).values.real.max())
        except SolverError:
            return None

    return dict(zip(imposed, spread(state.system.comm, rate, list(imposed)), strict=True))
