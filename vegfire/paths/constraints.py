"""What is reported of a path's constraints: where they bind, and their multipliers. Collective."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from vegfire.arrays import Array, Mask
from vegfire.discrete.constraints import Constraints
from vegfire.discrete.fields import Field
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.softening import of_controls
from vegfire.discrete.violations import (
    broken_by_controls,
    entry_of,
    on_controls,
    shortfall_in_words,
    violations_of,
)
from vegfire.errors import CannotKeep, InputError
from vegfire.parallel import largest
from vegfire.paths.checks import extent
from vegfire.problem.structure import MOST_STRAIN, Constraint
from vegfire.spacetime.form import AllAtOnceForm

#: A start may miss a constraint by this share of the state's size, which is rounding.
ROUNDING = 1e-9

#: A constraint with its entry and its multipliers.
Described = tuple[Constraint, dict[str, Any], Array]


def require_admissible(level: SemiDiscreteSystem, start: Field) -> None:
    """A start with costates comes from a solution, and may give as much as a penalty lets those."""
    if not level.structure.kept_by("multipliers"):
        return
    values, constraints = start.on(level), Constraints(level, np.zeros(1))
    slack = MOST_STRAIN * level.softness if values.shape[1] > level.states else ROUNDING
    worst = level.space.maximum(constraints.gauges.violations(constraints.slack(values[None])[0]))
    for j in np.flatnonzero((worst > slack) & ~constraints.is_lower_bound):
        entry, violation = entry_of(level, x := constraints.kinds[j]), worst[j] * constraints.state_scales[j]
        missed = shortfall_in_words(level, x, entry, violation)
        raise InputError(f"the start violates the constraint {entry['text']}: in {start.label}, {missed}")


def described(form: AllAtOnceForm, u: Array) -> tuple[dict[str, dict[str, Any]], Array]:
    """Each constraint's entry in the summary, but for its cost; and its multiplier at each instant and node, in the
    model's units. A state's own lower bound is left out unless it binds."""
    found = [*_on_states(form, u), *_on_controls(form, u)]
    shape = len(found), form.time_mesh.count + form.time_mesh.has_end, form.level.shape[0]
    return {x.name: entry for x, entry, _ in found}, np.moveaxis(np.reshape([x[2] for x in found], shape), 0, -1)


def _on_states(form: AllAtOnceForm, u: Array) -> Iterator[Described]:
    """The multiplier of a constraint at the final time is its jump there."""
    if (augmentation := form.augmentation) is None:
        return
    level, constraints, mesh, space = form.level, augmentation.constraints, form.time_mesh, form.level.space
    values, jumps = augmentation.split(augmentation.values(u) * constraints.weights)
    values, jumps = values * constraints.costate_scales, jumps * constraints.costate_scales
    slack = Constraints(level, mesh.times).slack(np.r_[form.start[None], u[..., : level.states]])
    violations = constraints.gauges.violations(slack) * constraints.state_scales
    marginal = mesh.spans * np.exp(-level.rho * mesh.times[1:]) @ space.mean(values)
    marginal += np.exp(-level.rho * mesh.times[-1]) * space.mean(jumps)
    for j, (x, is_own) in enumerate(zip(constraints.kinds, constraints.is_lower_bound, strict=True)):
        binds: Any = values[..., j] != 0
        binds[-1] |= jumps[:, j] != 0
        field = np.r_[values[:1, :, j] * (slack[0, :, j] <= ROUNDING), values[..., j]]
        field[-1] = jumps[:, j] if x.is_final else field[-1]
        entry = entry_of(level, x, float(constraints.bounds[j]) if is_own else None)
        entry |= _use(form, binds, field, violations[..., j], marginal[j])
        entry |= {"final_multiplier": largest(level.comm, abs(jumps[:, j]))} if level.end else {}
        entry |= {"times": [level.end] * 2} if x.is_final and entry["binds"] else {}
        if entry["binds"] or not is_own:
            yield x, entry | ({"is_lower_bound": True} if is_own else {}), field


def _on_controls(form: AllAtOnceForm, u: Array) -> Iterator[Described]:
    """Raises CannotKeep if the path comes to states at which no controls keep one."""
    if not (kinds := on_controls(level := form.level)):
        return
    mesh, instants = form.time_mesh, np.array(list(form.instants(u)))
    for x, k, violation in broken_by_controls(level, instants, mesh.times):
        missed = shortfall_in_words(level, x, entry := entry_of(level, x), violation)
        raise CannotKeep(
            f"the constraint {entry['text']} cannot be kept by any controls at t = {mesh.times[k]:.3g}: {missed}. "
            "If other states would allow it, constrain the states as well"
        )
    at_stages = [of_controls(x.reaction, y) for x, y in zip(form.interval_levels, form.stages(u), strict=True)]
    at_instants = [of_controls(x.reaction, y) for x, y in zip(level.at_times(mesh.times), instants, strict=True)]
    for x, violations in zip(kinds, violations_of(level, kinds, instants, mesh.times).T, strict=True):
        values, field = (np.array([y[x.name] for y in found]) for found in (at_stages, at_instants))
        marginal = level.space.mean(mesh.discounted(level.rho) @ values)
        yield x, entry_of(level, x) | _use(form, values != 0, field, violations, marginal), field


def _use(form: AllAtOnceForm, binds: Mask, field: Array, violations: Array, marginal: Any) -> dict[str, Any]:
    """`binds` is by interval and node, and the multipliers' `field` by instant and node."""
    comm, shares = form.level.comm, form.level.space.mean(binds.T.astype(float))
    entry = {"largest_violation": largest(comm, violations), "binds": bool(shares.any())}
    entry |= {"largest_multiplier": largest(comm, abs(field)), "marginal_cost": float(marginal)}
    return entry | ({"cost": None, **extent(form, shares, binds.any(0))} if shares.any() else {"cost": 0.0})
