"""What is reported of a path's constraints: where they bind, and their multipliers. Collective."""

from __future__ import annotations

from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.fields import Field
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import InputError
from vegfire.parallel import largest
from vegfire.paths.checks import extent
from vegfire.problem.structure import MOST_STRAIN
from vegfire.spacetime.form import AllAtOnceForm

#: A start may miss a constraint by this share of the state's size, which is rounding.
ROUNDING = 1e-9


def require_admissible(level: SemiDiscreteSystem, start: Field) -> None:
    """A start with costates comes from a solution, and may give as much as a penalty lets those."""
    if not level.structure.constraints:
        return
    values, softening = start.on(level), level.softening
    slack = MOST_STRAIN * level.softness if values.shape[1] > level.states else ROUNDING
    worst = level.space.maximum(softening.violations(values))
    for x, bound, violation, size in zip(softening.constraints, softening.bounds, worst, softening.sizes, strict=True):
        if violation > slack * size:
            reached = f"{'the mean is' if x.is_mean else x.state + ' reaches'} {bound - x.sign * violation:.6g}"
            raise InputError(f"the start violates the constraint {x.in_words(bound)}: in {start.label}, {reached}")


def described(form: AllAtOnceForm, u: Array) -> tuple[dict[str, dict[str, Any]], Array]:
    """Each constraint's entry in the summary, but for its cost; and its multiplier at each instant and node, in the
    model's units. A state's own lower bound is left out unless it binds."""
    level, augmentation, entries, fields = form.level, form.augmentation, {}, []
    if augmentation is None:
        return {}, np.zeros((form.time_mesh.count + form.time_mesh.has_end, level.shape[0], 0))
    constraints, mesh, space = augmentation.constraints, form.time_mesh, level.space
    values, jumps = (x * constraints.costate_scales for x in augmentation.split(augmentation.values(u)))
    slack = constraints.slack(np.r_[form.start[None], u[..., : level.states]]) * constraints.state_scales
    marginal = mesh.spans * np.exp(-level.rho * mesh.times[1:]) @ space.mean(values)
    marginal += np.exp(-level.rho * mesh.times[-1]) * space.mean(jumps)
    for j, (x, bound) in enumerate(zip(constraints.kinds, constraints.bounds.tolist(), strict=True)):
        binds: Any = values[..., j] > 0
        binds[-1] |= jumps[:, j] > 0
        shares = space.mean(binds.T.astype(float))
        if constraints.is_lower_bound[j] and not shares.any():
            continue
        entry: dict[str, Any] = {"text": x.in_words(bound), "state": x.state, "is_mean": x.is_mean, "bound": bound}
        entry |= {"is_lower_bound": True} if constraints.is_lower_bound[j] else {}
        entry |= {"size": float(constraints.sizes[j] * constraints.state_scales[j])}
        entry |= {"largest_violation": max(largest(level.comm, -slack[..., j]), 0.0), "binds": bool(shares.any())}
        entry |= {"largest_multiplier": largest(level.comm, values[..., j]), "marginal_cost": float(marginal[j])}
        entry |= {"final_multiplier": largest(level.comm, jumps[:, j])} if level.end else {}
        entries[x.name] = entry | (
            {"cost": None, **extent(form, shares, binds.any(0))} if shares.any() else {"cost": 0.0}
        )
        is_on_bound = slack[0, :, j] <= ROUNDING * constraints.state_scales[j]
        fields.append(np.r_[values[:1, :, j] * is_on_bound, values[..., j]])
    return entries, np.moveaxis(np.reshape(fields, (-1, len(mesh) + 1, level.shape[0])), 0, -1)
