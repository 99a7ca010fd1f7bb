"""The path to a steady state that is named: guessed by going uphill or by continuation in the start, and refined."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from vegfire.ascent.climbing import climb
from vegfire.discrete.fields import OnLevels
from vegfire.errors import InputError, SolverError
from vegfire.parallel import stage
from vegfire.paths.ends import ENDS
from vegfire.paths.errors import ErrorBudget
from vegfire.paths.homotopy import HOMOTOPY, Homotopy, Progress, slabs_for, staying_at, trusted_intervals
from vegfire.paths.path import Outcome
from vegfire.paths.problem import Work
from vegfire.paths.stable_manifold import TARGETS, Target
from vegfire.paths.status import NoPath, PathStatus
from vegfire.paths.trajectory import Trajectory
from vegfire.refinement.refinement import Refinement
from vegfire.refinement.solving import SOLVING
from vegfire.steady.state import SteadyState
from vegfire.system import CanonicalSystem

#: A start this near a steady state, in scaled units, is that state.
AT_STATE = 1e-6
#: A guess goes uphill on so many intervals, which can judge the first accurate mesh.
GUESSED_INTERVALS = 16


def require_planner(system: CanonicalSystem, has_targets: bool = True) -> None:
    """And the memory for paths: to steady states that are named if it `has_targets`, and else for a search."""
    if system.model.regime != "social":
        raise InputError(f"{system.model!r} has no planner and so no canonical paths; use steady, diagram or simulate")
    if has_targets:
        system.levels.require_memory(paths=True)
    else:
        system.levels.require_room_to_optimise()


def require_target(target: SteadyState) -> None:
    if target.defect is None and not target.is_target:
        raise InputError(f"the target {target.id} cannot be reached: no optimal path comes to it along the constraint")
    if target.defect:
        raise InputError(f"the target {target.id} has defect {target.defect}; only states of defect 0 can be reached")


def is_at(start: OnLevels, state: SteadyState) -> bool:
    levels, s = state.system.levels, state.system.levels.study.states
    return levels.study.space.norm(start.on_study(levels)[:, :s] - state.solved.u[:, :s]) < AT_STATE


def staying(state: SteadyState) -> Outcome:
    """A steady start may stay where it is, whatever its defect."""
    level, solved = state.system.levels.study, state.solved
    smoothing, multipliers = solved.regularisation_error, solved.on_study.multipliers
    errors = ErrorBudget(abs(state.value), space=state.value_error - smoothing, regularisation=smoothing)
    details: dict[str, Any] = {"time_correction": 0.0, "stays": True, "hamiltonian_residual": 0.0}
    marginal = (level.space.mean(multipliers) / level.rho).tolist()
    entries = {
        name: entry | {"marginal_cost": cost, "cost": None if entry["binds"] else 0.0}
        for (name, entry), cost in zip(state.constraints.items(), marginal, strict=True)
    }
    times, instants = np.array([0, TARGETS.shortest_horizon / level.rho]), np.array([np.c_[solved.u, multipliers]] * 2)
    stored = times, instants, entries
    return Outcome(PathStatus.CONVERGED, 1.0, Work(), state.value, errors, details, *stored, worths=state.worths)


def by_ascent(path: Trajectory | None, start: OnLevels, state: SteadyState, together: bool) -> Outcome:
    """From this path, or else from a plain guess. Unless `together`, only the ranks that hold one copy of the search
    level work on it."""
    if is_at(start, state):
        return staying(state)
    system, work = state.system, Work()
    search, s = system.levels.search.for_searching(), system.levels.search.states
    states, is_rough = start.search[:, :s], path is None
    if path is None:
        at_target = staying_at(Target(state).facing(states), GUESSED_INTERVALS, together=False)
        path = replace(at_target, start=states).approaching(at_target.packed())
    path = path.on(search, states)
    # On a plane so many nodes are near a kink that only the discounted norm lets Newton's method end.
    target = Target(state, arrives=not (system.strategy.has_kinks and search.dimension == 2))
    target = target.facing(path.stages()[-1][:, :s])
    grading, horizon = target.first_grading(), path.grading.horizon
    if search.dimension == 2:  # where patterns take longer to form
        grading = replace(grading, onset=path.grading.onset)
    guess = replace(path, end=target).remeshed(grading, GUESSED_INTERVALS)
    guess.u[guess.time_mesh.times[:-1] >= horizon] = target.on(search).target

    def refined() -> Outcome:
        climbed, refinement = climb(guess, SOLVING.rough_steps, is_rough), Refinement(system, start, work)
        better = (climbed.path if climbed.is_settled else guess).shared(slabs_for(system, together))
        outcome = refinement.finished(refinement.solver.solved(better), is_solved=True)
        if outcome.end_distance > ENDS.on_the_way:
            raise NoPath(PathStatus.LEAVES_TARGET)
        return outcome

    return _outcome(refined, work, lambda: Progress())


def by_continuation(
    start: OnLevels, state: SteadyState, together: bool, late_events: bool = False, may_give_up: bool = False
) -> Outcome:
    """A coarse time mesh can step over a fold. Its path then vanishes under refinement, and the homotopy is repeated on
    the trusted mesh."""
    if is_at(start, state):
        return staying(state)
    system, work, trusted = state.system, Work(), trusted_intervals(state, late_events)
    states, progress = start.search[:, : system.levels.search.states], Progress()
    target, patience = Target(state).facing(states), HOMOTOPY.patience if may_give_up else math.inf

    def refined(intervals: int = trusted if late_events else HOMOTOPY.first_intervals) -> Outcome:
        nonlocal progress
        refinement = Refinement(system, start, work)
        with stage("Continuation"):
            homotopy = Homotopy.from_target(
                staying_at(target, intervals, together, late_events), states, work, patience
            )
            path, progress = homotopy.arrive(system.journal), homotopy.progress
        if path is None:
            raise NoPath(progress.status or PathStatus.STALLED)
        try:
            in_time = refinement.in_time(path, is_solved=True)
        except SolverError:
            if path.intervals >= trusted:
                raise
            return refined(trusted)
        return refinement.in_space(*in_time)

    return _outcome(refined, work, lambda: progress)


def _outcome(refined: Callable[[], Outcome], work: Work, progress: Callable[[], Progress]) -> Outcome:
    try:
        outcome = refined()
    except SolverError as error:
        status = error.status if isinstance(error, NoPath) else PathStatus.FAILED
        outcome = Outcome(status, progress().reached, work, cause=str(error))
    outcome.details["folds"] = progress().folds
    return outcome
