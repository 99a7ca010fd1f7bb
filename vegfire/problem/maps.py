"""Reading a field over the land: a formula, a table, a raster or zones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from vegfire.arrays import Array
from vegfire.errors import InputError
from vegfire.geometry.domain import Domain
from vegfire.geometry.zones import FormulaZones, ZonedMap, grid_within
from vegfire.gis.extra import require_extra
from vegfire.parallel import Comm, collectively
from vegfire.problem.shared_survey import SharedSurvey
from vegfire.readers.formula import Formula
from vegfire.readers.references import SCALING, VECTORS, Reference
from vegfire.readers.survey import Survey, read_survey
from vegfire.readers.text import point_label, quoted

#: Until the land is meshed, rasters are read as for this many nodes.
FIRST_NODES = 4000


def read_field(name: str, text: str, land: Domain, comm: Comm, lower: float = -np.inf) -> Formula | SharedSurvey:
    """A formula, or the map in the file that `text` names. Collective."""
    if not land.has_space and (Reference.of_file(text) or Formula(text).variables - {"t"}):
        raise InputError(f"{quoted(text)} varies in space, but there is none; give domain.size")
    if table := Reference.of_table(text):
        table.require_options(("column", *SCALING))
        column, place = table.options.get("column", name), FileCoordinates(land, table.file)
        ranges = {} if table.options.keys() & set(SCALING) else {column: (lower, np.inf)}
        arguments = table.file, land.dimension, [column], (), ranges, "column" not in table.options
        return SharedSurvey.read(comm, lambda: _scaled(read_survey(*arguments, land, place), table))
    if (reference := Reference.parse(text)) is None:
        return Formula(text)
    reference.require_readable()
    if land.dimension != 2:
        raise InputError(f"{reference.file}: it is a map of a plane, but the domain is one-dimensional")
    collectively(comm, lambda: require_extra(reference.file))
    from vegfire.gis.rasters import read_raster
    from vegfire.gis.zones import read_zones

    is_meshed = not land.automatic and land.degree is not None
    spacing = (land.area / (land.node_count if is_meshed else FIRST_NODES)) ** 0.5
    reader = read_zones if reference.suffix in VECTORS else read_raster
    return SharedSurvey.read(comm, lambda: _scaled(reader(reference.without(SCALING), name, land, spacing), reference))


def _scaled(survey: Survey, reference: Reference) -> Survey:
    zoned = survey.zoned and replace(survey.zoned, values=reference.scaled(survey.zoned.values))
    return replace(survey, values=reference.scaled(survey.values), zoned=zoned)


def formula_zones(text: str, land: Domain) -> FormulaZones | None:
    """One for each value that a formula takes on the land; None if it varies smoothly."""
    points = grid_within((samples := land.samples()).min(0), samples.max(0))
    return FormulaZones.of(text, points[land.contains(points)])


def zones_of(source: Formula | SharedSurvey, land: Domain) -> ZonedMap | None:
    """Those of a map that is constant in each."""
    if isinstance(source, SharedSurvey):
        return source.zoned
    zones = formula_zones(source.text, land)
    return ZonedMap(zones, np.array(zones.values)) if zones and len(zones.values) > 1 else None


@dataclass(frozen=True)
class FileCoordinates:
    """Those of a table, which is in the system that the land came in."""

    land: Domain
    file: object

    def to_model(self, points: Array) -> Array:
        if (frame := self.land.frame) is None or not frame.crs:
            return points if frame is None else points / frame.unit
        from vegfire.gis import projection

        if projection.is_geographic(frame.given_crs) and abs(points).max() > 360:
            raise InputError(f"{self.file}: its coordinates must be in degrees, as the outline's are")
        projection.require_plausible(Path(str(self.file)), frame.given_crs, points)
        return projection.to_model(frame, frame.given_crs, points)

    def from_model(self, points: Array) -> Array:
        if (frame := self.land.frame) is None or not frame.crs:
            return points if frame is None else points * frame.unit
        from vegfire.gis import projection

        return projection.from_model(frame, frame.given_crs, points)


def place_label(land: Domain, point: Array) -> str:
    """A point of the model as formulas know it, and also as the land's files do if that differs."""
    label = ", ".join(f"{axis} = {x:.4g}" for axis, x in zip("xy", point, strict=False))
    if land.frame is None:
        return label
    return f"{point_label(FileCoordinates(land, '').from_model(point[None])[0])} on the map ({label} in formulas)"
