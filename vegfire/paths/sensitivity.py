"""The derivatives of a path's J in the parameters."""

from __future__ import annotations

import math

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.sensitivity import Envelope
from vegfire.parallel import total
from vegfire.paths.ends import End
from vegfire.spacetime.form import AllAtOnceForm


def worths(form: AllAtOnceForm, ending: End, u: Array) -> Array:
    """For a solution of the form, which has this ending; as an `Envelope` gives them. Collective."""
    level, mesh, envelope = form.level, form.time_mesh, Envelope(form.level)
    weights = mesh.discounted(level.rho)
    found = envelope.of_flow(
        form.interval_levels, form.all_stages(u), weights[mesh.own], mesh.delays(level.rho)[mesh.own]
    )
    if (augmentation := form.augmentation) and (constraints := augmentation.constraints).gauges.gauged:
        shares = np.multiply.outer(mesh.spans * np.exp(-level.rho * mesh.times[1:]), constraints.costate_scales)
        found += envelope.of_gauges(constraints.gauges, u, shares[:, None] * augmentation.values(u))
    if mesh.has_end:
        horizon = float(mesh.times[-1])
        tail = envelope.delayed(ending.tail_worths(form, u), horizon * ending.tail_value(u[-1]))
        found += math.exp(-level.rho * horizon) * tail
    return total(form.layout.time, found)
