"""Collecting results into a folder and its summary."""

from __future__ import annotations

import os
import time
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path
from typing import Any
from weakref import WeakSet

from vegfire.errors import InputError, SolverError
from vegfire.models.loading import model_name
from vegfire.parallel import on_root, warn
from vegfire.paths.path import CanonicalPath
from vegfire.paths.simulation import Simulation
from vegfire.periodic.cycle import Cycle
from vegfire.policy.convergence import Convergence
from vegfire.policy.portrait import portrait
from vegfire.policy.ranking import rank
from vegfire.policy.skiba import Skiba
from vegfire.policy.solution import Solution
from vegfire.runs import records
from vegfire.runs.store import Store
from vegfire.steady.diagram import BranchPoint, Diagram
from vegfire.steady.discovery import SteadyStates
from vegfire.steady.dispersion import Dispersion
from vegfire.steady.state import SteadyState
from vegfire.store.folder import Folder, plain
from vegfire.store.result import FORMAT_VERSION, Result, load
from vegfire.system import CanonicalSystem


class Collection:
    """Saves each result as it is added, and builds the summary. Every method is collective."""

    def __init__(self, folder: Path, system: CanonicalSystem, plan: CanonicalPath | None = None) -> None:
        self.system, self.store = system, Store(folder, system)
        #: The best that the run has optimised so far, on this mesh or on the one before.
        self.plan = plan
        self.summary: dict[str, Any] = {}
        self._states: dict[str, SteadyState] = {}
        self._cycles: dict[str, Cycle] = {}
        self._paths: WeakSet[CanonicalPath] = WeakSet()

    @property
    def states(self) -> list[SteadyState]:
        return list(self._states.values())

    def add(self, thing: Any, replacing: bool = False) -> None:
        """A second path to one destination is refused, unless it is `replacing` the first."""
        summary = self.summary
        if isinstance(thing, SteadyState):
            self._add_state(thing)
        elif isinstance(thing, Cycle):
            self._add_cycle(thing)
        elif isinstance(thing, CanonicalPath):
            if thing in self._paths:
                return
            self._paths.add(thing)
            self._require_mesh(thing.system)
            if thing.target is not None:
                self.add(thing.target)
            if thing.searched is not None:
                summary["optimisation"] = thing.searched
            others = [x for x in summary.get("paths", []) if x["id"] != records.path_id(thing.target)]
            if len(others) < len(summary.get("paths", [])) and not replacing:
                raise InputError(f"two paths to {thing.destination} cannot share a folder")
            summary["paths"] = others
            self.add_path_record(self.store.add_path(thing))
        elif isinstance(thing, Solution):
            self.add([*thing.states, *thing.paths])
            summary["optimisation"] = thing.searched
            summary |= {"states_left_out": thing.states_left_out} if thing.states_left_out else {}
        elif isinstance(thing, Simulation):
            self._require_mesh(thing.system)
            summary |= {"simulation": self.store.add_simulation(thing), "value": thing.value}
            summary["value_error"] = thing.value_error
        elif isinstance(thing, Diagram):
            self._add_diagram(thing)
        elif isinstance(thing, Dispersion):
            summary["dispersion"] = asdict(thing)
        elif isinstance(thing, Convergence):
            summary |= asdict(thing)
        elif isinstance(thing, Skiba):
            self.add([curve.target for curve in thing.curves] + thing.paths)
            curves = [{"target": x.target.id, "alpha": x.alpha, "value": x.value} for x in thing.curves]
            summary["skiba"] = {"alpha": thing.alpha, "value": thing.value, "status": thing.status, "curves": curves}
        elif isinstance(thing, list | tuple):
            for entry in thing:
                self.add(entry)
            if isinstance(thing, SteadyStates):
                summary.setdefault("states", [])
                summary["search"] = thing.searched
        else:
            raise InputError(f"a {type(thing).__name__} cannot be saved")

    def add_path_record(self, record: dict[str, Any]) -> None:
        paths = self.summary.setdefault("paths", [])
        paths.append(record)
        paths.sort(key=lambda path: (*rank(path["value"], path["reached"]), -(path.get("estimate") or 0), path["id"]))
        self.summary["best"] = paths[0] if paths[0]["value"] is not None else None

    def keep_paths(self, count: int) -> None:
        """All but so many of the best keep only their entries in the summary."""
        for record in [x for x in self.summary.get("paths", []) if x["value"] is not None][count:]:
            record["stored"] = False
            self.store.remove_path(record["id"])

    def _require_mesh(self, system: CanonicalSystem) -> None:
        if system.levels.study.space is not self.system.levels.study.space:
            raise InputError("results on different meshes cannot share a folder")

    def _add_state(self, state: SteadyState, **extra: Any) -> None:
        self._require_mesh(state.system)
        if any(state is known for known in self._states.values()):
            return
        name, copies = state.id, 1
        while state.id in self._states:
            copies += 1
            state.id = f"{name}-{copies}"
        self._states[state.id] = state
        self.summary.setdefault("states", []).append(self.store.add_state(state, **extra))

    def _add_cycle(self, cycle: Cycle, **extra: Any) -> None:
        self._require_mesh(cycle.system)
        if self._cycles.setdefault(cycle.id, cycle) is not cycle:
            raise InputError(f"two cycles named {cycle.id} cannot share a folder")
        if cycle.id not in (x["id"] for x in self.summary.setdefault("cycles", [])):
            self.summary["cycles"].append(self.store.add_cycle(cycle, **extra))

    def _add_diagram(self, diagram: Diagram) -> None:
        def entry(point: BranchPoint) -> dict[str, Any]:
            return {
                name: getattr(point, name) for name in ("parameter", "value", "profit", "defect", "mean", "max", "kind")
            }

        self.summary |= {"vary": diagram.vary, "range": diagram.range, "search": diagram.searched, "states": []}
        self.summary["branches"] = [
            {"id": x.id, "parent": x.parent, "flat": x.flat, "ends": x.ends, "points": list(map(entry, x.points))}
            for x in diagram.branches
        ]
        self.summary["special_points"] = [
            entry(x) | {"branch": branch.id, "multiplicity": x.multiplicity, "frequency": x.frequency, "modes": x.modes}
            for branch, x in diagram.special_points
        ]
        self.summary["cycle_branches"] = [
            vars(x) | {"points": [{name: y for name, y in vars(point).items() if name != "u"} for point in x.points]}
            for x in diagram.cycle_branches
        ]
        if diagram.second:
            self.summary |= {"second": diagram.second, "curves": list(map(vars, diagram.curves))}
            self.summary["regions"] = diagram.regions
        for number, parameter, cycle in diagram.cycles:
            self._add_cycle(cycle, branch=number, parameter=parameter)
        for branch in diagram.branches:
            for point in (x for x in branch.points if x.kind == "exact"):
                try:
                    state = point.state()
                except SolverError as error:
                    warn(f"a state of branch {branch.id} is not saved: {error}")
                    continue
                state.id = f"b{branch.id}-{state.id}"
                self._add_state(state, branch=branch.id, parameter=point.parameter)

    def finished(
        self, command: str, study: dict[str, Any], seconds: float, notes: Iterable[str] = ()
    ) -> dict[str, Any]:
        """The whole summary."""
        system = self.system
        self.store.remove_path(records.SO_FAR)
        always = {
            "regime": system.model.regime,
            "nodes": system.levels.node_count,
            "seconds": round(seconds, 3),
            **records.environment(system.comm),
        }
        always |= {
            "time_slabs": system.levels.layout.time.size,
            "study": records.resolved_study(system, study),
            "notes": list(notes),
        }
        always |= {"strategy": system.strategy.described(system.levels.layout)} if "paths" in self.summary else {}
        always |= {"portrait": found} if "vary" not in self.summary and (found := portrait(self.states)) else {}
        always |= {"maps_digest": digest} if (digest := records.maps_digest(system)) else {}
        always |= {"land": records.of_land(system)} if system.frame else {}
        always |= {"forcing": records.of_forcing(system)} if system.problem.parameters.forcing else {}
        return plain({"format_version": FORMAT_VERSION, "command": command, **self.summary, **always})


def save(folder: str | os.PathLike[str], *results: Any, overwrite: bool = False) -> Result:
    """Stores results. `report` and `export` can then be run on the folder, and `DIR:ID` names its states.

    Args:
        folder: Where.
        *results: States, paths, a solution, simulation, diagram, dispersion relation or Skiba point, or lists of them,
            which share one mesh.
        overwrite: Whether to replace a result that is there.
    """
    began, system = time.perf_counter(), _system_of(results)
    if system is None:
        raise InputError("there is nothing to save that lives on a mesh")
    study, held = {"model": model_name(type(system.model))}, []
    run = {"command": "save", "identity": "", "study": records.resolved_study(system, study)}

    def claim() -> Path:
        held.append(Folder(Path(folder), run, overwrite))
        return held[0].work

    work = on_root(system.comm, claim)
    try:
        collection = Collection(work, system)
        collection.add(results)
        summary = collection.finished("save", study, time.perf_counter() - began)
        on_root(system.comm, lambda: held[0].finish(summary))
    except InputError:
        for claimed in held:
            claimed.abandon()
        raise
    finally:
        for claimed in held:
            claimed.release()
    return load(folder)


def _system_of(thing: Any) -> CanonicalSystem | None:
    if isinstance(thing, Solution):
        return _system_of([*thing.states, *thing.paths])
    if isinstance(thing, list | tuple):
        return next(filter(None, map(_system_of, thing)), None)
    return thing.curves[0].target.system if isinstance(thing, Skiba) else getattr(thing, "system", None)
