"""Taxes that answer the states, so that a plan holds where it would be unstable under its tax alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from vegfire.arrays import TINY, Array, Mask
from vegfire.discrete.constraints import Constraints
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.paths.trajectory import one_signed
from vegfire.problem.pointwise import Pointwise
from vegfire.store.result import between_times

#: No gain is above this many times its costate's size. Where no control acts, an unstable state's would grow for ever.
LARGEST_GAIN = 1e3
#: Without a final time, the recursion for the gains begins so many steps after the path's last.
BUILD_UP = 30
#: A path is on a constraint's bound where its scaled slack is under this.
ON_BOUND = 1e-3


@dataclass(frozen=True)
class Plan:
    """What is `imposed` at a time, at this rank's nodes and in the model's units. With `feedback` on the scaled states
    it is what that gives, along with the blocks that this adds to the Jacobian."""

    imposed: Callable[[float], Array]
    feedback: Callable[[float, Array], tuple[Array, Array]] | None = None
    #: If the states are known to repeat from some time on: that time, and their period.
    repeats: tuple[float, float] | None = None
    #: Whether its user puts a price on whatever it overdraws, so that this need not end a run.
    may_overdraw: bool = False
    #: The times at which it jumps. `on_jump` is told of each as it comes, with the states.
    jumps: Array = field(default_factory=lambda: np.zeros(0))
    on_jump: Callable[[float, Array], None] | None = None
    #: Where nodal values would not do: gives the level at a time under the plan.
    imposing: Callable[[SemiDiscreteSystem, float], SemiDiscreteSystem] | None = None

    def answering(self, t: float, states: Array) -> tuple[Array, Array | None]:
        return (self.imposed(t), None) if self.feedback is None else self.feedback(t, states)


def regulated(level: SemiDiscreteSystem, times: Array, at: Callable[[float], Array]) -> Plan:
    """The tax of a path whose scaled unknowns are `at` any time, with feedback that holds the states to it. That is
    stiff where it is on a constraint's bound. Collective."""
    level, s = level.unpenalised(), level.states
    if level.end is None:  # the gains start from none, and take some time to build up
        times = np.r_[times, times[-1] + np.arange(1, BUILD_UP) * 2 / level.problem.scales.rate]
    is_signed, instants = one_signed(level)[:, s:], np.array([at(t) for t in times])
    with np.errstate(all="ignore"):
        blocks = np.array([level.when(t).reaction.linearise(u)[1] for t, u in zip(times[:-1], instants, strict=False)])
        constraints, later = Constraints(level, times[1:]), instants[1:]
        is_bound = np.einsum("...c,...cs->...s", constraints.slack(later) < ON_BOUND, abs(constraints.normals(later)))
        jumps = LARGEST_GAIN * is_bound * np.maximum(abs(instants[1:, :, s:]), 1)
        found = gains(level, instants[:-1], blocks, np.diff(times), jumps, is_signed, level.slow_rate)

    @lru_cache(1)  # for the Newton steps of one step in time
    def planned_for(t: float) -> tuple[Array, Array, Array, Pointwise]:
        u = at(t)
        return u[:, :s], u[:, s:], between_times(times[:-1], found.__getitem__, t), level.when(t).reaction

    def feedback(t: float, states: Array) -> tuple[Array, Array]:
        planned, taxes, gain, reaction = planned_for(t)
        taxes, slopes = moved(taxes, (gain @ (states - planned)[..., None])[..., 0], is_signed)
        answers = reaction.linearise(np.hstack([states, taxes]))[1][:, :s, s:]
        return taxes * level.scale[s:], -answers @ (slopes[..., None] * gain)

    return Plan(lambda t: at(t)[:, s:] * level.scale[s:], feedback)


def moved(taxes: Array, change: Array, is_signed: Mask) -> tuple[Array, Array]:
    """The taxes after this change, and their slope in it. One that `is_signed` changes by a factor, and so keeps its
    sign."""
    if not is_signed.any():
        return taxes + change, np.ones(taxes.shape)
    shares = np.where(is_signed, change / (taxes + TINY), 0)
    factors = np.exp(np.arcsinh(shares))
    return np.where(is_signed, taxes * factors, taxes + change), factors / np.hypot(1, shares)


def gains(
    level: SemiDiscreteSystem, u: Array, blocks: Array, lengths: Array, jumps: Array, is_signed: Mask, weight: float
) -> Array:
    """The change of the taxes for a change of the states at the same node, at the start of each of some intervals.

    It is the regulator of the reaction's `blocks` there, by Riccati's recursion with the midpoint rule. A deviation
    from the unknowns `u` costs the `weight` for each unit of time, and the `jumps` at each interval's end. The model's
    own curvature and its discounting are left out, so that the regulator exists and stabilises whatever it can.
    Growth that is too fast for an interval to resolve is first turned into decay, by a gain on each state alone.
    """
    s, identity = level.states, np.eye(level.states)
    sizes = np.where(is_signed, abs(u[..., s:]), np.maximum(abs(u[..., s:]), 1))
    costs = weight * sizes / np.maximum(abs(u[..., :s]), 1)
    blocks, found, later = np.nan_to_num(blocks, posinf=0, neginf=0), np.empty((*u.shape[:2], s, s)), 0 * identity
    steps = np.minimum(lengths, 2 / level.problem.scales.rate)
    unresolved = np.linalg.eigvals(blocks[..., :s, :s]).real.max(-1) - 1 / steps[:, None]
    direct = 2 * np.maximum(unresolved, 0) / (np.einsum("knii,kni->kn", blocks[..., :s, s:], sizes).clip(0) + TINY)
    direct = -(np.minimum(direct, LARGEST_GAIN)[..., None] * sizes)[..., None] * identity
    blocks[..., :s, :s] += blocks[..., :s, s:] @ direct
    blocks[..., s:, s:] += direct @ blocks[..., :s, s:]
    for k, step in reversed(list(enumerate(steps))):
        later = later - jumps[k, ..., None] * identity
        matrices = 2 * np.eye(2 * s) - step * blocks[k]
        matrices[:, s:, :s] = step * costs[k, ..., None] * identity - 4 * later
        matrices[:, s:, s:] -= step * level.rho * identity
        matrices[~np.isfinite(np.linalg.slogdet(matrices)[1])] = np.eye(2 * s)
        stages = np.linalg.solve(matrices, np.concatenate([np.broadcast_to(2 * identity, later.shape), -2 * later], 1))
        later = 2 * stages[:, s:] - later @ (2 * stages[:, :s] - identity)
        excess = (abs(later).max(2) / (LARGEST_GAIN * np.maximum(sizes[k], 1))).max(1)
        found[k] = later = later / np.maximum(excess, 1)[:, None, None]
    return found + direct
