"""Going uphill in J: relaxing the whole path in pseudo-time, with momentum.

A step is a damped Newton step of the all-at-once form, solved for by one multigrid cycle. The states follow their
dynamics under the present tax, and the tax moves towards the costates, which is the direction in which J rises. States
and costates are solved together, so the control answers an unstable state within the step. Unlike Newton's method the
flow leaves a saddle of J, and it needs no Krylov vectors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vegfire import compiled
from vegfire.arrays import Array
from vegfire.ascent.trajectory import OpenEnd, Trajectory, one_signed
from vegfire.parallel import max_abs, total
from vegfire.spacetime.nested_multigrid import NestedMultigrid
from vegfire.spacetime.terminal import TerminalCondition

#: The damping starts at this share of the reaction's rate for a rough guess, shrinks by the second number at each step,
#: and ends at the third times rho.
FIRST_DAMPING, DAMPING_FACTOR, LAST_DAMPING = 0.2, 0.6, 0.3
#: Where a step has to be shortened, it rises to up to this share of that rate.
LOCAL_DAMPING = 1
#: Nesterov's momentum k / (k + 3) sets in after this many steps from a rough guess, and grows up to the second number.
PLAIN_STEPS, MOMENTUM = 2, 0.9
#: No step changes an unknown by more than this share of its size plus the second share of its scale.
LONGEST_STEP, STEP_ALLOWANCE = 0.4, 0.5
#: A node overshoots if the cosine between two of its steps is under minus this. It then takes a share of its steps that
#: shrinks by the third number, down to the second; otherwise that grows by the fourth. Against its step, momentum is
#: braked by the last.
OVERSHOOT = (0.3, 0.2, 0.7, 1.05, 0.5)
#: The cycle's blocks are renewed at each of the first few steps, and then at every so-many-th.
FRESH_STEPS, RENEWAL = 8, 2
#: The path is at rest once the root mean square of its step, over the land and the discounted time, is under this.
AT_REST = 2e-5
#: With a last step above the first number it is nowhere near a solution; nor is a place with one above the second.
UNSETTLED, RESTLESS = 0.08, 0.15
#: A step is wild if its largest entry is this many times the last one's. Its place is then damped by the second number
#: times the reaction's rate.
WILD, WILD_DAMPING = 8, 3


@dataclass(frozen=True)
class Flowed:
    """`unrest` is the square of the last step at each of this rank's nodes, over the discounted time."""

    path: Trajectory
    unrest: Array

    @cached_property
    def is_settled(self) -> bool:
        """Whether the path is near enough to a solution for its estimate to mean something. Collective."""
        return bool(self.path.level.space.mean(self.unrest) < UNSETTLED**2)

    @property
    def is_at_rest(self) -> bool:
        """Collective."""
        return bool(self.path.level.space.mean(self.unrest) < AT_REST**2)

    def estimate(self) -> float:
        return self.path.estimate() if self.is_settled else -math.inf


def flow(path: Trajectory, steps: int, is_rough: bool = False, terminal: TerminalCondition | None = None) -> Flowed:
    """Takes at most so many steps. Collective."""
    level, u, form, shares = path.level, path.u.copy(), path.form(terminal), path.shares
    cycle, call = NestedMultigrid(level, path.time_mesh, path.grading), compiled.kernels_of(__file__, M=u.shape[2])
    residual, step, squares = np.empty(u.shape), np.empty(u.shape), np.empty(len(u))
    push, previous = np.zeros((2, *u.shape), np.float32)
    rate, least = level.problem.scales.rate, LAST_DAMPING * level.slow_rate
    damping = np.full(u.shape[:2], max(is_rough * FIRST_DAMPING * rate, least), np.float32)
    memory = compiled.bound(u, push, previous, np.ones(u.shape[:2], np.float32), damping, squares)
    rules = np.r_[
        0,
        LONGEST_STEP,
        OVERSHOOT,
        DAMPING_FACTOR,
        least,
        LOCAL_DAMPING * rate,
        np.where(one_signed(level), 0, STEP_ALLOWANCE),
    ]
    longest, is_stale = math.inf, True
    for k in range(steps):
        if isinstance(form.terminal, OpenEnd):
            form.terminal.follow(u)
        with np.errstate(all="ignore"):
            form.residual(u, residual)
        if is_stale or k < FRESH_STEPS * is_rough or k % RENEWAL == 0:
            cycle.update(form.jacobian.slices.node_blocks(), damping)
        cycle.solve(residual, step)
        length = max_abs(level.comm, step)
        if is_stale := not length < WILD * max(longest, 1):
            # A nearly singular block has spoilt the step far and wide. It is dropped, and that place is damped.
            damping += WILD_DAMPING * rate * (abs(step).max(2) / length if length < math.inf else 1)
            longest = min(2 * longest, length) if length < math.inf else longest
            continue
        gathered, longest = max(k + 1 - PLAIN_STEPS * is_rough, 0), length
        rules[0] = min(gathered / (gathered + 3), MOMENTUM)
        call("advance", *u.shape[:2], rules, level.space.weights, step, *memory)
        if total(level.comm, shares @ squares) < AT_REST**2:
            break
    u -= push
    unrest = np.einsum("k,kni,kni->n", shares, previous, previous)
    return Flowed(replace(path, u=u), unrest + (0 if length < math.inf else math.inf))
