"""Turning what users write for a STATE into a start or a steady state."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from vegfire.discrete import flat
from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.landscape import Landscape, Sampled
from vegfire.discrete.nodes import Array, Nodes, TensorNodes
from vegfire.discrete.parameters import read_field
from vegfire.discrete.system import CanonicalSystem
from vegfire.discrete.transfer import interpolation
from vegfire.errors import InputError, SolverError
from vegfire.files.keys import NAMED_STATE
from vegfire.files.result import Result, StoredState, load
from vegfire.files.study import resolve_state
from vegfire.files.survey import read_survey
from vegfire.files.text import is_table
from vegfire.models.hamiltonian import unknowns
from vegfire.ranks import everywhere, on_root, stage
from vegfire.spectrum.dispersion import Waves
from vegfire.steady import named
from vegfire.steady.problem import polish
from vegfire.steady.state import Root, SteadyState, finish

#: "flat", "flat2", "mode:3", "mode:3,2", "FILE.csv" or "DIR:ID"; a state, computed or stored; or a dictionary that
#: gives each field as a number, formula, map, function of the points (n, dimension), or array at `system.points`.
Source = str | os.PathLike[str] | Landscape | StoredState | Mapping[str, Any]


class Named(Landscape):
    """A steady state given by name. It is sought only when needed, and as a start it needs no spectrum."""

    def __init__(self, system: CanonicalSystem, label: str) -> None:
        self.system, self.label = system, label
        self._root: Root | None = None

    @property
    def root(self) -> Root:
        if self._root is None:
            self._root = on_root(self.system.comm, partial(self._find, self.system._base))
        return self._root

    def _find(self, base: Discretisation) -> Root:
        scales, journal = self.system._scales, self.system._journal
        if self.label.startswith("flat"):
            return named.flat_root(base, scales.rate, int(self.label.removeprefix("flat") or 1))
        numbers = [int(n) for n in self.label.removeprefix("mode:").split(",")]
        return journal.once(("mode", numbers), lambda: named.mode_root(base, numbers, scales))

    def _on(self, mesh: Discretisation) -> Array:
        base, u = self.system._base, self.root.u
        if mesh.space is base.space:
            return u
        if base.uniform and base.is_flat(u):
            return np.tile(u[0], (mesh.shape[0], 1))
        own = self.system._other if mesh.space is self.system._other.space else mesh
        attempt = polish(own, interpolation(base.space, mesh.space) @ u, base)
        if not attempt and mesh.space is self.system._fine.space:
            raise SolverError(f"{self.label} exists on the search mesh, but on the study's mesh {attempt.failure}")
        return attempt.u if attempt else interpolation(base.space, mesh.space) @ u

    def _on_both(self, system: CanonicalSystem, other: Discretisation) -> tuple[Array, Array]:
        return self.root.u, self._on(other)


def landscape(system: CanonicalSystem, source: Source) -> Landscape:
    """Reads and checks the source, but solves nothing yet."""
    if isinstance(source, Named) and source.system is not system:
        return Named(system, source.label)
    if isinstance(source, Landscape):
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
    folder, _, name = text.rpartition(":")
    return everywhere(system.comm, lambda: _stored(system, _pick(load(folder), name)))


def root_of(system: CanonicalSystem, source: Source) -> Root:
    guess = landscape(system, source)
    if isinstance(guess, Named):
        return guess.root
    if isinstance(guess, SteadyState) and guess.system is system:
        return guess._solved.root
    base, values = system._base, guess._on(system._base)
    with stage("Steady state"):
        return on_root(system.comm, lambda: named.guessed_root(base, values, system._scales.rate, guess.label))


def steady_state(system: CanonicalSystem, source: Source = "flat") -> SteadyState:
    """The steady state that `source` names, or that Newton's method finds from it; SolverError if there is none."""
    if isinstance(source, SteadyState) and source.system is system:
        return source
    guess = landscape(system, source)
    if isinstance(guess, Named):
        require_room_for_modes(system)
    root = root_of(system, guess)
    if number := named.flat_number(system._base, root.u):
        name = named.flat_id(number)
    elif isinstance(guess, Named):
        name = guess.label.replace(":", "").replace(",", "-")
    else:
        name = guess.id if isinstance(guess, SteadyState) else "s1"
    return finish(system, root, name)


def require_room_for_modes(system: CanonicalSystem) -> None:
    """Refuses, before the mesh is built, land with more unstable modes than can be held; Weyl's law counts them."""
    model, values, domain = system.model, system._parameters.values, system._domain
    reaction = flat.unscaled(model, values)
    square = Waves.at(reaction, flat.reference_state(model, values) / reaction.scale).computed_up_to()
    modes = domain.area * (square**0.5 / math.pi if domain.dimension == 1 else square / (4 * math.pi))
    system._require_memory(paths=False, modes=min(modes, system._demand(0).base_nodes))


def require_same_land(system: CanonicalSystem, nodes: Nodes, label: str) -> None:
    samples = system._domain.samples()
    if nodes.points.shape[1] != samples.shape[1]:
        raise InputError(f"{label} is {nodes.points.shape[1]}-dimensional, but the study's domain is not")
    if isinstance(nodes, TensorNodes):
        covered = (abs(samples) <= np.array(nodes.size) / 2 * (1 + 1e-3)).all()
    else:
        reach = nodes.tree.query(nodes.points, min(7, nodes.count))[0][:, -1]
        distance, nearest = nodes.tree.query(samples)
        covered = (distance <= reach[nearest]).all()
    if not covered:
        raise InputError(f"{label} was computed on a domain that does not cover the study's")


def _pick(result: Result, name: str) -> StoredState:
    if name == "s1" and len(result.states) == 1 and result.summary.get("arguments", {}).get("guess"):
        return next(iter(result.states.values()))  # the state found from a guess, even if it proved to be a flat one
    if name not in result.states:
        raise InputError(f"{result.folder} has no state '{name}'; it has {', '.join(result.states) or 'none'}")
    return result.states[name]


def _wanted(system: CanonicalSystem, available: Any, label: str) -> list[str]:
    """The states, and the costates if all of them are there."""
    model = system.model
    for name in model.states:
        if name not in available:
            raise InputError(f"{label} has no field {name}, which the model needs")
    every = unknowns(model, model.regime)
    return list(every if all(name in available for name in every) else model.states)


def _stored(system: CanonicalSystem, state: StoredState) -> Landscape:
    label, nodes = f"{state.result.folder.name}:{state.id}", state.result._nodes
    values = np.stack([state.fields[name] for name in _wanted(system, state.names, label)], -1)
    require_same_land(system, nodes, label)
    return Sampled(label, lambda points: nodes.interpolation(points) @ values)


def _surveyed(system: CanonicalSystem, path: Path) -> Landscape:
    model, domain = system.model, system._domain
    ranges = {name: (state.lower, math.inf) for name, state in model.states.items()}
    names = list(model.states), model.costate_names()
    survey = on_root(system.comm, lambda: read_survey(path, domain.dimension, *names, ranges, land=domain))
    count = len(_wanted(system, survey.names, str(path)))
    return Sampled(path.name, lambda points: survey.at(points)[:, :count])


def study_start(system: CanonicalSystem, start: str | Mapping[str, float | str]) -> Source:
    """A study's start. Its table must give every state and nothing else."""
    if isinstance(start, str):
        return start
    states, fields = list(system.model.states), {}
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
        given.at(system._domain.samples())
    except InputError as error:
        raise InputError(f"in [start], {error}") from None
    return given


def _from_fields(system: CanonicalSystem, fields: Mapping[str, Any], label: str = "the given fields") -> Sampled:
    columns = [_field(system, name, fields[name]) for name in _wanted(system, fields, "the dictionary")]
    return Sampled(label, lambda points: np.stack([column(points) for column in columns], -1))


def _field(system: CanonicalSystem, name: str, field: Any) -> Callable[[Array], Array]:
    """One field, in any of its forms, as a function of the points."""
    lower = system.model.states[name].lower if name in system.model.states else -math.inf
    if isinstance(field, str | os.PathLike):
        field = on_root(system.comm, partial(read_field, name, os.fspath(field), system._domain, lower)).at
    nodes = system._fine.space.nodes if np.ndim(field) else None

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
