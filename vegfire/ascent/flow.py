"""Going uphill in J: relaxing the whole path in pseudo-time, with momentum.

A step is a damped Newton step of the all-at-once form, solved for by one multigrid cycle. The states follow their
dynamics under the present tax, and the tax moves towards the costates, which is the direction in which J rises. States
and costates are solved together, so the control answers an unstable state within the step. Unlike Newton's method the
flow leaves a saddle of J, and it needs no Krylov vectors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vegfire import compiled
from vegfire.arrays import Array, Mask
from vegfire.ascent.krylov_steps import KrylovSteps
from vegfire.parallel import max_abs, total
from vegfire.paths.problem import STEP_ALLOWANCE
from vegfire.paths.trajectory import Trajectory
from vegfire.problem.control_problem import SEARCH_SOFTNESS
from vegfire.spacetime.means import Answers, WithMeans
from vegfire.spacetime.preconditioners import Waveform


@dataclass(frozen=True)
class FlowSettings:
    """The size of a step is its root mean square over the land and the discounted time, in scaled units."""

    #: For a rough guess the damping starts at this share of the reaction's rate. It is multiplied by `calming` at each
    #: step, down to `last_damping` times rho. Where a step has to be shortened, it rises to up to that rate.
    first_damping: float = 0.2
    calming: float = 0.6
    last_damping: float = 0.3
    #: Nesterov's momentum k / (k + 3) grows up to this. From a rough guess it sets in after `plain_steps`.
    momentum: float = 0.9
    plain_steps: int = 2
    #: No step changes an unknown by more than this share of its size.
    longest_step: float = 0.4
    #: A node overshoots if the cosine between two of its steps is under minus `reversal`. The share that it takes of
    #: its steps is then multiplied by `shrink`, down to `least_share`, and otherwise by `grow`.
    reversal: float = 0.3
    shrink: float = 0.7
    least_share: float = 0.2
    grow: float = 1.05
    #: Momentum that opposes a node's step is multiplied by this.
    braking: float = 0.5
    #: The multigrid cycle is renewed at every other step, and from a rough guess at each of the first few.
    fresh_steps: int = 8
    #: A step is wild if its largest entry is this many times the last one's. Its place is then damped by
    #: `wild_damping` times the reaction's rate.
    wild: float = 8
    wild_damping: float = 3
    #: With steps of these sizes a path is at rest, is as near its optimum as a search needs, and is near enough for its
    #: estimate to mean something. A single place may have twice the last.
    at_rest: float = 2e-5
    calm: float = 1e-3
    settled: float = 0.08
    #: Under a forcing, a flow that ends with a step above this size has been misled by the cycle.
    violent: float = 0.03


FLOW = FlowSettings()


@dataclass(frozen=True)
class Climbed:
    """Where an ascent has ended. Its properties are collective."""

    path: Trajectory
    #: The square of that step at each of this rank's nodes, over the discounted time.
    last_step: Array
    #: If the path's states were simulated: what that has earned, and the stages with their taxes.
    earned: float = -math.inf
    stages: Array | None = None

    @cached_property
    def size(self) -> float:
        """That of the last step."""
        return math.sqrt(self.path.level.space.mean(self.last_step))

    @property
    def is_settled(self) -> bool:
        return self.size < FLOW.settled

    @property
    def is_lost(self) -> Mask:
        """At each node, whether it is nowhere near a solution."""
        return ~(self.last_step < (2 * FLOW.settled) ** 2)

    def estimate(self) -> float:
        """Of J at the optimum; -inf if there is none."""
        is_near = self.is_settled if self.stages is None else self.size < FLOW.calm
        estimate = self.path.estimate() if is_near else -math.inf
        return estimate if estimate > -math.inf else self.earned


def can_flow(path: Trajectory) -> bool:
    """It cannot settle among the sharp kinks of a linear control."""
    return path.strategy.flows and (not path.level.is_soft or path.level.softness >= SEARCH_SOFTNESS)


def flow(path: Trajectory, steps: int, is_rough: bool = False, by_gmres: bool = False, enough: float = 0.0) -> Climbed:
    """Takes at most so many steps, and ends with one whose size is `enough`. Steps `by_gmres` are surer, and
    several times as dear. Collective."""
    level, u, form, shares = path.level, path.u.copy(), path.form(), path.shares
    local, call = Waveform(), compiled.kernels_of(__file__, M=u.shape[2])
    answers = Answers()
    cycle, residual, step, squares = WithMeans(local, answers), np.empty(u.shape), np.empty(u.shape), np.empty(len(u))
    push, previous = np.zeros((2, *u.shape), np.float32)
    rate, least = level.problem.scales.rate, FLOW.last_damping * level.slow_rate
    local.damping = damping = np.full(u.shape[:2], max(is_rough * FLOW.first_damping * rate, least), np.float32)
    memory = compiled.bound(u, push, previous, np.ones(u.shape[:2], np.float32), damping, squares)
    overshoot = FLOW.reversal, FLOW.least_share, FLOW.shrink, FLOW.grow, FLOW.braking
    allowances = np.float32(STEP_ALLOWANCE) * ~path.signed()
    rules = np.r_[0, FLOW.longest_step, overshoot, FLOW.calming, least, rate]
    longest, is_stale, gmres = math.inf, True, KrylovSteps(form, cycle, damping) if by_gmres else None
    for k in range(steps):
        form.terminal.follow(u)
        with np.errstate(all="ignore"):
            form.residual(u, residual)
            is_fresh = is_stale or k < FLOW.fresh_steps * is_rough
            if is_fresh or k % 2 == 0 or form.jacobian.slopes:
                if is_rough and k.bit_count() == 1:
                    answers.clear()
                cycle.update(form)
            (gmres or cycle).apply(residual, step)
        length = max_abs(level.comm, step)
        if is_stale := not length < FLOW.wild * max(longest, 1):
            # A nearly singular block has spoilt the step far and wide. It is dropped, and that place is damped.
            damping += FLOW.wild_damping * rate * (abs(step).max(2) / length if length < math.inf else 1)
            longest = min(2 * longest, length) if length < math.inf else longest
            continue
        gathered, longest = max(k + 1 - FLOW.plain_steps * is_rough, 0), length
        rules[0] = min(gathered / (gathered + 3), FLOW.momentum)
        call("advance", *u.shape[:2], rules, level.space.weights, allowances, step, *memory)
        if total(level.comm, shares @ squares) < max(enough, FLOW.at_rest) ** 2:
            break
    if gmres:
        gmres.close()
    u -= push
    last_step = np.einsum("k,kni,kni->n", shares, previous, previous)
    return Climbed(path.solving(form, u), last_step + (0 if length < math.inf else math.inf))
