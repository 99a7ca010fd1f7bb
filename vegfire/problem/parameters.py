"""A model's parameters as numbers, as maps over the land, and as a forcing in time."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from vegfire.arrays import Array
from vegfire.errors import InputError
from vegfire.geometry.domain import Domain
from vegfire.geometry.zones import ZonedMap
from vegfire.models.base import Model, ParameterError
from vegfire.parallel import Comm, collectively, on_root, warn
from vegfire.problem.forcing import SCAN_HORIZON, Forcing, Source, Timing, is_spatial
from vegfire.problem.maps import FileCoordinates, place_label, read_field, zones_of
from vegfire.problem.records import RECORD_OPTIONS, Record
from vegfire.problem.shared_survey import SharedSurvey
from vegfire.problem.structure import input_label
from vegfire.readers.formula import Formula
from vegfire.readers.record import clock_columns, read_record
from vegfire.readers.references import SCALING, Reference

#: The name of a parameter of our own: 0 replaces every map by its mean, 1 leaves it as given.
CONTRAST = "contrast of the maps"


@dataclass(frozen=True)
class MeanInTime:
    """The map of a parameter that varies in time too."""

    forcing: Forcing
    name: str

    def at(self, points: Array) -> Array:
        return self.forcing.mean_at(self.name, points)


@dataclass(frozen=True)
class Raised:
    """A map with a number added to all of it."""

    source: Map
    step: float

    def at(self, points: Array) -> Array:
        return self.source.at(points) + self.step


Map = Formula | SharedSurvey | MeanInTime | Raised


@dataclass(frozen=True)
class Parameters:
    """`values` has a number for every parameter; for those in `maps` it is the mean. Of one that the `forcing` gives,
    both have the mean over time."""

    values: dict[str, float]
    maps: dict[str, Map]
    contrast: float = 1.0
    forcing: Forcing | None = None
    #: The formulas and files that were given.
    texts: dict[str, str] = field(default_factory=dict)
    #: Those of the model's maps that are constant in zones.
    zoned: dict[str, ZonedMap] = field(default_factory=dict)

    @classmethod
    def of(
        cls, model: Model, domain: Domain, comm: Comm, timing: Timing, others: Mapping[str, float | str] | None = None
    ) -> Parameters:
        """`others` are the inputs of constraints."""
        values, varying, given = {}, dict[str, Source](), {**model.values, **(others or {})}
        maps, zoned = dict[str, Map](), dict[str, ZonedMap]()
        texts = {name: x for name, x in given.items() if isinstance(x, str)}
        for name, value in given.items():
            if not isinstance(value, str):
                values[name] = value
                continue
            try:
                source = _read_parameter(_column(name), value, domain, comm, timing, float(model.values["rho"]))
                if isinstance(source, Record) or (isinstance(source, Formula) and "t" in source.variables):
                    varying[name], values[name] = source, np.nan
                    continue
                sampled = source.at(domain.samples()).ravel()
                zoned |= {name: x} if name in model.values and (x := zones_of(source, domain)) else {}
            except InputError as error:
                raise ParameterError(name, f"{input_label(name)}: {error}") from error
            check_range(model, name, sampled, domain.samples(), domain)
            uniform = source.is_constant if isinstance(source, SharedSurvey) else not source.variables
            values[name] = float(sampled[0] if uniform else sampled.mean())
            if not uniform:
                maps[name] = source
        zoned = {name: x for name, x in zoned.items() if name in maps}
        if not varying:
            return cls(values, maps, texts=texts, zoned=zoned)
        forcing = Forcing.scanned(model, varying, domain, timing)
        for caution in forcing.cautions():
            warn(caution)
        values |= {name: float(f"{forcing.weights @ x:.9g}") for name, x in forcing.means.items()}
        return cls(values, maps, texts=texts, zoned=zoned).with_forcing(forcing)

    def averaged_for(self, land: Domain, comm: Comm) -> Parameters:
        """With its rasters and zones read again, at the resolution of this mesh. Collective."""
        files = {name: x for name, x in self.texts.items() if Reference.parse(x) and name in self.maps}
        maps = {name: read_field(_column(name), text, land, comm) for name, text in files.items()}
        systems = {x.crs: name for name, x in maps.items() if isinstance(x, SharedSurvey) and x.crs}
        if len(systems) > 1 and not (land.frame and land.frame.crs):
            raise InputError(
                f"the maps of {' and '.join(systems.values())} differ in their projections; set domain.crs"
            )
        return replace(self, maps=self.maps | maps)

    def with_forcing(self, forcing: Forcing) -> Parameters:
        means = {name: MeanInTime(forcing, name) for name, x in forcing.sources.items() if is_spatial(x)}
        return replace(self, maps=self.maps | means, forcing=forcing)

    def levelled(self) -> Parameters:
        """With everything replaced by its mean over the land."""
        return Parameters(self.values, {}, forcing=self.forcing and self.forcing.levelled())

    def __getitem__(self, name: str) -> float:
        return self.contrast if name == CONTRAST else self.values[name]

    def changed(self, name: str, value: float) -> Parameters:
        return replace(self, contrast=value) if name == CONTRAST else replace(self, values={**self.values, name: value})

    def raised(self, name: str, step: float) -> Parameters:
        """With so much added to one of them, or to all of its map."""
        maps = self.maps | ({name: Raised(self.maps[name], step)} if name in self.maps else {})
        zoned = {key: replace(x, values=x.values + step * (key == name)) for key, x in self.zoned.items()}
        return replace(self.changed(name, self.values[name] + step), maps=maps, zoned=zoned)

    def content(self) -> list[object]:
        """Plain data that changes whenever a value or a map does."""
        given = {name: x for name, x in self.maps.items() if isinstance(x, Formula | SharedSurvey)}
        maps = {name: x.digest if isinstance(x, SharedSurvey) else x.text for name, x in given.items()}
        return [self.values, maps, self.contrast, self.forcing and self.forcing.content()]

    def moved(self, comm: Comm, cut: bool) -> Parameters:
        """With its tables shared by these ranks; see `SharedSurvey.moved`."""
        maps = {name: x.moved(comm, cut) if isinstance(x, SharedSurvey) else x for name, x in self.maps.items()}
        moved = replace(self, maps=maps)
        return moved if self.forcing is None else moved.with_forcing(self.forcing.moved(comm, cut))

    def maps_at(self, points: Array, comm: Comm) -> dict[str, Array]:
        """Collective over `comm`, which must hold the ranks that share the tables."""
        return {name: collectively(comm, partial(x.at, points)).ravel() for name, x in self.maps.items()}

    def blend(self, maps: dict[str, Array]) -> dict[str, Array]:
        return {name: self.values[name] + self.contrast * (x - self.values[name]) for name, x in maps.items()}


def check_range(model: Model, name: str, values: Array, points: Array, land: Domain) -> None:
    limits = model.limits(name)
    for i in (np.argmin(values), np.argmax(values)):
        if not limits.admits(values[i]):
            where = place_label(land, points[i])
            message = f"parameter {name} must be {limits.requirement()}, but '{model.values[name]}' gives"
            raise ParameterError(name, f"{message} {values[i]:.6g} at {where}")


def _column(name: str) -> str:
    """What a file calls an input. A constraint's is "bound" or "where"."""
    return name.partition(":")[0]


def _read_parameter(
    name: str, text: str, domain: Domain, comm: Comm, timing: Timing, rho: float
) -> Formula | SharedSurvey | Record:
    """A table that makes sense as a map is one, whatever other columns it has."""
    table = Reference.of_table(text)
    try:
        return read_field(name, text, domain, comm)
    except InputError:
        if table is None:
            raise
        titles = on_root(comm, partial(clock_columns, table.file)).values()
        if not ({x.casefold() for x in titles} - {name.casefold()} or table.options.keys() & set(RECORD_OPTIONS)):
            raise
    table.require_options(("column", *SCALING, *RECORD_OPTIONS))
    place = FileCoordinates(domain, table.file)
    record = Record.read(comm, partial(read_record, table, name, domain.dimension, domain, place, timing.calendar))
    if record.is_spatial and not domain.has_space:
        raise InputError(f"{table.file} varies in space, but there is none; give domain.size")
    return record.as_asked(table, timing.period, timing.end or SCAN_HORIZON / rho)
