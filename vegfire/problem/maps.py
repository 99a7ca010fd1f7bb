"""Reading a field over the land: a formula, a table, a raster or zones."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np

from vegfire.arrays import Array
from vegfire.errors import InputError
from vegfire.geometry.domain import Domain
from vegfire.gis.extra import require_extra
from vegfire.parallel import Comm, collectively
from vegfire.problem.shared_survey import SharedSurvey
from vegfire.readers.formula import Formula
from vegfire.readers.references import VECTORS, Reference
from vegfire.readers.survey import read_survey
from vegfire.readers.text import is_table

#: Until the land is meshed, rasters are read as for this many nodes.
FIRST_NODES = 4000


def read_field(name: str, text: str, land: Domain, comm: Comm, lower: float = -np.inf) -> Formula | SharedSurvey:
    """A formula, or the map in the file that `text` names. Collective."""
    if is_table(text):
        arguments = Path(text), land.dimension, [name], (), {name: (lower, np.inf)}
        return SharedSurvey.read(comm, partial(read_survey, *arguments, True, land, partial(placed, land, text)))
    if (reference := Reference.parse(text)) is None:
        return Formula(text)
    if land.dimension != 2:
        raise InputError(f"{reference.file}: it is a map of a plane, but the domain is one-dimensional")
    collectively(comm, lambda: require_extra(reference.file))
    from vegfire.gis.rasters import read_raster
    from vegfire.gis.zones import read_zones

    is_meshed = not land.automatic and land.degree is not None
    spacing = (land.area / (land.node_count if is_meshed else FIRST_NODES)) ** 0.5
    reader = read_zones if reference.suffix in VECTORS else read_raster
    return SharedSurvey.read(comm, partial(reader, reference, name, land, spacing))


def placed(land: Domain, file: object, points: Array) -> Array:
    """A table's points in the model's coordinates. They are given in the system that the land is."""
    if (frame := land.frame) is None or not frame.crs:
        return points if frame is None else points / frame.unit
    from vegfire.gis import projection

    if projection.is_geographic(frame.given_crs) and abs(points).max() > 360:
        raise InputError(f"{file}: its coordinates must be in degrees, as the outline's are")
    projection.require_plausible(Path(str(file)), frame.given_crs, points)
    return projection.to_model(frame, frame.given_crs, points)
