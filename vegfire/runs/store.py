"""Writing states and paths. Each rank writes its own part of a file, and the file appears only once it is whole."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from vegfire.arrays import Array, discounted_mean
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.readout import Readout
from vegfire.discrete.sensitivity import Envelope
from vegfire.disk import publish, replacing
from vegfire.errors import InputError
from vegfire.geometry.domain import Box
from vegfire.management.plan import ManagedPlan
from vegfire.models.base import Control, State
from vegfire.parallel import on_root, stage, total, warn
from vegfire.paths.path import CanonicalPath
from vegfire.paths.simulation import Simulation
from vegfire.periodic.cycle import Cycle
from vegfire.runs import records
from vegfire.steady.state import SteadyState
from vegfire.store.arrays import write_array
from vegfire.store.folder import write_json
from vegfire.store.result import CYCLES, read_json, verified_record, worths_of
from vegfire.store.zones import zones_as_data
from vegfire.system import CanonicalSystem


class Store:
    """Every method is collective."""

    def __init__(self, folder: Path, system: CanonicalSystem) -> None:
        self.folder, self.system, self.comm = folder, system, system.comm
        self._has_mesh = False

    def add_state(self, state: SteadyState, **extra: Any) -> dict[str, Any]:
        readout, record = Readout(state.system.levels.study), records.of_state(state) | extra
        slices = [(0, state.on_own_nodes())] if self.system.levels.layout.time.rank == 0 else []
        self._write("states", record, readout, slices, None, state.worths)
        return record

    def add_path(self, path: CanonicalPath) -> dict[str, Any]:
        readout, record = path.readout, records.of_path(path)
        if path.value is not None:
            slices = ((k, readout.of(u, path.times[k])) for k, u in path.own_instants())
            zones = {"zones": zones_as_data(path.schedule.zones)} if isinstance(path, ManagedPlan) else {}
            self._write("paths", record, readout, slices, path.times, path.outcome.worths, **zones)
        return record

    def add_cycle(self, cycle: Cycle, **extra: Any) -> dict[str, Any]:
        record, slabs = records.of_cycle(cycle) | extra, self.system.levels.layout.time
        slices = ((k, cycle.on_own_nodes(cycle.times[k])) for k in range(slabs.rank, len(cycle.times), slabs.size))
        self._write(CYCLES, record, Readout(cycle.system.levels.study), slices, cycle.times)
        return record

    def add_simulation(self, simulation: Simulation) -> dict[str, Any]:
        record = records.of_simulation(simulation)
        slices = enumerate(simulation.snapshots) if self.system.levels.layout.time.rank == 0 else []
        self._write("paths", record, simulation.readout, slices, simulation.times)
        return record

    def remove_path(self, name: str) -> None:
        def remove() -> None:
            record = self.folder / "paths" / f"{name}.json"
            for file in (record, record.with_suffix(".npy"), worths_of(record)):
                file.unlink(missing_ok=True)

        on_root(self.comm, remove)

    def stored_path(self, name: str) -> dict[str, Any] | None:
        """The record of a path that an interrupted run has already saved, if its array is whole."""
        file, nodes = self.folder / "paths" / f"{name}.json", self.system.levels.node_count

        def read() -> dict[str, Any] | None:
            try:
                return verified_record(file, nodes) if file.exists() else None
            except InputError as error:
                warn(f"{error}; computing that path again")
                file.unlink()
                return None

        return on_root(self.comm, read)

    def discounted_means(self, name: str) -> dict[str, float]:
        """Of each field of a saved path, over the land and the time."""
        data = on_root(self.comm, lambda: read_json(self.folder / "paths" / f"{name}.json"))
        times, means = np.array(data["times"], float), np.array(data["means"], float)
        mean = discounted_mean(times, means, self.system.problem.parameters["rho"])
        return dict(zip(data["names"], mean.tolist(), strict=True))

    def _write_mesh(self) -> None:
        space = self.system.levels.study.space
        domain, weights = space.domain, space.distribution.gather(space.weights, root=0)
        arrays: dict[str, Any] = {"weights": weights, "degree": domain.degree, "cells": domain.cells}
        if isinstance(domain, Box):
            arrays |= {"size": domain.size * domain.has_space, "periodic": domain.periodic}
        else:
            arrays |= {"vertices": domain.vertices, "points": space.nodes.points}

        if frame := self.system.frame:
            arrays["frame"] = json.dumps(asdict(frame))

        def write() -> None:
            with replacing(self.folder / "mesh.npz") as temporary, temporary.open("wb") as file:
                np.savez(file, **arrays)

        on_root(self.comm, write)
        self._has_mesh = True

    def _write_worths(self, file: Path, level: SemiDiscreteSystem, worths: Array) -> tuple[Path, dict[str, Any]]:
        """The temporary file of those that are known place by place, and what it takes to read that."""
        envelope, owners = Envelope(level), level.space.distribution
        columns = owners.to_stored_share(worths[:, np.isin(envelope.names, envelope.mapped)])
        pieces = [(columns.shape[1] * owners.stored_share.start, columns)] * (self.system.levels.layout.time.rank == 0)
        temporary, summed = write_array(self.comm, file, (level.node_count, columns.shape[1]), pieces)
        return temporary, {"names": envelope.mapped, "checksum": summed}

    def _write(
        self,
        kind: str,
        record: dict[str, Any],
        readout: Readout,
        slices: Iterable[tuple[int, Array]],
        times: Array | None,
        worths: Array | None = None,
        **more: Any,
    ) -> None:
        if not self._has_mesh:
            self._write_mesh()
        level = readout.level
        space, names, target = level.space, readout.names, self.folder / kind / f"{record['id']}.npy"
        shape = (space.nodes.count, len(names)) if times is None else (len(times), space.nodes.count, len(names))
        owners, weights = space.distribution, readout.weights if readout.sides else None
        means = np.zeros((1 if times is None else len(times), len(names)))

        def pieces() -> Iterator[tuple[int, Array]]:
            for k, values in slices:
                means[k] = space.weights @ values if weights is None else (weights * values).sum(0)
                yield len(names) * (k * space.nodes.count + owners.stored_share.start), owners.to_stored_share(values)

        with stage("Saving"):
            temporary, summed = write_array(self.comm, target, shape, pieces())
            states = level.states
            roles = {
                "states": level.names[:states],
                "costates": readout.costate_names,
                "controls": list(level.model.controls),
            }
            data: dict[str, Any] = {"record": record, "names": names, "roles": roles, "checksum": summed} | more
            data |= {"multipliers": readout.multiplier_names} if readout.multiplier_names else {}
            data |= {"quantities": readout.quantity_names} if readout.quantity_names else {}
            declared: dict[str, State | Control] = {**level.model.states, **level.model.controls}
            data["labels"] = {name: [x.label, x.unit] for name, x in declared.items() if x.label or x.unit}
            for name, side in readout.sides.items():
                nodes = np.sort(np.concatenate(level.comm.allgather(space.own[side != 0])))
                data.setdefault("boundary", {})[name] = {"side": level.model.controls[name].on, "nodes": nodes}
            if times is not None:
                data |= {"times": times, "means": total(self.comm, means)}
            arrays = {target: temporary}
            if worths is not None and level.problem.has_space:
                file = worths_of(target)
                arrays[file], data["worths"] = self._write_worths(file, level, worths)

            def finish() -> None:
                target.with_suffix(".json").unlink(missing_ok=True)
                for name, written in arrays.items():
                    publish(written, name)
                write_json(target.with_suffix(".json"), data)

            on_root(self.comm, finish)
