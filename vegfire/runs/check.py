"""Checking a study without solving it: what was understood of it, and what a run will take."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.fields import Field, Sampled
from vegfire.parallel import collectively, on_root
from vegfire.paths.constraints import require_admissible
from vegfire.policy.managed import require_decidable
from vegfire.problem.parameters import check_range
from vegfire.problem.structure import input_label
from vegfire.runs import records
from vegfire.runs.forecast import forecast
from vegfire.steady.sources import Source, as_field
from vegfire.store.folder import plain
from vegfire.store.outputs import write_outputs
from vegfire.system import CanonicalSystem


def check(system: CanonicalSystem, start: Source = "flat", out: str | os.PathLike[str] | None = None) -> dict[str, Any]:
    """What was understood of a study, and what `solve` will take on the system's ranks, to a factor of about 3.

    Args:
        system: The model on its land.
        start: The states at t = 0.
        out: A folder in which to draw `check.png`.

    Raises:
        InputError: For whatever a run would refuse at its outset.
    """
    from vegfire.report.inputs import inputs_figure
    from vegfire.report.raster import over_land
    from vegfire.report.style import rendered

    levels, land, origin = system.levels, system.plan.study, as_field(system, start)
    if system.management:
        require_decidable(system)
    levels.require_memory(paths=False)
    if system.model.regime == "social":
        levels.require_room_to_optimise()
    grid, points = over_land(land)
    points = points if land.has_space else land.samples()
    fields, forcing = dict(_fields(system, origin, points)), system.problem.parameters.forcing
    found = {
        "command": "check",
        "status": "done",
        "nodes": land.node_count,
        "ranks": system.comm.size,
        "start": origin.label,
    }
    found |= {"land": records.of_land(system)} | forecast(system)
    found |= {"strategy": system.strategy.described(levels.layout)} if system.model.regime == "social" else {}
    found["ranges"] = {name: [x.min(), x.max()] for name, x in fields.items()}
    found |= {"forcing": (shown := records.of_forcing(system))} if forcing else {}
    series = {f"mean {name}": np.array([shown["times"], x]) for name, x in shown["means"].items()} if forcing else {}

    maps = fields if land.has_space else {}

    def draw() -> str:
        figure = inputs_figure(land, grid, maps, series, system.settings.timing.calendar)
        files, folder = {"check.png": [rendered(figure, dpi=130)]}, Path(out or "")
        return str(write_outputs(folder, files, folder / "check.png", folder)[0])

    return plain(found | {"figure": None if out is None or not (maps or series) else on_root(system.comm, draw)})


def _fields(system: CanonicalSystem, start: Field, points: Array) -> Iterator[tuple[str, Array]]:
    """A named start is shown as the flat state for the parameters' means, since finding it may take long."""
    model, problem = system.model, system.problem
    for name, values in problem.parameters.maps_at(points, system.comm).items():
        if zoned := problem.zoned.get(name):
            values = zoned.values[zoned.zones.labels(points)]
        check_range(model, name, values, points, system.plan.study)
        yield input_label(name), values
    varying = {*problem.parameters.maps, *(problem.parameters.forcing.sources if problem.parameters.forcing else ())}
    for name, given in model.values.items():
        if isinstance(given, str) and name not in varying:  # a map that is the same all over the land
            yield f"parameter {name}", np.full(len(points), problem.parameters[name])
    if system.management and system.plan.study.has_space:
        yield "zones, by number", system.management.zones.labels(points).astype(float) + 1
    if not isinstance(start, Sampled):
        states, title = np.tile(problem.scales.reference, (len(points), 1)), "flat"
    else:
        states, title = collectively(system.comm, lambda: start.at(points)), "start"
        if problem.structure.kept_by("multipliers"):
            require_admissible(system.levels.study, start)
    for (name, state), values in zip(model.states.items(), states.T, strict=False):
        yield f"{title}: {state.label or name}", values
