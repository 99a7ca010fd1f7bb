"""Turning what users write for a STATE into a start or a steady state."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.fields import Field, OnLevels, Sampled
from vegfire.discrete.hierarchy import Hierarchy
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import InputError, SolverError
from vegfire.geometry.domain import Domain
from vegfire.geometry.nodes import Nodes, TensorNodes
from vegfire.parallel import collectively, on_root, stage
from vegfire.problem import flat
from vegfire.problem.hamiltonian import unknowns
from vegfire.problem.maps import FileCoordinates, read_field
from vegfire.problem.shared_survey import SharedSurvey
from vegfire.problem.totals import uncounted
from vegfire.readers.keys import NAMED_STATE
from vegfire.readers.references import Reference
from vegfire.readers.study import resolve_state
from vegfire.readers.survey import read_survey
from vegfire.readers.text import is_table
from vegfire.spectrum.dispersion import Waves
from vegfire.steady import named
from vegfire.steady.problem import solve_steady
from vegfire.steady.search import reference_state
from vegfire.steady.state import Root, SteadyState, finish
from vegfire.store.result import Result, StoredState, load
from vegfire.system import CanonicalSystem

#: A stored box covers land that is up to this share larger. A stored mesh covers a point that is nearer to a node than
#: the farthest of this many around that node is.
BOX_SLACK, NEIGHBOURS = 1e-3, 7

#: "flat", "flat2", "mode:3", "mode:3,2", "FILE.csv" or "DIR:ID"; a state, computed or stored; or a dictionary that
#: gives each field as a number, formula, map, function of the points (n, dimension), or array at `system.points`.
Source = str | os.PathLike[str] | Field | StoredState | Mapping[str, Any]


class Named(Field):
    """A steady state given by name. It is sought only when needed, and as a start it needs no spectrum."""

    def __init__(self, system: CanonicalSystem, label: str) -> None:
        self.system, self.label = system, label
        self._root: Root | None = None

    @property
    def root(self) -> Root:
        if self._root is None:
            levels = self.system.levels
            self._root = on_root(levels.search_layout.time, partial(self._find, levels.search))
        return self._root

    def _find(self, search: SemiDiscreteSystem) -> Root:
        if self.label.startswith("flat"):
            return named.flat_root(search, int(self.label.removeprefix("flat") or 1))
        numbers = [int(n) for n in self.label.removeprefix("mode:").split(",")]
        return self.system.journal.once(("mode", numbers), lambda: named.mode_root(search, numbers))

    def on(self, level: SemiDiscreteSystem) -> Array:
        return self._uncounted(self._on(level))

    def _uncounted(self, u: Array) -> Array:
        """With every total at 0."""
        model, totals = self.system.model, self.system.problem.structure.totals
        return u * [name not in totals for name in unknowns(model, model.regime)] if totals else u

    def _on(self, level: SemiDiscreteSystem) -> Array:
        levels, u = self.system.levels, self.root.u
        if level.space is levels.search.space:
            return u
        if levels.search.is_flat_state(u):
            return level.space.tiled(levels.search.space.mean(u))
        guess = levels.search.space.to(level.space) @ u
        attempt = solve_steady(levels.finer if level.space is levels.finer.space else level, guess, levels.search)
        if not attempt and level.space is levels.study.space:
            raise SolverError(f"{self.label} exists on the search mesh, but on the study's mesh {attempt.failure}")
        return attempt.u if attempt else guess

    def on_levels(self, levels: Hierarchy) -> OnLevels:
        if levels.search.space is self.system.levels.search.space:
            return OnLevels(self._uncounted(self.root.u), self.on(levels.finer))
        return super().on_levels(levels)


def as_field(system: CanonicalSystem, source: Source) -> Field:
    """Reads and checks the source, but solves nothing yet."""
    if isinstance(source, Named) and source.system is not system:
        return Named(system, source.label)
    if isinstance(source, Field):
        return source
    if isinstance(source, StoredState):
        return _stored(system, source)
    if isinstance(source, Mapping):
        return _from_fields(system, source)
    try:
        text = resolve_state(os.fspath(source))
    except InputError as error:
        raise InputError(f"a state {error}") from None
    if NAMED_STATE.fullmatch(text):
        return Named(system, text)
    if is_table(text):
        return _surveyed(system, Path(text))
    if reference := Reference.parse(text):
        if reference.options:
            raise InputError(
                f"{reference.file}: as a whole start, it needs a band named after each state; else use [start]"
            )
        states = uncounted(system.model).states
        bands = {name: f"{text}:band={name}" if len(states) > 1 else text for name in states}
        return _from_fields(system, bands, reference.file.name)
    folder, _, name = text.rpartition(":")
    return collectively(system.comm, lambda: _stored(system, _pick(load(folder), name)))


def root_of(system: CanonicalSystem, source: Source) -> Root:
    guess = as_field(system, source)
    if isinstance(guess, Named):
        return guess.root
    if isinstance(guess, SteadyState) and guess.system is system:
        return guess.solved.root
    search = system.levels.search
    values = guess.on(search)
    with stage("Steady state"):
        return on_root(system.levels.search_layout.time, lambda: named.guessed_root(search, values, guess.label))


def steady_state(system: CanonicalSystem, source: Source = "flat") -> SteadyState:
    """One steady state.

    Args:
        system: The model on its land.
        source: Its name, or a guess from which Newton's method finds it.

    Raises:
        SolverError: If there is none.
    """
    system.require_stationary("this")
    if isinstance(source, SteadyState) and source.system is system:
        return source
    guess = as_field(system, source)
    if isinstance(guess, Named):
        require_room_for_modes(system)
    root = root_of(system, guess)
    if number := named.flat_number(system.levels.search, root.u):
        name = named.flat_id(number)
    elif isinstance(guess, Named):
        name = guess.label.replace(":", "").replace(",", "-")
    else:
        name = guess.id if isinstance(guess, SteadyState) else "s1"
    return finish(system, root, name)


def require_room_for_modes(system: CanonicalSystem) -> None:
    """Refuses, before the mesh is built, land with more unstable modes than can be held; Weyl's law counts them."""
    problem, domain = system.problem, system.plan.study
    reaction = flat.unscaled(problem.model, problem.parameters.values)
    square = Waves.at(reaction, reference_state(problem) / reaction.scale).computed_up_to()
    modes = domain.area * (square**0.5 / math.pi if domain.dimension == 1 else square / (4 * math.pi))
    system.levels.require_memory(paths=False, modes=min(modes, system.plan.search_nodes))


def require_same_land(system: CanonicalSystem, nodes: Nodes, label: str) -> None:
    """A result without space stands for a flat field on any land."""
    samples = system.plan.study.samples()
    if nodes.count == 1:
        return
    if not system.problem.has_space:
        raise InputError(f"{label} was computed on land, but the study has no space")
    if (dimension := nodes.points_of(np.arange(1)).shape[1]) != samples.shape[1]:
        raise InputError(f"{label} is {dimension}-dimensional, but the study's domain is not")
    if isinstance(nodes, TensorNodes):
        covered = (abs(samples) <= np.array(nodes.size) / 2 * (1 + BOX_SLACK)).all()
    else:
        reach = nodes.tree.query(nodes.points, min(NEIGHBOURS, nodes.count))[0][:, -1]
        distance, nearest = nodes.tree.query(samples)
        covered = (distance <= reach[nearest]).all()
    if not covered:
        raise InputError(f"{label} was computed on a domain that does not cover the study's")


def require_same_frame(system: CanonicalSystem, other: Domain, label: str) -> None:
    """Stored fields are in the model's coordinates, which an outline centres on itself."""
    own, theirs = system.frame, other.frame
    if (
        own
        and theirs
        and ((own.unit, own.origin) != (theirs.unit, theirs.origin) or (own.outline and own.crs != theirs.crs))
    ):
        raise InputError(f"{label} was computed with another outline or domain.unit; export it, and use its rasters")


def _pick(result: Result, name: str) -> StoredState:
    if name == "s1" and len(result.states) == 1 and result.summary.get("arguments", {}).get("guess"):
        return next(iter(result.states.values()))  # the state found from a guess, even if it proved to be a flat one
    if name not in result.states:
        raise InputError(f"{result.folder} has no state '{name}'; it has {', '.join(result.states) or 'none'}")
    return result.states[name]


def _wanted(system: CanonicalSystem, available: Any, label: str) -> list[str]:
    """The states, and the costates if all of them are there. Totals begin from 0, and are not read."""
    model = uncounted(system.model)
    for name in model.states:
        if name not in available:
            raise InputError(f"{label} has no field {name}, which the model needs")
    every = unknowns(model, model.regime)
    has_costates = all(name in available for name in every) and not system.problem.structure.totals
    return list(every if has_costates else model.states)


def _sampled(system: CanonicalSystem, label: str, at: Callable[[Array], Array]) -> Sampled:
    """From the fields that are `_wanted`."""
    return Sampled(label, lambda points: np.pad(at(points), [(0, 0), (0, len(system.problem.structure.totals))]))


def _stored(system: CanonicalSystem, state: StoredState) -> Field:
    label, nodes = f"{state.result.folder.name}:{state.id}", state.result.nodes
    values = np.stack([state.fields[name] for name in _wanted(system, state.names, label)], -1)
    require_same_frame(system, state.result.domain, label)
    require_same_land(system, nodes, label)
    return _sampled(system, label, lambda points: nodes.interpolation(points) @ values)


def _surveyed(system: CanonicalSystem, path: Path) -> Field:
    model, domain = uncounted(system.model), system.plan.study
    if not domain.has_space:
        raise InputError(f"{path} is a survey of land, but the study has no space; give the states in [start]")
    ranges = {name: (state.lower, math.inf) for name, state in model.states.items()}
    names = list(model.states), model.costate_names()
    place = FileCoordinates(domain, path)
    survey = SharedSurvey.read(
        system.comm, lambda: read_survey(path, domain.dimension, *names, ranges, False, domain, place)
    )
    survey = survey.moved(*system.levels.table_sharing)
    count = len(_wanted(system, survey.names, str(path)))
    return _sampled(system, path.name, lambda points: survey.at(points)[:, :count])


def study_start(system: CanonicalSystem, start: str | Mapping[str, float | str]) -> Source:
    """A study's start. Its table must give every state and nothing else."""
    if isinstance(start, str):
        return start
    states, fields = list(uncounted(system.model).states), {}
    for typed, value in start.items():
        alike = [typed] if typed in states else [name for name in states if name.casefold() == typed.casefold()]
        if len(alike) != 1 or alike[0] in fields:
            cause = "gives a state twice" if len(alike) == 1 else "is no state of the model"
            raise InputError(f"start.{typed} {cause}; the states are {', '.join(states)}")
        fields[alike[0]] = value
    if missing := [name for name in states if name not in fields]:
        raise InputError(f"[start] must give every state, but start.{missing[0]} is missing")
    try:
        given = _from_fields(system, fields, "the study's start")
        given.at(system.plan.study.samples())
    except InputError as error:
        raise InputError(f"in [start], {error}") from None
    return given


def _from_fields(system: CanonicalSystem, fields: Mapping[str, Any], label: str = "the given fields") -> Sampled:
    columns = [_field(system, name, fields[name]) for name in _wanted(system, fields, "the dictionary")]
    comm = system.levels.table_sharing[0]
    return _sampled(
        system, label, lambda points: np.stack([collectively(comm, partial(x, points)) for x in columns], -1)
    )


def _field(system: CanonicalSystem, name: str, field: Any) -> Callable[[Array], Array]:
    """One field, in any of its forms, as a function of the points."""
    lower = system.model.states[name].lower if name in system.model.states else -math.inf
    if isinstance(field, str | os.PathLike):
        source = read_field(name, os.fspath(field), system.plan.study, system.comm, lower)
        field = (source.moved(*system.levels.table_sharing) if isinstance(source, SharedSurvey) else source).at
    nodes = system.levels.study.space.nodes if np.ndim(field) else None

    def at(points: Array) -> Array:
        if nodes is None:
            given = values = field(points) if callable(field) else field
        elif np.shape(field) == (nodes.count,):
            given, values = field, nodes.interpolation(points) @ np.asarray(field, float)
        else:
            raise InputError(f"{name} has the shape {np.shape(field)}, but the system has {nodes.count} points")
        if not (np.isfinite(given) & np.greater_equal(given, lower)).all():
            raise InputError(f"{name} must be finite" + f" and at least {lower:g}" * math.isfinite(lower))
        if np.size(values) not in (1, len(points)):
            raise InputError(f"{name} must give one value for each of the points, which come as (n, dimension)")
        return np.broadcast_to(np.ravel(values).astype(float), len(points))

    return at
