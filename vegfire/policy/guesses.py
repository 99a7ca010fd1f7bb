"""Reading what users give as a guess: an earlier path, or a table of controls."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.errors import InputError
from vegfire.parallel import collectively
from vegfire.paths.replay import AnyPath
from vegfire.policy.optimiser import Controls, SearchOptions
from vegfire.problem.maps import read_field
from vegfire.problem.shared_survey import SharedSurvey
from vegfire.readers.keys import check_field
from vegfire.search.policies import EarlierPath
from vegfire.store.result import saved_path
from vegfire.system import CanonicalSystem

#: A path, computed or stored; "DIR" or "DIR:ID" for a stored one; or a number, formula or map for each control.
Guess = AnyPath | str | os.PathLike[str] | Mapping[str, Any]


def search_options(system: CanonicalSystem, seconds: float | None, seed: int, *guesses: Guess | None) -> SearchOptions:
    """Refuses a guess that cannot serve. Collective."""
    earlier, controls = None, None
    for guess in (x for x in guesses if x is not None):
        if isinstance(guess, Mapping):
            controls = _controls(system, guess)
        elif isinstance(guess, str | os.PathLike):
            earlier = EarlierPath(system, collectively(system.comm, partial(saved_path, *folder_and_id(guess))))
        else:
            earlier = EarlierPath(system, guess)
    return SearchOptions(seconds, seed, earlier, controls)


def folder_and_id(text: str | os.PathLike[str]) -> tuple[str, str]:
    """Of "DIR" or "DIR:ID"."""
    folder, _, name = (text := os.fspath(text)).rpartition(":")
    return (folder, name) if folder and not os.path.isdir(text) else (text, "")


def _controls(system: CanonicalSystem, table: Mapping[str, Any]) -> Controls:
    names, given = list(system.model.controls), {}
    for typed, value in table.items():
        alike = [typed] if typed in names else [name for name in names if name.casefold() == typed.casefold()]
        if len(alike) != 1 or alike[0] in given:
            cause = "gives a control twice" if len(alike) == 1 else "is no control of the model"
            raise InputError(f"guess.{typed} {cause}; the controls are {', '.join(names)}")
        given[alike[0]] = value
    if missing := [name for name in names if name not in given]:
        raise InputError(f"[guess] must give every control, but guess.{missing[0]} is missing")
    fields = [_field(system, name, given[name]) for name in names]

    def on(points: Array) -> Callable[[float], Array]:
        columns = [field(points) for field in fields]
        return lambda t: np.stack([collectively(system.levels.table_sharing[0], partial(x, t)) for x in columns], -1)

    on(system.plan.study.samples())(0.0)
    return on


def _field(system: CanonicalSystem, name: str, value: Any) -> Controls:
    try:
        source = read_field(name, str(check_field(value, Path())), system.plan.study, system.comm)
    except InputError as error:
        raise InputError(f"guess.{name}: {error}") from None
    if isinstance(source, SharedSurvey):
        survey = source.moved(*system.levels.table_sharing)
        return lambda points: partial(lambda values, t: values, survey.at(points).ravel())

    def at(points: Array, t: float) -> Array:
        try:
            return np.broadcast_to(np.ravel(source.at(points, np.full(len(points), t))), len(points))
        except InputError as error:
            raise InputError(f"guess.{name}: {error}") from None

    return lambda points: partial(at, points)
