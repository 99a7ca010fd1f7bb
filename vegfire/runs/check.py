"""Checking a study without solving it: what was understood of it, and what a run will take."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.fields import Field, Sampled
from vegfire.discrete.hierarchy import EXPECTED_INTERVALS
from vegfire.discrete.level import MULTIGRID_DRIFT
from vegfire.discrete.lumped import LumpedSystem
from vegfire.errors import InputError
from vegfire.geometry.domain import Box
from vegfire.parallel import collectively, on_root
from vegfire.problem.parameters import check_range
from vegfire.runs import records
from vegfire.steady.sources import Source, as_field
from vegfire.store.folder import plain
from vegfire.store.outputs import write_outputs
from vegfire.system import CanonicalSystem

#: The seconds of `solve` on the machine of docs/performance.md, by dimension: so many at the least, so many more where
#: the steady states are listed, and so many for each node over the ranks.
LEAST_SECONDS, LISTING_SECONDS, NODE_SECONDS = {1: 4, 2: 12}, {1: 6, 2: 15}, {1: 2e-2, 2: 4.4e-3}
#: The last is multiplied by these: on a mesh, under a forcing, with soft terms, where Firedrake assembles, and where
#: every step takes sparse factors.
ON_MESH, FORCED, SOFT, ASSEMBLED, FACTORISED = 1.5, 3, 5, 3, 4
#: Unless its land is large, a mesh is searched on most of its nodes, which takes this many times as long again.
SEARCHED_WHOLE = 4
#: A forcing multiplies the intervals by about this.
FORCED_INTERVALS = 5


def check(system: CanonicalSystem, start: Source = "flat", out: str | os.PathLike[str] | None = None) -> dict[str, Any]:
    """InputError for whatever a run would refuse at its outset. Draws `check.png` in the folder `out`, if that is
    given. The `seconds` and `peak_mb` are those of `solve` on the system's ranks, and may be off by a factor of 3."""
    from vegfire.report.inputs import inputs_figure
    from vegfire.report.raster import over_land
    from vegfire.report.style import rendered

    levels, land, origin = system.levels, system.plan.study, as_field(system, start)
    levels.require_memory(paths=system.model.regime == "social")
    grid, points = over_land(land)
    fields, forcing = dict(_fields(system, origin, points)), system.problem.parameters.forcing
    demand = levels.demand(system.intervals or EXPECTED_INTERVALS * (FORCED_INTERVALS if forcing else 1))
    found = {
        "command": "check",
        "status": "done",
        "nodes": land.node_count,
        "ranks": system.comm.size,
        "start": origin.label,
    }
    found |= {
        "land": records.of_land(system),
        "seconds": _seconds(system),
        "peak_mb": round(system.comm.size * demand.per_rank / 2**20),
    }
    found["ranges"] = {name: [x.min(), x.max()] for name, x in fields.items()}
    found |= {"forcing": (shown := records.of_forcing(system))} if forcing else {}
    series = {f"mean {name}": np.array([shown["times"], x]) for name, x in shown["means"].items()} if forcing else {}

    def draw() -> str:
        files, folder = {"check.png": [rendered(inputs_figure(land, grid, fields, series), dpi=130)]}, Path(out or "")
        return str(write_outputs(folder, files, folder / "check.png", folder)[0])

    return plain(found | {"figure": None if out is None else on_root(system.comm, draw)})


def _fields(system: CanonicalSystem, start: Field, points: Array) -> Iterator[tuple[str, Array]]:
    """A named start is shown as the flat state for the parameters' means, since finding it may take long."""
    model, problem = system.model, system.problem
    for name, values in problem.parameters.maps_at(points, system.comm).items():
        check_range(model, name, values, points)
        yield f"parameter {name}", values
    if not isinstance(start, Sampled):
        states, title = np.tile(problem.scales.reference, (len(points), 1)), "flat"
    else:
        states, title = collectively(system.comm, lambda: start.at(points)), "start"
        for x, bound in problem.conditions.bounds.items():
            values = states[:, list(model.states).index(x.state)]
            if (
                states.shape[1] == len(model.states)
                and (x.sign * (bound - (values.mean() if x.is_mean else values)) > 0).any()
            ):
                raise InputError(f"the start violates the constraint {x.in_words(bound)}")
    for (name, state), values in zip(model.states.items(), states.T, strict=False):
        yield f"{title}: {state.label or name}", values


def _seconds(system: CanonicalSystem) -> int:
    levels, land, problem = system.levels, system.plan.study, system.problem
    factors = (
        (ON_MESH, not isinstance(land, Box)),
        (SEARCHED_WHOLE, not (isinstance(land, Box) or system.plan.is_large)),
        (FORCED, problem.parameters.forcing),
        (SOFT, problem.structure.linear or problem.structure.constraints),
    )
    factor = float(np.prod([x for x, applies in factors if applies]))
    factor *= (1 if levels.assembly is LumpedSystem else ASSEMBLED) * (
        FACTORISED if problem.scales.drift > MULTIGRID_DRIFT else 1
    )
    sharing = system.comm.size if system.plan.is_large else min(system.comm.size, 2) ** 0.5
    fixed = LEAST_SECONDS[land.dimension] + LISTING_SECONDS[land.dimension] * (
        levels.is_small and problem.is_stationary
    )
    return round(float(f"{fixed + factor * NODE_SECONDS[land.dimension] * land.node_count / sharing:.2g}"))
