"""Whether a target holds by itself once the planner has fixed its tax, or its effort."""

from __future__ import annotations

import numpy as np

from vegfire.errors import SolverError
from vegfire.spectrum.defect import by_shift_invert
from vegfire.steady.state import SteadyState


def growth_rates(state: SteadyState) -> dict[str, float | None]:
    """The fastest growth of a disturbance under "tax" and under "effort", on the search mesh; negative if stable."""
    base, u = state.system._base, state._solved.root.u
    imposed = {"tax": u[:, base.states :] * base.scale[base.states :], "effort": base.reaction.outcome(u)[:, :-1]}
    rates: dict[str, float | None] = {}
    for regime, values in imposed.items():
        try:
            slow = by_shift_invert(base.under(regime).imposing(values), np.ascontiguousarray(u[:, : base.states]))
            rates[regime] = float(slow.values.real.max())
        except SolverError:
            rates[regime] = None
    return rates
