"""Sweeps of `optimise` over any numeric key of a study."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from vegfire import __version__
from vegfire.checkpoints import KEY_DECIMALS, Journal, fingerprint
from vegfire.discrete.strategy import Land
from vegfire.errors import InputError, SolverError
from vegfire.geometry.domain import Box
from vegfire.models.base import Model
from vegfire.parallel import Comm
from vegfire.policy.guesses import search_options
from vegfire.policy.optimiser import Optimiser
from vegfire.policy.sweep import Row, Sweep
from vegfire.readers.keys import check_number
from vegfire.readers.study import Study, is_parameter, study_from_dict, with_value
from vegfire.refinement.targets import require_planner
from vegfire.runs.setup import land_of, model_of, system_on
from vegfire.steady.sources import Source, as_field, study_start
from vegfire.system import CanonicalSystem


def sweep(
    system: CanonicalSystem,
    vary: str,
    values: Sequence[float],
    start: Source = "flat",
    *,
    seconds: float | None = None,
    seed: int = 0,
    guess: Mapping[str, Any] | None = None,
) -> list[Row]:
    """What `optimise` finds at each value of one number of the problem. Points begin from their neighbours.

    Args:
        system: The model on its land.
        vary: A parameter, or any numeric key of a study, such as "time.end" or "constraints.v.at_least".
        values: Its values.
        start: The states at t = 0. A name, such as "flat", means that state at each value.
        seconds, seed: Those of each search, as for `optimise`.
        guess: A number, formula or map for each control, as one more first guess.

    Returns:
        A row for each value, in rising order, with that as `parameter`, and J as `value` and `value_error`.
    """
    require_planner(system, has_targets=False)
    study = study_from_dict(_as_study(system, seconds, seed, guess))
    if vary.strip().casefold().startswith("domain.") and not isinstance(system.plan.asked, Box):
        raise InputError(f"{vary} can be swept on a box, or else from a study file with the command")

    def start_of(one: CanonicalSystem, changed: Study) -> Source:
        if isinstance(changed.start, str):
            return start
        others = start if isinstance(start, Mapping) else {}
        return {name: x for name, x in others.items() if name not in changed.start} | changed.start

    return swept(system, study, vary, values, start_of)


def _as_study(
    system: CanonicalSystem, seconds: float | None, seed: int, guess: Mapping[str, Any] | None
) -> dict[str, Any]:
    settings, land = asdict(system.settings), system.plan.asked
    tables: dict[str, dict[str, Any]] = {
        "parameters": system.model.values,
        "time": {name: settings[name] for name in ("intervals", "horizon", "period", "end")}
        | {"start": settings["start_date"], "unit": settings["time_unit"]},
        "solver": {name: settings[name] for name in ("method", "time_slabs", "assembly", "defect")},
        "search": {"seconds": seconds, "seed": seed},
        "guess": dict(guess or {}),
    }
    if isinstance(land, Box) and land.has_space:
        tables["domain"] = {name: getattr(land, name) for name in ("size", "cells", "degree", "periodic")}
        tables["domain"]["unit"] = land.frame and land.frame.unit
    given = {section: {name: x for name, x in table.items() if x is not None} for section, table in tables.items()}
    return {"tolerance": system.tolerance, **given, **system.tables}


def standard_key(kind: type[Model], vary: str) -> str:
    """A parameter as its model spells it."""
    return kind.parameter_name(vary.rpartition(".")[2]) if is_parameter(vary) else vary.strip()


def at_value(kind: type[Model], study: Study, vary: str, value: float) -> Study:
    """Refuses a key that the study gives as a formula or a file."""
    study = replace(study, parameters={kind.parameter_name(name): x for name, x in study.parameters.items()})
    key = standard_key(kind, vary)
    changed = with_value(study, f"parameters.{key}" if is_parameter(vary) else key, value)
    if set(_texts(study.to_dict())) - set(_texts(changed.to_dict())) - {("start",)}:
        raise InputError(f"{key} is a formula or a file in this study, so it cannot be the one that is swept")
    return changed


def _texts(table: Mapping[str, Any]) -> Iterator[tuple[str, ...]]:
    for name, x in table.items():
        if isinstance(x, str):
            yield (name,)
        elif isinstance(x, Mapping):
            yield from ((name, *inner) for inner in _texts(x))


def swept(
    system: CanonicalSystem,
    study: Study,
    vary: str,
    values: Sequence[float],
    start_of: Callable[[CanonicalSystem, Study], Source] = lambda one, study: study_start(one, study.start),
) -> list[Row]:
    """`system` is that of the study, at any value. A value that the key cannot take is refused before any is solved."""
    kind, comm = type(system.model), system.comm
    try:
        values = sorted({check_number(value) for value in values})
    except InputError as error:
        raise InputError(f"each value of {vary} {error}") from None
    if not values:
        raise InputError(f"there are no values of {vary} to sweep")
    studies = {value: at_value(kind, study, vary, value) for value in values}
    models = {value: model_of(kind, x) for value, x in studies.items()}
    lands = {
        value: system.plan.asked if x.domain == study.domain else land_of(x.domain, models[value])
        for value, x in studies.items()
    }
    is_whole = system.levels.layout.space.size == 1 and system.strategy.land is not Land.LARGE
    apart = is_whole and len(values) >= comm.size and not any(x.solver.time_slabs for x in studies.values())

    def pose(value: float, ranks: Comm) -> Optimiser:
        changed = studies[value]
        one = system_on(changed, models[value], lands[value], ranks, system.checkpoints)
        if one.problem.hamiltonian is not system.problem.hamiltonian:
            one = one.changed(replace(one.problem, hamiltonian=system.problem.hamiltonian))
        options = search_options(one, changed.search.seconds, changed.search.seed, changed.guess)
        return Optimiser(one, as_field(one, start_of(one, changed)), options)

    first = _first_posed(pose, values, comm)
    start = first.system.levels.search.space.gather(first.starts.search)
    identity = [__version__, first.system.problem.content(), system.plan.asked, fingerprint(start, KEY_DECIMALS)]
    journal = Journal(system.checkpoints, [*identity, [x.to_dict() for x in studies.values()]])
    return Sweep(standard_key(kind, vary), values, pose, comm, apart, journal).rows()


def _first_posed(pose: Callable[[float, Comm], Optimiser], values: Sequence[float], comm: Comm) -> Optimiser:
    """What is wrong at every value is the fault of the input, and not of a point."""
    failures: list[Exception] = []
    for value in values:
        try:
            return pose(value, comm)
        except (InputError, SolverError) as error:
            failures.append(error)
    raise failures[0]
