"""The optima of the flat problem: the land as one node, with the mean of its maps and of its start.

They cost next to nothing, so many guesses are tried. They include those that end at zero, cycle, or never settle.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vegfire.arrays import Array, rounded
from vegfire.ascent.proximal import proximal
from vegfire.ascent.template import approaching
from vegfire.ascent.trajectory import Trajectory
from vegfire.discrete.lumped import flattened
from vegfire.parallel import Comm, parallel_map
from vegfire.problem import flat

#: So many of the flat states, and of the extinct ones, are aimed for.
FLAT_STATES = 4
INTERVALS, STEPS = 64, 40
#: One guess takes this many times as long as usual to leave the start.
SLOW_PACE = 5
#: Others follow the dynamics under a state's costates times these, from a free hand to none.
TAXES = (1, 4)
#: Newton steps for each interval of such a guess, and how far one may go, relative to the states and their scale.
ROLLOUT_STEPS, LONGEST_STEP = 4, 0.5
#: Two optima are one if their values agree to this share. So many are kept.
SAME_VALUE, KEPT = 1e-5, 3


def flat_optima(like: Trajectory, ranks: Comm) -> list[tuple[str, Array]]:
    """For the start of this path and on its time mesh: how each was found, and its unknowns (intervals, 1, unknowns);
    the best first. If there is none, a plain guess. Collective."""
    point, start = flattened(like.level), rounded(like.level.space.mean(like.start))[None]
    grading = replace(like.grading, late_events=True)
    living, extinct = (
        find(point.model, point.parameters.values)[:FLAT_STATES] / point.scale
        for find in (flat.flat_states, flat.extinct_states)
    )
    ends = [(f"flat state {k}", u) for k, u in enumerate(living, 1)]
    ends += [] if ends else [("the typical state", point.problem.scales.reference / point.scale)]
    ends += [(f"extinct state {k}", u) for k, u in enumerate(extinct, 1)]

    def guesses(end: Array) -> Iterator[Trajectory]:
        for pace in (1, SLOW_PACE):
            yield (guess := approaching(point, grading, start, np.tile(end, (max(INTERVALS, len(like.u)), 1, 1)), pace))
        for tax in TAXES:
            yield _rolled_out(guess, tax * end[point.states :])

    def optima(end: Array) -> list[tuple[float, Array]]:
        flowed = (proximal(guess, STEPS) for guess in guesses(end))
        return [(x.estimate(), x.path.remeshed(like.grading, len(like.u)).u) for x in flowed if x.is_at_rest]

    with np.errstate(all="ignore"):
        found = parallel_map(ranks, optima, [u for _, u in ends])
    kept: list[tuple[float, str, Array]] = []
    for (name, _), results in zip(ends, found, strict=True):
        for value, u in results:
            if math.isfinite(value) and not any(math.isclose(value, x[0], rel_tol=SAME_VALUE) for x in kept):
                kept.append((value, f"a flat optimum, by way of {name}", u))
    plain = approaching(point, like.grading, start, np.tile(ends[0][1], (len(like.u), 1, 1)))
    return [(name, u) for _, name, u in sorted(kept, key=lambda x: -x[0])[:KEPT]] or [(ends[0][0], plain.u)]


def _rolled_out(like: Trajectory, costates: Array) -> Trajectory:
    """The states by implicit Euler steps under constant costates."""
    s, point, u = like.level.states, np.r_[like.start[0], costates][None], like.u.copy()
    reactions = (x.reaction for x in like.level.during(like.time_mesh.times))
    for values, reaction, rate in zip(u, reactions, like.time_mesh.inverse_lengths, strict=True):
        before = point[0, :s].copy()
        for _ in range(ROLLOUT_STEPS):
            rates, blocks = (np.nan_to_num(x[0], posinf=0, neginf=0) for x in reaction.linearise(point))
            step = np.linalg.lstsq(rate * np.eye(s) - blocks[:s, :s], rates[:s] - rate * (point[0, :s] - before))[0]
            room = LONGEST_STEP * (1 + abs(before))
            point[0, :s] = np.maximum(point[0, :s] + np.clip(step, -room, room), reaction.lower)
        values[:] = point
    return replace(like, u=u)
