"""Checking a path by simulating its policy."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from vegfire.arrays import TINY
from vegfire.discrete.constraints import Constraints
from vegfire.errors import InputError, SolverError
from vegfire.parallel import say, warn
from vegfire.paths.feedback import ON_BOUND
from vegfire.paths.path import CanonicalPath
from vegfire.paths.simulation import Simulation, regulating, replaying
from vegfire.periodic.cycle import Cycle

#: A simulation that has joined a cycle goes on for this many decay times of its slowest mode, and then repeats.
SETTLING_TIMES = 5
#: A gap of up to this many tolerances may be the integrator's own, which then runs again more accurately.
DOUBTFUL_GAP = 10

Path = TypeVar("Path", bound=CanonicalPath)


@dataclass(frozen=True)
class _Trial:
    has_feedback: bool
    value: float
    error: float


def confirmed(path: Path) -> Path:
    """Sets what its policy earns. If that is farther from its value than both errors allow, its error is widened.

    The policy is its tax alone, unless that fails, the model is unstable under it or a constraint on states binds:
    then the tax also answers the states. Collective.
    """
    if not path.converged or path.simulated is not None:
        return path
    assert path.value is not None and path.errors is not None
    say("simulating the policy")
    began = time.perf_counter()
    kinds, value, trials = Constraints(path.system.levels.study).kinds, path.value, list[_Trial]()
    binds = any(path.constraints.get(x.name, {}).get("binds") for x in kinds)
    for has_feedback in (True,) if binds or not path.system.strategy.flows else (False, True):
        try:
            trials.append(trial := _tried(path, has_feedback))
        except (InputError, SolverError) as error:
            failure = error
            continue
        if abs(trial.value - value) <= path.errors.total + min(trial.error, path.system.tolerance * path.errors.size):
            break
    if not trials:
        warn(f"{_named(path)} is not confirmed, as its policy could not be simulated: {failure}")
        return path
    trial = min(trials, key=lambda x: abs(x.value - value))
    path.simulated, path.simulated_error = trial.value, trial.error
    path.outcome.details["simulated_with_feedback"] = trial.has_feedback
    path.outcome.details["simulated_seconds"] = time.perf_counter() - began
    if (gap := abs(trial.value - value)) > path.errors.total + trial.error:
        path.errors = replace(path.errors, simulation=gap + trial.error - path.errors.total)
        warn(
            f"in a simulation {_named(path)} earns {trial.value:.6g} and not {value:.6g}, which its "
            "estimated error did not allow; that has been widened"
        )
    return path


def _named(path: CanonicalPath) -> str:
    return "the optimised path" if path.target is None else f"the path to {path.target.id}"


def _tried(path: CanonicalPath, has_feedback: bool) -> _Trial:
    system = path.system
    plan = regulating(system, path) if has_feedback else replaying(system, "tax", path)
    repeats = None
    if isinstance(cycle := path.target, Cycle):
        repeats = float(path.times[-1]) + SETTLING_TIMES / (cycle.margin + TINY), cycle.period

    def error_of(run: Simulation) -> float:
        return run.own_errors.total + _worth_of_deviations(path, run)

    def is_doubtful(run: Simulation) -> bool:
        assert path.value is not None and path.errors is not None
        gap = abs(run.value - path.value)
        return path.errors.total + error_of(run) < gap < DOUBTFUL_GAP * system.tolerance * path.errors.size

    run = Simulation(
        system,
        path.start,
        "tax",
        lambda level: replace(plan(level), repeats=repeats, may_overdraw=has_feedback and bool(path.constraints)),
        path.times if path.constraints else np.zeros(1),
        is_quiet=True,
        is_doubtful=is_doubtful,
        is_shared=not path.outcome.shared,
    )
    if not math.isfinite(error := error_of(run)):
        raise SolverError("the integrator could not judge its own error")
    return _Trial(has_feedback, run.value, error)


def _worth_of_deviations(path: CanonicalPath, run: Simulation) -> float:
    """Where a constraint binds, J is not stationary: straying from the bound earns or costs its multiplier."""
    level, worth = path.system.levels.study, 0.0
    if not path.constraints:
        return worth
    constraints = Constraints(level, run.times)
    planned = constraints.slack(np.array([path.unknowns(t) for t in run.times]))
    strays = abs(constraints.slack(run.states) - planned) * (planned < ON_BOUND)
    for x, deviations, scale in zip(constraints.kinds, strays.T, constraints.state_scales, strict=True):
        price = abs(path.constraints.get(x.name, {}).get("marginal_cost", 0.0))
        worth += price * scale * level.space.maximum(deviations).max()
    return float(worth)
