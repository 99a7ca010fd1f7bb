"""From a study to a system."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from vegfire.errors import InputError
from vegfire.geometry.domain import Domain, box
from vegfire.models.base import Model, ParameterError
from vegfire.models.loading import model_class
from vegfire.parallel import Comm, collectively, on_root
from vegfire.policy.guesses import folder_and_id
from vegfire.problem.land import mesh, outline
from vegfire.readers.study import MAX_CELLS, DomainSettings, Study, load_study, stored_study
from vegfire.stack import MPI
from vegfire.store.result import load, read_json, reading
from vegfire.system import CanonicalSystem


def read_study(path: str | os.PathLike[str] | None, overrides: Sequence[str]) -> Study:
    return on_root(MPI.COMM_WORLD, lambda: load_study(None if path is None else Path(path), overrides))


def study_of_plan(plan: str, overrides: Sequence[str]) -> Study:
    """As it was asked for."""

    def read() -> Study:
        folder = load(folder_and_id(plan)[0]).folder
        with reading(file := folder / "run.json"):
            return stored_study(read_json(file)["study"], folder, overrides)

    return on_root(MPI.COMM_WORLD, read)


def from_study(path: str | os.PathLike[str] | None = None, overrides: Sequence[str] = ()) -> CanonicalSystem:
    """The system of a study file.

    Args:
        path: The file; without one, the defaults apply.
        overrides: `KEY=VALUE` strings, as for `--set`.
    """
    return system_of(read_study(path, overrides))


def system_of(study: Study) -> CanonicalSystem:
    model = model_of(kind_of(study), study)
    return system_on(study, model, land_of(study.domain, model), MPI.COMM_WORLD)


def kind_of(study: Study) -> type[Model]:
    return collectively(MPI.COMM_WORLD, lambda: model_class(study.model))


def model_of(kind: type[Model], study: Study) -> Model:
    with _naming_origins(study):
        return kind(**study.parameters)


def system_on(study: Study, model: Model, land: Domain, comm: Comm, checkpoints: Path | None = None) -> CanonicalSystem:
    with _naming_origins(study):
        return CanonicalSystem(
            model,
            land,
            tolerance=study.tolerance,
            intervals=study.time.intervals,
            horizon=study.time.horizon,
            period=study.time.period,
            end=study.time.end,
            start_date=study.time.start,
            time_unit=study.time.unit,
            method=study.solver.method,
            time_slabs=study.solver.time_slabs,
            assembly=study.solver.assembly or "auto",
            defect=study.solver.defect or "auto",
            boundary=study.boundary,
            constraints=study.constraints,
            management=study.management,
            comm=comm,
            checkpoints=checkpoints,
        )


@contextmanager
def _naming_origins(study: Study) -> Iterator[None]:
    """Says where a bad parameter was set."""
    try:
        yield
    except ParameterError as error:
        origins = [study.origin(f"parameters.{x}") for x in study.parameters if x.casefold() == error.name.casefold()]
        raise InputError(": ".join([*filter(None, origins[-1:]), str(error)])) from None


def land_of(asked: DomainSettings, model: Model) -> Domain:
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
