"""Going uphill from a guess: by the flow, which is fast, and by the monotone ascent where that cannot serve."""

from __future__ import annotations

import math
from dataclasses import replace
from enum import IntEnum

from vegfire.arrays import Array
from vegfire.ascent.flow import FLOW, Climbed, can_flow, flow
from vegfire.ascent.keeping import ROUGH_VIOLATION, kept
from vegfire.ascent.monotone import ascend
from vegfire.errors import CannotKeep, Conclusive, SolverError
from vegfire.paths.trajectory import Trajectory


class Insistence(IntEnum):
    """When the monotone ascent takes over from the flow."""

    NEVER = 0
    #: If the flow has settled, but is not yet calm.
    TO_FINISH = 1
    #: Also if it is lost.
    ALWAYS = 2


def uphill(path: Trajectory, steps: int, is_rough: bool = False, insistence: Insistence = Insistence.NEVER) -> Climbed:
    """At fixed estimates of the multipliers. Collective."""
    if not can_flow(path):
        return from_afar(path, steps) if is_rough else ascend(path, steps, FLOW.calm)
    flowed = flow(path, steps, is_rough)
    if path.strategy.retries_by_gmres and not flowed.size < FLOW.violent:
        flowed = flow(path, steps, is_rough, by_gmres=True)
    if flowed.size < FLOW.calm or insistence < (Insistence.TO_FINISH if flowed.is_settled else Insistence.ALWAYS):
        return flowed
    ascended = ascend(flowed.path, steps, FLOW.calm) if flowed.is_settled else from_afar(path, steps)
    return ascended if ascended.is_settled or not flowed.is_settled else flowed


def from_afar(path: Trajectory, steps: int, enough: float = FLOW.calm, stages: Array | None = None) -> Climbed:
    """The monotone ascent from a rough guess, or from these `stages` of a policy. It begins on a damped time mesh,
    since long steps that ring can take a state to where the next has no solution."""
    first = ascend(path.damped(), steps, enough, stages=stages, is_rough=stages is None)
    if path.grading.is_damped:
        return first
    undamped = replace(first.path, grading=path.grading)
    if first.is_settled and (second := ascend(undamped, steps, enough)).is_settled:
        return second
    return replace(first, path=undamped, last_step=first.last_step + FLOW.settled**2)


def climb(path: Trajectory, steps: int, is_rough: bool = False, insistence: Insistence = Insistence.NEVER) -> Climbed:
    """`uphill`, with the multipliers updated until the constraints are roughly kept."""
    climbed: list[Climbed] = []

    def solve(guess: Trajectory) -> Trajectory:
        is_first = not climbed
        climbed[:] = [uphill(guess, steps, is_rough and is_first, insistence if is_first else Insistence.ALWAYS)]
        has_policy = climbed[0].earned > -math.inf and (is_first or climbed[0].size < math.inf)
        if not (climbed[0].is_settled or has_policy):
            raise SolverError("the ascent is lost")
        return climbed[0].path

    try:
        kept(path, solve, ROUGH_VIOLATION)
    except (CannotKeep, Conclusive):
        raise
    except SolverError:
        return Climbed(path, climbed[0].last_step + math.inf)
    return climbed[0]
