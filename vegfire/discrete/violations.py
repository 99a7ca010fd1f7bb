"""How far fields violate any of a study's constraints, in the model's units and in words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.constraints import in_force, reactions_at, varies
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.readout import Readout
from vegfire.discrete.softening import market_of
from vegfire.problem.gauges import Gauges
from vegfire.problem.structure import Constraint

#: The control law keeps its constraints to rounding, so a violation of this share of the bound shows that it cannot.
BROKEN = 1e-3


def entry_of(level: SemiDiscreteSystem, x: Constraint, bound: float | None = None) -> dict[str, Any]:
    """The beginning of a constraint's entry in a summary. Of a bound that varies, it has the mean."""
    given = level.parameters[f"bound:{x.name}"] if bound is None else bound
    text = level.problem.conditions.in_words(x, given) if bound is None else x.in_words(bound)
    entry = {"text": text, "state": x.subject, "is_mean": x.is_mean, "bound": given}
    size = level.parameters.values.get(f"size:{x.name}") or level.scale[list(level.model.states).index(x.bounded)]
    entry |= {"size": float(size if varies(level, x) else abs(given) or size)}
    return entry | {name: True for name in ("is_equality", "is_final") if getattr(x, name)}


def shortfall_in_words(level: SemiDiscreteSystem, x: Constraint, entry: Mapping[str, Any], violation: float) -> str:
    subject = f"the {'total' if x.scope == 'total' else 'mean'} of {x.subject}" if x.is_mean else x.subject
    if x.is_equality or varies(level, x):
        return f"{subject} is {violation:.4g} from its bound"
    return f"{subject} reaches {entry['bound'] - x.sign * violation:.4g}"


def largest_violations(
    level: SemiDiscreteSystem, kinds: Sequence[Constraint], fields: Mapping[str, Array], times: Array | None = None
) -> Array:
    """For each of a stack of fields, at these `times`, and each constraint; in the model's units. Collective."""
    count = len(next(iter(fields.values())))
    if not kinds:
        return np.zeros((count, 0))
    gauges = Gauges(reactions_at(level, kinds, times), kinds, market_of(level.space))
    violations = gauges.violations(gauges.slacks_of(fields)) * in_force(level, kinds, times)
    return level.space.maximum(np.hstack(list(violations))).reshape(count, -1)


def violations_of(level: SemiDiscreteSystem, kinds: Sequence[Constraint], stack: Array, times: Array | None) -> Array:
    """The same from a stack of unknowns."""
    readout, moments = Readout(level, ()), [None] * len(stack) if times is None else times.tolist()
    columns = np.array([readout.of(u, t) for u, t in zip(stack, moments, strict=True)])
    return largest_violations(level, kinds, dict(zip(readout.names, np.moveaxis(columns, -1, 0), strict=True)), times)


def on_controls(level: SemiDiscreteSystem) -> list[Constraint]:
    """The constraints in force that are part of the control law."""
    kinds = (x for x in level.structure.constraints if x.kept_by != "multipliers")
    return [x for x in kinds if level.parameters[f"stiffness:{x.name}"]]


def broken_by_controls(
    level: SemiDiscreteSystem, stack: Array, times: Array | None = None
) -> list[tuple[Constraint, int, float]]:
    """Those of them that no controls can keep at some of these unknowns: with the first such, and the violation."""
    if not (kinds := on_controls(level)):
        return []
    found = violations_of(level, kinds, stack, times)
    is_broken = found > BROKEN * np.array([entry_of(level, x)["size"] for x in kinds])
    firsts = enumerate(is_broken.argmax(0).tolist())
    return [(kinds[j], k, float(found[k, j])) for j, k in firsts if is_broken[k, j]]
