"""From a study to a system."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from pathlib import Path

from vegfire.errors import InputError
from vegfire.geometry.domain import Domain, box
from vegfire.models.base import Model, ParameterError
from vegfire.models.loading import model_class
from vegfire.parallel import collectively, on_root
from vegfire.problem.land import mesh, outline
from vegfire.readers.study import MAX_CELLS, DomainSettings, Study, load_study
from vegfire.stack import MPI
from vegfire.system import CanonicalSystem


def read_study(path: str | os.PathLike[str] | None, overrides: Sequence[str]) -> Study:
    return on_root(MPI.COMM_WORLD, lambda: load_study(None if path is None else Path(path), overrides))


def from_study(path: str | os.PathLike[str] | None = None, overrides: Sequence[str] = ()) -> CanonicalSystem:
    """The system of a study file.

    Args:
        path: The file; without one, the defaults apply.
        overrides: `KEY=VALUE` strings, as for `--set`.
    """
    return system_of(read_study(path, overrides))


def system_of(study: Study) -> CanonicalSystem:
    kind, asked = collectively(MPI.COMM_WORLD, lambda: model_class(study.model)), study.domain
    try:
        model = kind(**study.parameters)
        return CanonicalSystem(
            model,
            _land(asked, model),
            tolerance=study.tolerance,
            intervals=study.time.intervals,
            horizon=study.time.horizon,
            period=study.time.period,
            end=study.time.end,
            method=study.solver.method,
            time_slabs=study.solver.time_slabs,
            assembly=study.solver.assembly or "auto",
            defect=study.solver.defect or "auto",
            boundary=study.boundary,
            constraints=study.constraints,
        )
    except ParameterError as error:
        origins = [study.origin(f"parameters.{x}") for x in study.parameters if x.casefold() == error.name.casefold()]
        raise InputError(": ".join([*origins[-1:], str(error)])) from None


def _land(asked: DomainSettings, model: Model) -> Domain:
    if asked.outline is not None:
        return outline(asked.outline, asked.unit, asked.degree, asked.sides, asked.crs)
    if asked.sides is not None:
        raise InputError("domain.sides needs domain.outline; a mesh names its sides by physical curves")
    if asked.mesh is not None:
        return mesh(asked.mesh, asked.degree, asked.unit, asked.crs)
    if asked.crs is not None:
        raise InputError("domain.crs needs domain.outline or domain.mesh, since a box has no place on a map")
    land = box(
        model.size if asked.size is None else asked.size, asked.cells, asked.degree, asked.periodic or False, asked.unit
    )
    if math.prod(land.cells or ()) > MAX_CELLS:
        raise InputError(f"domain.cells asks for more than {MAX_CELLS:,} cells")
    return land
