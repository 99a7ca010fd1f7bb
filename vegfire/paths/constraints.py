"""Constraints and linear controls along a path: where they bind, and what their softness leaves in J. Collective."""

from __future__ import annotations

from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.fields import Field
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import CannotKeep, InputError
from vegfire.nonlinear.hardening import SHARE_LEFT
from vegfire.parallel import largest, total
from vegfire.paths.checks import extent
from vegfire.paths.correction import lagrangian
from vegfire.problem.structure import MOST_STRAIN
from vegfire.spacetime.form import AllAtOnceForm

#: A path's multipliers have peaks where it meets a constraint. Beyond this strain, no multiplier would keep that.
HOPELESS_STRAIN = 100
#: Nor would one if the violation is this share of that at a far greater softness, and has at least the second strain.
UNYIELDING, TELLING_STRAIN = 0.97, 1
#: A start may miss a constraint by this share of the state's size, which is rounding.
ROUNDING = 1e-9


def require_admissible(level: SemiDiscreteSystem, start: Field) -> None:
    """A start with costates comes from a solution, and may give as much as those do."""
    if not level.structure.constraints:
        return
    values, softening = start.on(level), level.softening
    slack = MOST_STRAIN * level.softness if values.shape[1] > level.states else ROUNDING
    worst = level.space.maximum(softening.violations(values))
    for x, bound, violation, size in zip(softening.constraints, softening.bounds, worst, softening.sizes, strict=True):
        if violation > slack * size:
            reached = f"{'the mean is' if x.is_mean else x.state + ' reaches'} {bound - x.sign * violation:.6g}"
            raise InputError(f"the start violates the constraint {x.in_words(bound)}: in {start.label}, {reached}")


def require_kept(form: AllAtOnceForm, u: Array, softer: tuple[AllAtOnceForm, Array] | None = None) -> None:
    """Raises CannotKeep if the violation does not shrink along with the softness."""
    level = form.level
    if not level.structure.constraints:
        return
    softening, worst = level.softening, _worst(form, u)
    strains = worst.max(0) / (softening.sizes * level.softness)
    is_lost = strains > HOPELESS_STRAIN
    if softer is not None:
        is_lost |= (strains > TELLING_STRAIN) & (worst.max(0) > UNYIELDING * _worst(*softer).max(0))
    for j in np.flatnonzero(is_lost):
        x, bound, k = softening.constraints[j], softening.bounds[j], int(worst[:, j].argmax())
        raise CannotKeep(
            f"the constraint {x.in_words(bound)} cannot be kept: on the path that comes nearest, "
            f"{'the mean of ' * x.is_mean}{x.state} reaches {bound - x.sign * worst[k, j]:.4g} "
            f"by t = {form.time_mesh.times[k + 1]:.3g}"
        )


def remainder(
    form: AllAtOnceForm, u: Array, softer: tuple[AllAtOnceForm, Array], onset: float, end: Array | None
) -> float:
    """The error that the softness leaves in the J of a path, from the same path on a `softer` level."""
    require_kept(form, u, softer)
    return SHARE_LEFT * abs(lagrangian(form, u, onset, end) - lagrangian(*softer, onset, end))


def described(form: AllAtOnceForm, u: Array) -> dict[str, dict[str, Any]]:
    """Each constraint's entry in the summary, but for its cost."""
    level, mesh, world = form.level, form.time_mesh, form.layout.world
    softening, weights = level.softening, level.space.weights
    shares, means = np.zeros((2, len(mesh), len(softening.constraints)))
    peaks = np.zeros((len(weights), len(softening.constraints)))
    for k, stage in enumerate(form.stages(u), mesh.first):
        multipliers = softening.multipliers(stage)
        shares[k], means[k], peaks = weights @ (multipliers > 0), weights @ multipliers, np.maximum(peaks, multipliers)
    worst = [level.space.maximum(softening.violations(x)) for x in form.instants(u)]
    marginal = mesh.discounted(level.rho) @ total(world, means)
    entries = level.constraint_entries()
    for j, (entry, share) in enumerate(zip(entries.values(), total(world, shares).T, strict=True)):
        entry["largest_violation"] = max(largest(world, np.array([x[j] for x in worst])), 0.0)
        entry |= {"binds": bool(share.any()), "largest_multiplier": largest(world, peaks[:, j])}
        entry |= {"marginal_cost": float(marginal[j]), "cost": None if share.any() else 0.0}
        entry |= extent(form, share, peaks[:, j] > 0) if share.any() else {}
    return entries


def _worst(form: AllAtOnceForm, u: Array) -> Array:
    """The largest violations on each interval."""
    level = form.level
    worst = [level.space.maximum(level.softening.violations(x)) for x in form.stages(u)]
    return form.time_mesh.gather(np.reshape(worst, (-1, len(level.structure.constraints))))
