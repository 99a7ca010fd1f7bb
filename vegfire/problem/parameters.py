"""A model's parameters as numbers and as maps over the land."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from vegfire.arrays import Array
from vegfire.errors import InputError
from vegfire.geometry.domain import Domain
from vegfire.models.base import Model, ParameterError
from vegfire.parallel import Comm, collectively
from vegfire.problem.shared_survey import SharedSurvey
from vegfire.readers.formula import Formula
from vegfire.readers.survey import read_survey
from vegfire.readers.text import is_table

#: The name of a parameter of our own: 0 replaces every map by its mean, 1 leaves it as given.
CONTRAST = "contrast of the maps"


@dataclass(frozen=True)
class Parameters:
    """`values` has a number for every parameter; for those in `maps` it is the mean."""

    values: dict[str, float]
    maps: dict[str, Formula | SharedSurvey]
    contrast: float = 1.0

    @classmethod
    def of(cls, model: Model, domain: Domain, comm: Comm) -> Parameters:
        values, maps = {}, {}
        for name, value in model.values.items():
            if not isinstance(value, str):
                values[name] = value
                continue
            try:
                source = read_field(name, value, domain, comm)
                sampled = source.at(domain.samples()).ravel()
            except InputError as error:
                raise ParameterError(name, f"parameter {name}: {error}") from error
            check_range(model, name, sampled, domain.samples())
            uniform = source.is_constant if isinstance(source, SharedSurvey) else not source.variables
            values[name] = float(sampled[0] if uniform else sampled.mean())
            if not uniform:
                maps[name] = source
        return cls(values, maps)

    def __getitem__(self, name: str) -> float:
        return self.contrast if name == CONTRAST else self.values[name]

    def changed(self, name: str, value: float) -> Parameters:
        return replace(self, contrast=value) if name == CONTRAST else replace(self, values={**self.values, name: value})

    def content(self) -> list[object]:
        """Plain data that changes whenever a value or a map does."""
        maps = {name: x.digest if isinstance(x, SharedSurvey) else x.text for name, x in self.maps.items()}
        return [self.values, maps, self.contrast]

    def moved(self, comm: Comm, cut: bool) -> Parameters:
        """With its tables shared by these ranks; see `SharedSurvey.moved`."""
        maps = {name: x.moved(comm, cut) if isinstance(x, SharedSurvey) else x for name, x in self.maps.items()}
        return replace(self, maps=maps)

    def maps_at(self, points: Array, comm: Comm) -> dict[str, Array]:
        """Collective over `comm`, which must hold the ranks that share the tables."""
        return {name: collectively(comm, partial(x.at, points)).ravel() for name, x in self.maps.items()}

    def blend(self, maps: dict[str, Array]) -> dict[str, Array]:
        return {name: self.values[name] + self.contrast * (x - self.values[name]) for name, x in maps.items()}


def check_range(model: Model, name: str, values: Array, points: Array) -> None:
    limits = model.limits(name)
    for i in (np.argmin(values), np.argmax(values)):
        if not limits.admits(values[i]):
            where = ", ".join(f"{axis} = {x:.4g}" for axis, x in zip("xy", points[i], strict=False))
            message = f"parameter {name} must be {limits.requirement()}, but '{model.values[name]}' gives"
            raise ParameterError(name, f"{message} {values[i]:.6g} at {where}")


def read_field(name: str, text: str, domain: Domain, comm: Comm, lower: float = -np.inf) -> Formula | SharedSurvey:
    """A formula, or the map in the table that `text` names. Collective."""
    if not is_table(text):
        return Formula(text)
    arguments = Path(text), domain.dimension, [name], (), {name: (lower, np.inf)}
    return SharedSurvey.read(comm, partial(read_survey, *arguments, any_name=True, land=domain))
