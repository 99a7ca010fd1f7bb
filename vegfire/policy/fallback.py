"""The plan that users get when no path converges: the best policy that can be simulated."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from vegfire.arrays import Array
from vegfire.ascent.climbing import from_afar
from vegfire.ascent.flow import FLOW, Climbed
from vegfire.ascent.keeping import kept, violation
from vegfire.ascent.monotone import ascend
from vegfire.discrete.fields import Field
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import CannotKeep, Conclusive, InputError, SolverError
from vegfire.parallel import say, total
from vegfire.paths.feedback import Plan, regulated
from vegfire.paths.path import CanonicalPath, Outcome
from vegfire.paths.problem import Work
from vegfire.paths.simulation import Simulation
from vegfire.paths.status import PathStatus
from vegfire.paths.trajectory import Trajectory
from vegfire.refinement.solving import SOLVING
from vegfire.search.flat_optima import FLAT
from vegfire.search.policies import under_tax
from vegfire.store.result import between_times
from vegfire.system import CanonicalSystem

#: A simulated plan may violate a constraint by this share of its bound, which the summary then gives.
LARGEST_VIOLATION = 1e-2
#: Taxes that keep the constraints are sought this many factors of `FLAT.high_tax` to either side of the simple ones.
TAX_RUNGS = 5
#: The times at which it is to be stored, and its plan on any level.
Policy = tuple[Array, Callable[[SemiDiscreteSystem], Plan]]


def ascended(guesses: Iterable[Trajectory], tolerance: float) -> tuple[list[Climbed], CannotKeep | None]:
    """For each that can be simulated, the best policy within the constraints on the monotone ascent's way from it; the
    best first. And why one could not be brought within them, if so. Collective."""
    found, infeasible = list[Climbed](), None

    def solve(path: Trajectory) -> Trajectory:
        way.append((ascend if len(way) > 1 else from_afar)(path, SOLVING.last_steps, FLOW.calm / 10))
        if way[-1].stages is None:
            raise SolverError("the policy cannot be simulated")
        return way[-1].path

    for guess in guesses:
        way = [ascend(guess.damped(), 0)]
        try:
            kept(guess, solve, tolerance)
        except CannotKeep as error:
            infeasible = error
        except Conclusive:
            raise
        except SolverError:
            pass  # an earlier policy may serve
        found += sorted(filter(_is_admissible, way), key=lambda x: x.earned)[-1:]
    return sorted(found, key=lambda x: -x.earned), infeasible


def simulated_plan(
    system: CanonicalSystem, start: Field, policies: Iterable[Climbed], cause: str
) -> CanonicalPath | None:
    """That of the policy which earns most on the study's mesh, if any keeps the constraints there. Collective."""
    say("simulating the best policies that were found")
    return _best_of(system, start, map(_following, policies), cause)


def last_resort(
    system: CanonicalSystem, start: Field, like: Trajectory, guesses: Iterable[Trajectory], cause: str
) -> CanonicalPath | None:
    """The same for guesses as they are, and for the `simple_taxes`. An unstable state can outgrow the ascent's long
    intervals, so only the integrator can tell that none of these keeps the constraints. Collective."""
    say("simulating the guesses, and some uniform taxes")
    rollouts = (ascend(x.damped(), 0) for x in guesses)
    policies = [_following(x) for x in rollouts if x.stages is not None]
    units = like.level.scale[like.level.states :]
    policies += [(like.time_mesh.times, partial(_uniform, x * units)) for x in simple_taxes(like)]
    return _best_of(system, start, policies, cause)


def simple_taxes(like: Trajectory) -> Iterator[Array]:
    """None, the usual ones and high ones, all scaled. If each of those breaks a constraint, then also the nearest to
    the usual ones that keep all. Only those are given to which harvesters have a best answer. Collective."""
    level = like.level
    usual = (level.problem.scales.reference / level.scale)[level.states :]

    def has_answer(taxes: Array) -> bool:
        at_start = np.c_[like.start, level.space.tiled(taxes)]
        return not total(level.comm, np.sum(~level.reaction.optimality(at_start)[0]))

    yield from (first := [x * usual for x in (0, 1, FLAT.high_tax) if has_answer(x * usual)])
    if level.structure.constraints or level.problem.crossable:
        others = (FLAT.high_tax**power * usual for k in range(1, TAX_RUNGS + 1) for power in (k + 1, -k))
        rungs = itertools.chain(first, filter(has_answer, others))
        for k, taxes in enumerate(rungs):
            if _is_admissible(ascend(under_tax(like, taxes).damped(), 0)):
                if k >= len(first):
                    yield taxes
                return


def _is_admissible(policy: Climbed) -> bool:
    return policy.stages is not None and violation(policy.path) <= LARGEST_VIOLATION / 2


def _best_of(system: CanonicalSystem, start: Field, policies: Iterable[Policy], cause: str) -> CanonicalPath | None:
    best = max(_simulations(system, start, policies), key=lambda x: x[0].value, default=None)
    if best is None:
        return None
    (run, plan), level = best, system.levels.study
    taxes = np.array([plan.answering(t, x)[0] for t, x in zip(run.times, run.states, strict=True)])
    instants = np.concatenate([run.states, taxes / level.scale[level.states :]], -1)
    details = {"ends": True} if level.end else {}
    outcome = Outcome(
        PathStatus.SIMULATED, 1.0, Work(), run.value, run.errors, details, run.times, instants, cause=cause
    )
    outcome.constraints = run.constraints
    path = CanonicalPath(system, start, None, outcome)
    path.simulated, path.simulated_error = run.value, run.own_errors.total
    return path


def _simulations(
    system: CanonicalSystem, start: Field, policies: Iterable[Policy]
) -> Iterator[tuple[Simulation, Plan]]:
    for times, plan in policies:
        kept_times = np.sort(np.r_[times, (times[1:] + times[:-1]) / 2])
        with suppress(InputError, SolverError):
            run = Simulation(system, start, "tax", plan, kept_times, is_quiet=True)
            is_kept = all(x["largest_violation"] <= LARGEST_VIOLATION * x["size"] for x in run.constraints.values())
            if math.isfinite(run.value) and is_kept:
                yield run, plan(system.levels.study)


def _following(policy: Climbed) -> Policy:
    return policy.path.time_mesh.times, partial(_plan, policy)


def _uniform(taxes: Array, level: SemiDiscreteSystem) -> Plan:
    return Plan(lambda _: level.space.tiled(taxes))


def _plan(policy: Climbed, level: SemiDiscreteSystem) -> Plan:
    """Its states are known at the ends of the intervals, and its taxes in their middles."""
    path, s = policy.path, level.states
    assert policy.stages is not None
    times, transfer = path.time_mesh.times, path.level.space.to(level.space)
    states, taxes = transfer @ np.r_[path.start[None], path.u[..., :s]], transfer @ policy.stages[..., s:].copy()

    def at(t: float) -> Array:
        pairs = (times, states), ((times[1:] + times[:-1]) / 2, taxes)
        return np.hstack([between_times(when, values.__getitem__, max(t, when[0])) for when, values in pairs])

    return regulated(level, times, at)
