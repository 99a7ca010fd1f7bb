"""What each command computes. A job reads its inputs when it is made, and says whether it found an answer when
called."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from vegfire.discrete.fields import Field
from vegfire.discrete.readout import Readout
from vegfire.errors import InputError, SolverError
from vegfire.parallel import collectively, say, warn
from vegfire.paths.path import CanonicalPath
from vegfire.paths.simulation import Simulation, simulate
from vegfire.policy.accuracy import refined_to
from vegfire.policy.baselines import baselines
from vegfire.policy.convergence import OPTIMISED, converge
from vegfire.policy.guesses import search_options
from vegfire.policy.optimiser import Optimiser, SearchOptions
from vegfire.policy.overviews import compare, policy_map
from vegfire.policy.pricing import shortfall
from vegfire.policy.ranking import canonical_path
from vegfire.policy.skiba import skiba
from vegfire.policy.solution import Observer, from_uniform_rate, observed_solve
from vegfire.readers.study import Study, is_parameter
from vegfire.refinement.targets import require_planner
from vegfire.runs import records
from vegfire.runs.records import path_id
from vegfire.runs.saving import Collection
from vegfire.runs.sweep import standard_key, swept
from vegfire.scenarios.risk import Risk
from vegfire.steady.diagram import diagram, traced
from vegfire.steady.discovery import discover
from vegfire.steady.dispersion import dispersion
from vegfire.steady.sources import as_field, steady_state, study_start
from vegfire.steady.state import SteadyState
from vegfire.store.relative import relative_to
from vegfire.store.result import StoredPath, saved_path
from vegfire.system import CanonicalSystem

Job = Callable[[Collection], bool]

#: The summary of each command when it found nothing.
EMPTY: dict[str, dict[str, Any]] = {
    "solve": {"states": [], "paths": [], "best": None},
    "optimise": {"states": [], "paths": [], "best": None},
    "steady": {"states": []},
    "path": {"paths": []},
    "diagram": {"branches": [], "special_points": [], "cycles": []},
    "skiba": {"skiba": {"alpha": None, "value": None}},
    "simulate": {"value": None},
    "converge": {"levels": [], "order": {"space": None, "time": None}, "value": None},
    "sweep": {"policy_map": []},
    "compare": {"comparison": []},
    "risk": {"policies": {}},
}


def prepare(system: CanonicalSystem, study: Study, options: Namespace) -> tuple[CanonicalSystem, Job]:
    """The job, and the system that its results live on."""
    if options.command in ("solve", "optimise", "path", "skiba", "sweep"):
        require_planner(system, has_targets=options.command in ("path", "skiba"))
    if options.command in ("steady", "path", "diagram", "skiba"):
        system.require_stationary(options.command)
    if options.command == "converge" and options.guess:
        system.require_stationary("converge --guess")
    if options.command == "sweep" and not options.optimise:
        system.require_stationary("sweep without --optimise")
    if system.management and not (
        options.command in ("solve", "optimise", "risk") or getattr(options, "optimise", False)
    ):
        warn(f"[management] is left out of {options.command}; solve, optimise, sweep --optimise and risk honour it")
    if options.command == "diagram":
        system = traced(system)
    if options.command == "simulate":
        policy, folder, name = parse_policy(options.policy)
        path = collectively(system.comm, lambda: saved_path(folder, name)) if folder else None
        system = refined_to(system, path.result.domain) if path else system
        return system, _simulate(system, study, start_of(system, study, options), policy, path)
    if options.command == "risk":
        return _risk(system, study, options)
    return system, _JOBS[options.command](system, study, options)


def start_of(system: CanonicalSystem, study: Study, options: Namespace) -> Field:
    return as_field(system, options.start or study_start(system, study.start))


class _Saver(Observer):
    def __init__(self, out: Collection) -> None:
        self._out = out

    def found(self, result: Any) -> None:
        self._out.add(result, replacing=True)

    def provisional(self, path: CanonicalPath) -> None:
        self._out.store.add_path(path)

    def has_path(self, target: SteadyState) -> float | None:
        if record := self._out.store.stored_path(path_id(target)):
            self._out.add(target)
            self._out.add_path_record(record)
        return record["value"] if record else None


def _solve(system: CanonicalSystem, study: Study, options: Namespace) -> Job:
    start, search = start_of(system, study, options), study.search
    effort = {"budget": search.budget, "depth": search.depth, "points": search.points}
    searching = search_options(system, search.seconds, search.seed, options.guess, study.guess)

    def job(out: Collection) -> bool:
        listing, resumed = effort if options.command == "solve" else None, replace(searching, previous=out.plan)
        out.add(solution := observed_solve(system, start, listing, resumed, _Saver(out)))
        out.plan = solution.best
        return out.summary.get("best") is not None

    return job


def add_baselines(study: Study, options: Namespace, out: Collection) -> None:
    """What simpler policies earn. One that beats the best plan is the guess for a better one."""
    system, best = out.system, out.summary["best"]
    if out.plan is not None and out.plan.baselines is not None:
        out.summary["baselines"] = out.plan.baselines
        return
    start, size = start_of(system, study, options), best.get("value_size") or abs(best["value"])
    out.summary["baselines"] = found = baselines(system, start, out.store.discounted_means(best["id"]), size)
    if plan := from_uniform_rate(system, start, found, (best["value"], best["value_error"], size), out.states):
        out.add(plan, replacing=True)


def _effort(study: Study, options: Namespace) -> dict[str, Any]:
    """The search's settings, for a command that cannot stop after `search.seconds`."""
    if study.search.seconds is not None:
        raise InputError(f"{options.command} cannot honour search.seconds; limit search.budget and search.points")
    return {name: value for name, value in asdict(study.search).items() if name != "seconds"}


def _steady(system: CanonicalSystem, study: Study, options: Namespace) -> Job:
    guess = options.guess and as_field(system, options.guess)

    def job(out: Collection) -> bool:
        out.add(steady_state(system, guess) if guess else discover(system, **asdict(study.search)))
        _add_dispersion(system, out)
        return bool(out.summary["states"])

    return job


def _add_dispersion(system: CanonicalSystem, out: Collection) -> None:
    try:
        out.add([dispersion(system)] if system.problem.has_space else [])
    except SolverError as error:
        out.summary |= {"dispersion": None, "dispersion_left_out": str(error)}


def _path(system: CanonicalSystem, study: Study, options: Namespace) -> Job:
    start, guess = start_of(system, study, options), as_field(system, options.target)

    def job(out: Collection) -> bool:
        target = steady_state(system, guess)
        out.add(target)
        if record := out.store.stored_path(path_id(target)):
            out.add_path_record(record)
        else:
            out.add(canonical_path(system, start, target))
        return out.summary["best"] is not None

    return job


def _diagram(system: CanonicalSystem, study: Study, options: Namespace) -> Job:
    start, effort = options.start and as_field(system, options.start), _effort(study, options)
    second = options.second and tuple(options.second)
    for plot in options.plot:
        from vegfire.report.branches import quantity

        quantity(plot, list(Readout(system.levels.search).names[:-1]))

    def job(out: Collection) -> bool:
        out.add(diagram(system, options.vary, *options.range, start=start, at=options.at, second=second, **effort))
        _add_dispersion(system, out)
        return bool(out.summary["branches"])

    return job


def _skiba(system: CanonicalSystem, study: Study, options: Namespace) -> Job:
    first, second = (as_field(system, end) for end in options.between)
    targets = options.targets and [as_field(system, target) for target in options.targets]

    def job(out: Collection) -> bool:
        out.add(result := skiba(system, first, second, targets))
        if result.alpha is None:
            raise SolverError(result.status)
        return True

    return job


def parse_policy(text: str) -> tuple[str, str, str]:
    """The policy, and for a saved path its folder and id (empty for the best)."""
    if text.strip().lower() in ("private", "open-access"):
        return text.strip().lower(), "", ""
    parts, policy = text.split(":"), "tax"
    for end in (0, -1):
        if len(parts) > 1 and parts[end] in ("tax", "effort"):
            policy = parts.pop(end)
            break
    else:
        if len(parts) == 1:
            raise InputError(f"--policy must be private, open-access, tax:DIR[:ID] or effort:DIR[:ID], not '{text}'")
    return (policy, parts[0], "") if len(parts) == 1 else (policy, ":".join(parts[:-1]), parts[-1])


def _was_planned_for(system: CanonicalSystem, path: StoredPath) -> bool:
    """Whether the parameters are those of the saved path. Where it has no digest of its maps, their names decide."""
    summary, maps = path.result.summary, records.maps_digest(system)
    values = relative_to(path.result.folder, {"study": system.model.values})["study"]
    return (
        summary.get("study", {}).get("parameters") == values
        and summary.get("forcing", {}).get("digest") == records.forcing_digest(system)
        and summary.get("maps_digest", maps) == maps
    )


def _replayed(
    system: CanonicalSystem, start: Field, study: Study, path: StoredPath, earned: Simulation
) -> dict[str, Any]:
    """What a saved path was to earn; and under other parameters, the best that could have been done with foresight."""
    entry = {"planned_value": path.value}
    if _was_planned_for(system, path) or system.model.regime != "social":
        return entry
    say("optimising under these parameters, for what the replay costs")
    try:
        best = Optimiser(system, start, SearchOptions(study.search.seconds, study.search.seed)).best()
    except (InputError, SolverError) as error:
        warn(f"what the replay costs is not known, as no optimum was found under these parameters: {error}")
        return entry
    if (regret := shortfall(earned.value, earned.value_error, best.value, best.value_error)) is None:
        warn("what the replay costs is not known, as it earns more than the best plan that was found")
    return entry | {"best_value": best.value, "regret": regret}


def _simulate(system: CanonicalSystem, study: Study, start: Field, policy: str, path: StoredPath | None) -> Job:
    def job(out: Collection) -> bool:
        if path is not None and (path.record.get(f"growth_under_{policy}") or 0) > system.problem.parameters["rho"] / 2:
            warn(f"under this {policy} the path's target is unstable, so the least error can carry the run far off")
        out.add(run := simulate(system, start, policy, path))
        if path is not None:
            out.summary["simulation"] |= _replayed(system, start, study, path, run)
        return True

    return job


def _risk(system: CanonicalSystem, study: Study, options: Namespace) -> tuple[CanonicalSystem, Job]:
    """The start is the plan's own, unless the study gives one."""
    is_given = any(key.startswith("start") and origin for key, origin in study.origins.items())
    start = study_start(system, study.start) if is_given else None
    risk = Risk(system, options.plan, study.scenarios, start, options.replan, options.policies, study.search.seed)

    def job(out: Collection) -> bool:
        out.summary |= risk.scored()
        return any(x is not None for entry in out.summary["policies"].values() for x in entry["values"])

    return risk.system, job


def _converge(system: CanonicalSystem, study: Study, options: Namespace) -> Job:
    start = as_field(system, options.guess) if options.guess else start_of(system, study, options)
    target = as_field(system, options.target) if options.target else None if options.guess else OPTIMISED

    def job(out: Collection) -> bool:
        out.add(result := converge(system, start, target, options.levels))
        return result.value is not None

    return job


def swept_values(options: Namespace) -> list[float]:
    if options.steps < 2:
        raise InputError(f"--steps must be at least 2, not {options.steps}")
    return options.at or [float(f"{x:.15g}") for x in np.linspace(options.range[0], options.range[1], options.steps)]


def _sweep(system: CanonicalSystem, study: Study, options: Namespace) -> Job:
    values, key = swept_values(options), standard_key(type(system.model), options.vary)
    if options.optimise:
        compute = partial(swept, system, study, options.vary, values)
    elif options.start or not is_parameter(options.vary):
        raise InputError(f"{'--from' if options.start else f'a sweep over {key}'} needs --optimise")
    else:
        compute = partial(policy_map, system, key, values, **_effort(study, options))
        if study.start != "flat":
            warn("the study's start is ignored: this sweep begins from the flat state, unless --optimise is given")

    def job(out: Collection) -> bool:
        out.summary |= {"vary": key, "policy_map": (rows := compute())}
        return any(row["value"] is not None for row in rows)

    return job


def _compare(system: CanonicalSystem, study: Study, options: Namespace) -> Job:
    start, effort = options.start or study_start(system, study.start), _effort(study, options)

    def job(out: Collection) -> bool:
        out.summary["comparison"] = rows = compare(system, start, **effort)
        return any(row["value"] is not None for row in rows)

    return job


_JOBS = {
    "solve": _solve,
    "optimise": _solve,
    "steady": _steady,
    "path": _path,
    "diagram": _diagram,
    "skiba": _skiba,
    "converge": _converge,
    "sweep": _sweep,
    "compare": _compare,
}
