"""What simpler policies earn from the same start: private harvesters, and the best rate that is the same everywhere
and always. They are simulated on a coarse level, and good to about 0.1%.

A uniform rate is a uniform control, or the control that private harvesters choose under a uniform tax, whichever earns
more. For vegetation the second is a fixed share of the biomass.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from vegfire.arrays import Array, rounded
from vegfire.discrete.fields import Field
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.lumped import flattened
from vegfire.errors import InputError, SolverError
from vegfire.parallel import parallel_map, say, stage
from vegfire.paths.simulation import Integration
from vegfire.spacetime.grading import Grading
from vegfire.stack import MPI
from vegfire.system import CanonicalSystem

#: The tolerance of each simulation, whose true error is under half of that.
TOLERANCE = 2e-3
#: On the land as one point, these multiples of the reference state's tax or controls are all tried at once, with so
#: many implicit steps of so many Newton steps, up to the last number times 1 / rho.
MULTIPLES = np.unique(np.r_[0, np.geomspace(0.03, 30, 60), np.linspace(0.5, 1.5, 101)])
STEPS, NEWTON_STEPS, HORIZON = 120, 3, 8
#: On the land itself the best of those is tried, and the two that earn this share less. While a neighbour is better
#: the search walks on, for up to the second number of steps.
SPREAD, WALKS = 0.01, 5


def baselines(system: CanonicalSystem, start: Field) -> dict[str, Any]:
    """The values `private` and `uniform`, each None if it is not defined; and the second's `tax` or `controls`.
    Neither policy knows of constraints, so with those there are none. Collective."""
    levels = system.levels
    if system.problem.structure.constraints:
        return {"private": None, "uniform": None}
    say("simulating private harvesters, and uniform rates")
    level, states = levels.coarse, start.on_levels(levels).search[:, : levels.search.states]
    states = states if level is levels.search else levels.search.space.coarsen(states, level.space)
    states = np.maximum(states, level.reaction.lower)
    scans = [_flat_scan(level, rounded(level.space.mean(states)), regime) for regime in ("tax", "effort")]
    regime, reference, values = max(scans, key=lambda x: x[2].max())

    def earned(task: tuple[str, Array]) -> float:
        try:
            run = Integration(
                level, None, replace(system.settings, tolerance=TOLERANCE), task[0], lambda _: level.tiled(task[1])
            )
            run.integrate(states.copy(), quietly=True)
        except (InputError, SolverError):
            return -math.inf
        return run.value

    together = partial(parallel_map, levels.search_layout.time, earned)
    with stage("Simulation"):
        near = np.flatnonzero(values >= values.max() - SPREAD * abs(values.max()))
        multiple, step = MULTIPLES[values.argmax()], max(np.ptp(MULTIPLES[near]) / 2, np.diff(MULTIPLES).max() / 1e3)
        tried = [max(multiple + k * step, 0) for k in (-1, 0, 1)]
        private, *found = together([("tax", np.zeros(level.states)), *((regime, x * reference) for x in tried)])
        known = dict(zip(tried, found, strict=True))
        for _ in range(WALKS):
            if (following := _next_multiple(known, step)) is None:
                break
            is_last, known[following] = min(known) < following < max(known), earned((regime, following * reference))
            if is_last:
                break
    best = max(known, key=known.__getitem__)
    entry = {"private": private, "uniform": max(known[best], private)}
    names, is_private = level.model.costate_names() if regime == "tax" else level.model.controls, private > known[best]
    rate = (
        {}
        if is_private
        else {"tax" if regime == "tax" else "controls": dict(zip(names, (best * reference).tolist(), strict=True))}
    )
    return {name: x if math.isfinite(x) else None for name, x in entry.items()} | rate


def _next_multiple(known: dict[float, float], step: float) -> float | None:
    """A step beyond the best if that is at an end, or else the top of the parabola around it."""
    places = sorted(known)
    k = max(range(len(places)), key=lambda k: known[places[k]])
    if k in (0, len(places) - 1):
        beyond = max(places[k] + (step if k else -step), 0)
        return None if beyond in known or not math.isfinite(known[places[k]]) else beyond
    x, y = np.array([(x, known[x]) for x in places[k - 1 : k + 2]]).T
    if not np.isfinite(y).all() or (fit := np.polyfit(x - x[1], y, 2))[0] >= 0:
        return None
    return float(x[1] - fit[1] / (2 * fit[0]))


def _flat_scan(level: SemiDiscreteSystem, start: Array, regime: str) -> tuple[str, Array, Array]:
    """The regime, its reference tax or controls, and roughly what each of the `MULTIPLES` of them earns."""
    point, s = flattened(level), level.states
    unknowns = point.problem.scales.reference[None] / point.scale
    reference = (unknowns * point.scale)[0, s:] if regime == "tax" else point.reaction.outcome(unknowns)[0, :-1]
    onset = Grading.onset_for(point.problem.scales.rate, point.slow_rate)
    mesh = Grading(onset / 4, point.rho, point.end or HORIZON / point.rho).mesh(STEPS, MPI.COMM_SELF)
    moments = point.under(regime).imposing(np.outer(MULTIPLES, reference)).during(mesh.times)
    u, values = np.tile(start, (len(MULTIPLES), 1)), np.zeros(len(MULTIPLES))
    with np.errstate(all="ignore"):
        for moment, rate, weight in zip(moments, mesh.inverse_lengths, mesh.discounted(point.rho), strict=True):
            before, reaction = u, moment.reaction
            for _ in range(NEWTON_STEPS):
                rates, blocks = (np.nan_to_num(x, posinf=0, neginf=0) for x in reaction.linearise(u))
                inverses = np.linalg.pinv(rate * np.eye(s) - blocks)
                step = np.einsum("nij,nj->ni", inverses, rates - rate * (u - before))
                u = np.maximum(u + np.clip(step, -(room := (1 + abs(u)) / 2), room), reaction.lower)
            values += weight * reaction.outcome(u)[:, -1]
        values += math.exp(-point.rho * mesh.times[-1]) * reaction.salvage(u)[0]
    return regime, reference, np.where(np.isfinite(values), values, -1e300)
