"""The entries of a summary (docs/results.md)."""

from __future__ import annotations

import importlib.metadata
import platform
import resource
from dataclasses import asdict
from typing import Any

import numpy as np

from vegfire import __version__
from vegfire.checkpoints import fingerprint
from vegfire.geometry.domain import Box
from vegfire.parallel import Comm, on_root
from vegfire.paths.path import CanonicalPath
from vegfire.paths.simulation import Simulation
from vegfire.paths.status import PathStatus
from vegfire.periodic.cycle import Cycle
from vegfire.policy.stability import growth_rates
from vegfire.runs.digests import contents, files_named
from vegfire.spacetime.adaptation import Monitor
from vegfire.spacetime.grading import Grading
from vegfire.stack import MPI, PETSc, SLEPc
from vegfire.steady.state import SteadyState
from vegfire.system import CanonicalSystem

#: The id of the best policy of a search that has not finished.
SO_FAR = "so-far"
#: A forcing is shown up to this many times 1 / rho.
SHOWN_HORIZON = 4
FEWEST_SHOWN = 48
MOST_SHOWN = 600
#: The times at which it is shown miss about this share of its variation.
MISSED_WHEN_SHOWN = 1e-4


def of_state(state: SteadyState) -> dict[str, Any]:
    names = ("id", "value", "value_error", "profit", "defect", "flat", "mean", "margin", "decay_rate", "origin")
    record = {name: getattr(state, name) for name in names} | {"active_bounds": state.active_bounds}
    record |= {"defect_certain": state.defect_certain, "defect_on_other_mesh": state.solved.other_defect}
    record |= {"sensitivities": state.sensitivities, "elasticities": state.elasticities}
    record["margin_error"] = state.solved.margin_error
    if state.defect is None:
        record |= dict.fromkeys(("defect_on_other_mesh", "margin_error", "decay_rate"))
    if state.system.levels.study.is_soft:
        record |= {"regularisation_error": state.solved.regularisation_error, "is_target": state.is_target}
    record |= {name: x for name in ("constraints", "boundary_controls") if (x := getattr(state, name))}
    return record if state.system.model.regime == "social" else record | {"stable": state.defect == 0}


def of_cycle(cycle: Cycle) -> dict[str, Any]:
    names = (
        "id",
        "period",
        "value",
        "value_error",
        "profit",
        "defect",
        "margin",
        "flat",
        "mean",
        "min",
        "max",
        "origin",
    )
    return {name: getattr(cycle, name) for name in names} | {"multipliers": abs(cycle.multipliers)}


def of_land(system: CanonicalSystem) -> dict[str, Any]:
    """Its `area` is in the model's units. For an outline, `area_change` is the share that meshing has added."""
    land, frame = system.plan.study, system.frame
    record: dict[str, Any] = {"area": land.area, "dimension": land.dimension, "unit": frame and frame.unit, "crs": None}
    if frame and frame.crs:
        from vegfire.gis.projection import name_of

        record["crs"] = name_of(frame.crs)
    if frame and frame.outline and not isinstance(land, Box):
        from vegfire.gis.outline import polygon_of

        given = polygon_of(frame)
        record |= {"area_change": land.area / given.area - 1, "mesh_points": len(land.rim())}
        record["outline_points"] = sum(len(x.coords) - 1 for x in (given.exterior, *given.interiors))
    return record


def forcing_digest(system: CanonicalSystem) -> str | None:
    """It changes with any parameter of a problem that varies in time; None for any other."""
    parameters = system.problem.parameters
    return None if parameters.forcing is None else fingerprint(parameters.content())[:16]


def maps_digest(system: CanonicalSystem) -> str | None:
    """It changes with the contents of any file that an input is read from; None if there is none. Collective."""
    found = on_root(system.comm, lambda: contents(files_named(system.problem.parameters.texts.values())))
    return fingerprint(found.hex())[:16] if found else None


def of_forcing(system: CanonicalSystem) -> dict[str, Any]:
    """Each parameter's mean over the land, at times that show one period or else the time that matters."""
    forcing = system.problem.parameters.forcing
    assert forcing is not None
    span = forcing.period or forcing.end or SHOWN_HORIZON / forcing.rho
    monitor = Monitor(Grading(span, 0.0, span), forcing.signal_at, False)
    count = min(FEWEST_SHOWN + monitor.needed(MISSED_WHEN_SHOWN), MOST_SHOWN)
    times = monitor.grading(count).mesh(count, MPI.COMM_SELF).times
    means = {name: np.interp(times, forcing.times, x) for name, x in forcing.means.items()}
    return {
        "notes": forcing.notes(),
        "period": forcing.period,
        "digest": forcing_digest(system),
        "times": times,
        "means": means,
    }


def path_id(target: SteadyState | Cycle | None) -> str:
    return "optimised" if target is None else f"to-{target.id}"


def of_path(path: CanonicalPath) -> dict[str, Any]:
    names = ("status", "reached", "value", "value_error", "newton_iterations", "krylov_iterations")
    target, is_provisional = path.target, path.outcome.status is PathStatus.PROVISIONAL
    record: dict[str, Any] = {"id": SO_FAR if is_provisional else path_id(target), "start": path.start.label}
    record |= {"target": target and target.id, "target_value": target and target.value}
    record |= {name: getattr(path, name) for name in names}
    record |= {name: getattr(path, name) for name in ("converged", "sensitivities", "elasticities")}
    if path.errors is None:
        return record | path.outcome.details
    record |= {f"{name}_error": x for name, x in path.errors.parts.items()} | {"value_size": path.errors.size}
    record |= {"simulated": path.simulated, "simulated_error": path.simulated_error}
    record |= {"constraints": path.constraints} if path.constraints else {}
    grid = {"intervals": len(path.times) - 1, "horizon": float(f"{path.times[-1]:.10g}")}
    rates = dict.fromkeys(("tax", "effort")) if not isinstance(target, SteadyState) else growth_rates(target)
    stability = {f"growth_under_{name}": rate for name, rate in rates.items()}
    stability |= {f"stable_under_{name}": None if rate is None else rate < 0 for name, rate in rates.items()}
    return record | grid | path.outcome.details | stability


def of_simulation(simulation: Simulation) -> dict[str, Any]:
    names = ("policy", "value", "value_error", "steps")
    record = {
        "id": "simulation",
        "start": simulation.start.label,
        "status": "converged",
        "horizon": simulation.times[-1],
    }
    constraints = {"constraints": simulation.constraints} if simulation.system.problem.structure.constraints else {}
    return record | {name: getattr(simulation, name) for name in names} | constraints


def resolved_study(system: CanonicalSystem, asked: dict[str, Any]) -> dict[str, Any]:
    """The study with every parameter, and the mesh that was used; itself a valid study."""
    domain, layout = system.plan.study, system.levels.layout
    used: dict[str, Any] = {"degree": domain.degree} | ({"unit": domain.frame.unit} if domain.frame else {})
    if isinstance(domain, Box):
        used |= {"size": domain.size, "cells": domain.cells, "periodic": domain.periodic}
    used = used if domain.has_space else {"size": ()}
    solver = {"method": system.method} | ({"time_slabs": layout.time.size} if system.settings.time_slabs else {})
    solver |= {name: x for name in ("assembly", "defect") if (x := getattr(system.settings, name)) != "auto"}
    timing = system.settings.timing
    times = {"period": timing.period, "end": timing.end} | (asdict(timing.calendar) if timing.calendar else {})
    return asked | {
        "tolerance": system.tolerance,
        "parameters": system.model.values,
        "domain": asked.get("domain", {}) | used,
        "time": asked.get("time", {}) | {name: x for name, x in times.items() if x},
        "solver": solver,
        **system.tables,
    }


def environment(comm: Comm) -> dict[str, Any]:
    """Collective."""
    peaks = comm.allgather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
    versions = {"vegfire": __version__, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in ("firedrake", "numpy", "scipy", "mpi4py")}
    versions |= {name: ".".join(map(str, x.Sys.getVersion())) for name, x in (("petsc", PETSc), ("slepc", SLEPc))}
    versions["mpi"] = "{} {}".format(MPI.get_vendor()[0], ".".join(map(str, MPI.get_vendor()[1])))
    return {
        "ranks": comm.size,
        "peak_mb": round(sum(peaks)),
        "peak_mb_by_rank": list(map(round, peaks)),
        "versions": versions,
    }
