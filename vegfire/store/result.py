"""Reading a result folder. It holds JSON and plain arrays only, so opening a stranger's result runs none of their
code."""

from __future__ import annotations

import json
import math
import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from vegfire.arrays import Array, Index
from vegfire.disk import archive
from vegfire.errors import InputError
from vegfire.geometry.domain import Box, Domain, UnstructuredMesh, box
from vegfire.geometry.frame import Frame
from vegfire.geometry.nodes import Nodes, ScatteredNodes
from vegfire.geometry.zones import Zones
from vegfire.store.zones import zones_from_data

FORMAT_VERSION = 1
#: A path's last time may fall short of its end by this share.
ROUNDING = 1e-9
#: The folder of the cycles, which lies in one that has always been vegfire's.
CYCLES = "states/cycles"
#: Beside states and paths, the folder for the maps of their sensitivities.
WORTHS = "worths"
#: Ids become file names, so they are kept to these characters.
ID = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.+-]{0,99}")


def checksum(values: Array) -> int:
    """The sum of the numbers' bit patterns, so that the parts written by several ranks simply add up."""
    return int(np.ascontiguousarray(values, "<f8").view("<u8").sum(dtype=np.uint64))


def between_times(times: Array, instant: Callable[[int], Array], t: float) -> Array:
    """Linear interpolation that asks for the two neighbouring instants alone; constant beyond the ends."""
    position = float(np.interp(t, times, np.arange(len(times))))
    k = min(math.floor(position), len(times) - 2)
    return (k + 1 - position) * instant(k) + (position - k) * instant(k + 1)


def within(times: Array, record: Mapping[str, Any], t: float) -> float:
    """The time among a path's own that stands for t. Its last stretch may repeat, or the horizon may be final."""
    if not t >= 0 or (record.get("ends") and t > times[-1] * (1 + ROUNDING)):
        raise InputError(f"a path has no values at t = {t}" + f", after its end at {times[-1]:g}" * (t > 0))
    period = record.get("period")
    return float(times[-1] - (times[-1] - t) % period) if period and t > times[-1] else t


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns whatever is wrong with a stored file into one clear error."""
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path}: this file of the result is missing") from None
    except Exception as error:  # NumPy's parser of headers, zipfile and zlib each have errors of their own
        raise InputError(f"{path}: the result is damaged ({type(error).__name__}: {error})") from None


def read_json(path: Path) -> dict[str, Any]:
    with reading(path):
        data = json.loads(path.read_text("utf-8"))
        version = data["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {version}, which is newer than this vegfire's {FORMAT_VERSION}; update vegfire"
            )
        if version < 1:
            raise ValueError(f"there is no format {version}")
        return data


def _checked_array(file: Path, shape: tuple[int, ...], expected: int) -> Array:
    with reading(file), warnings.catch_warnings(action="ignore"):  # Python warns of the syntax of a damaged header
        values = np.load(file, mmap_mode="r", allow_pickle=False)
        if values.dtype != "<f8" or values.shape != shape:
            raise ValueError(f"it holds {values.dtype} {values.shape} and not float64 {shape}")
        if checksum(values) != expected:
            raise ValueError("its checksum is wrong")
        return values


def _worths(file: Path, data: Mapping[str, Any], nodes: int) -> dict[str, Array]:
    if "worths" not in data:
        return {}
    with reading(file.with_suffix(".json")):
        names, expected = list(map(str, data["worths"]["names"])), data["worths"]["checksum"]
    values = _checked_array(worths_of(file), (nodes, len(names)), expected)
    return dict(zip(names, np.array(values).T, strict=True))


class _Stored:
    def __init__(self, result: Result, file: Path) -> None:
        data = read_json(file)
        self.result, self.id, self._file = result, file.stem, file.with_suffix(".npy")
        with reading(file):
            #: The entry in the summary.
            self.record: dict[str, Any] = dict(data["record"])
            #: States, costates, controls, multipliers, quantities and "profit".
            self.names = tuple(map(str, data["names"]))
            self.roles: dict[str, list[str]] = {
                role: list(data["roles"][role]) for role in ("states", "costates", "controls")
            }
            #: The fields that are the multipliers of constraints.
            self.multipliers = tuple(map(str, data.get("multipliers", ())))
            #: Those that the model has defined beside its states and controls.
            self.quantities = tuple(map(str, data.get("quantities", ())))
            #: For each control that acts on the boundary: its side, and the numbers of the points on that.
            self.boundary: dict[str, tuple[str, Index]] = {
                name: (str(x["side"]), np.array(x["nodes"], np.intp).ravel())
                for name, x in data.get("boundary", {}).items()
            }
            #: The label and the unit of each field that has either.
            self.labels = {name: (str(x[0]), str(x[1])) for name, x in data.get("labels", {}).items()}
            self.value: float | None = self.record["value"]
            self._checksum, self._data = int(data["checksum"]), data

    @cached_property
    def sensitivity_maps(self) -> dict[str, Array]:
        """For each parameter whose worth is known place by place, a field whose mean is dJ/dp."""
        return _worths(self._file, self._data, self.result.nodes.count)

    def _array(self, shape: tuple[int, ...]) -> Array:
        return _checked_array(self._file, shape, self._checksum)

    def _functions(self, fields: dict[str, Array], comm: Any) -> dict[str, Any]:
        from vegfire.spaces.functions import as_functions

        return as_functions(self.result.domain, self.result.nodes, fields, comm)


class StoredState(_Stored):
    """A saved steady state."""

    @cached_property
    def fields(self) -> dict[str, Array]:
        """Each name's values at `result.points`."""
        return dict(zip(self.names, np.array(self._array((self.result.nodes.count, len(self.names)))).T, strict=True))

    def functions(self, comm: Any = None) -> dict[str, Any]:
        """The same as Firedrake functions, distributed over `comm`."""
        return self._functions(self.fields, comm)


class StoredPath(_Stored):
    """A saved canonical path, simulation or cycle. Between its `times` it is linear. After the last it stays as it is,
    or repeats its last period."""

    def __init__(self, result: Result, file: Path) -> None:
        super().__init__(result, file)
        with reading(file):
            self.times = np.array(self._data["times"], float)
            #: Each name's mean over the domain at `times`.
            self.means = dict(
                zip(self.names, np.array(self._data["means"], float).reshape(len(self.times), -1).T, strict=True)
            )
            if self.times.ndim != 1 or len(self.times) < 2 or not (np.diff(self.times) > 0).all():
                raise ValueError("its times do not rise")

    @cached_property
    def values(self) -> Array:
        """Everything, as an array (times, points, names) that is mapped from the file."""
        return self._array((len(self.times), self.result.nodes.count, len(self.names)))

    @cached_property
    def zones(self) -> Zones | None:
        """Those of a managed plan."""
        with reading(self._file.with_suffix(".json")):
            return zones_from_data(self._data["zones"]) if "zones" in self._data else None

    def at(self, t: float) -> dict[str, Array]:
        values = between_times(self.times, self.values.__getitem__, within(self.times, self.record, t))
        return dict(zip(self.names, np.asarray(values).T, strict=True))

    def tax(self, t: float) -> Array:
        """The costate of the first state."""
        if not self.roles["costates"]:
            raise InputError(
                f"{self.id} is {'a plan of controls' if self.zones else 'a simulation'}, which has no costates"
            )
        return self.at(t)[self.roles["costates"][0]]

    def functions(self, t: float, comm: Any = None) -> dict[str, Any]:
        """The same as `at`, as Firedrake functions distributed over `comm`."""
        return self._functions(self.at(t), comm)


class Result:
    """A result folder. Of a run that has not finished it holds what was found so far, and `finished` is False."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        if not (folder / "run.json").is_file() and not (folder / "summary.json").is_file():
            cause = "there is no vegfire result in it" if folder.is_dir() else "no such folder"
            raise InputError(f"{folder}: {cause}")
        self.finished = (folder / "summary.json").exists()
        self.summary = read_json(folder / ("summary.json" if self.finished else "run.json"))
        self.states = {file.stem: StoredState(self, file) for file in self._files("states")}
        self.paths = {file.stem: StoredPath(self, file) for file in self._files("paths")}
        self.cycles = {file.stem: StoredPath(self, file) for file in self._files("cycles", CYCLES)}
        if not self.finished:
            self.summary["states"] = [state.record for state in self.states.values()]
            self.summary["paths"] = [path.record for path in self.paths.values()]

    def _files(self, kind: str, place: str = "") -> list[Path]:
        folder = self.folder / (place or kind)
        files = {file.stem: file for file in sorted(folder.glob("*.json")) if ID.fullmatch(file.stem)}
        with reading(self.folder / "summary.json"):
            listed = [
                entry["id"]
                for entry in self.summary.get(kind, [])
                if entry["value"] is not None and entry.get("stored", True)
            ]
            if not all(ID.fullmatch(name) for name in listed):
                raise ValueError(f"one of its {kind} has an id that is no file name")
        return [folder / f"{name}.json" for name in dict.fromkeys([*listed, *files])]

    @property
    def best(self) -> StoredPath | None:
        """The path of highest value."""
        return max(self.paths.values(), key=lambda path: path.value or 0.0, default=None)

    @cached_property
    def _mesh(self) -> tuple[Domain, Nodes, Array]:
        file = self.folder / "mesh.npz"
        with reading(file), archive(file) as data:
            weights, degree = data["weights"].astype(float), int(data["degree"])
            domain: Domain
            if "size" in data and not data["size"].size:
                domain = box(())
            elif "size" in data:
                domain = box(data["size"].tolist(), data["cells"].tolist(), degree, data["periodic"].tolist())
            else:
                domain = UnstructuredMesh(
                    data["vertices"].astype(float).reshape(-1, 2), data["cells"].astype(np.intp), degree
                )
                if domain.cells.shape[1] not in (3, 4) or not 0 <= domain.cells.min() <= domain.cells.max() < len(
                    domain.vertices
                ):
                    raise ValueError("its cells do not fit its vertices")
            if "frame" in data:
                frame = json.loads(str(data["frame"]))
                frame |= {"unit": float(frame["unit"]), "origin": tuple(map(float, frame["origin"]))}
                if not 0 < frame["unit"] < math.inf:
                    raise ValueError("its unit is no length")
                domain = replace(domain, frame=Frame(**frame))
            nodes = (
                domain.nodes if isinstance(domain, Box) else ScatteredNodes(data["points"].astype(float).reshape(-1, 2))
            )
            if weights.shape != (nodes.count,):
                raise ValueError("its weights do not fit its nodes")
            return domain, nodes, weights

    @property
    def domain(self) -> Domain:
        return self._mesh[0]

    @property
    def nodes(self) -> Nodes:
        return self._mesh[1]

    @property
    def points(self) -> Array:
        """The coordinates of the nodes, an array (points, dimension)."""
        return self.nodes.points

    @property
    def weights(self) -> Array:
        """`weights @ field` is the field's mean over the domain."""
        return self._mesh[2]


def load(folder: str | os.PathLike[str]) -> Result:
    """Opens a result. This needs neither Firedrake nor MPI, and works on any number of ranks.

    Args:
        folder: That of the result.
    """
    return Result(Path(folder))


def damage(folder: Path) -> str:
    """What is wrong with a result's files, all of which are read; empty if nothing is."""
    try:
        result = Result(folder)
        _ = [x.fields for x in result.states.values()], [x.values for x in (result.paths | result.cycles).values()]
        _ = [x.sensitivity_maps for kind in (result.states, result.paths) for x in kind.values()]
    except InputError as error:
        return str(error)
    return ""


def worths_of(file: Path) -> Path:
    """Where the maps of sensitivities lie, for this file of a state or a path."""
    return file.parent / WORTHS / f"{file.stem}.npy"


def verified_record(file: Path, nodes: int) -> dict[str, Any]:
    """The record in a path's JSON file, once its array has been read and found whole."""
    data = read_json(file)
    with reading(file):
        _checked_array(file.with_suffix(".npy"), (len(data["times"]), nodes, len(data["names"])), data["checksum"])
        _worths(file, data, nodes)
        return dict(data["record"])


def saved_path(folder: str, name: str) -> StoredPath:
    """The one with this id or target in a result; without a name, the best."""
    result = load(folder)
    path = result.paths.get(name, result.paths.get(f"to-{name}")) if name else result.best
    if path is None and any(x["id"] in (name, f"to-{name}") and x["value"] for x in result.summary.get("paths", [])):
        raise InputError(
            f"{folder} has only the value of the path {name}; output.paths says how many are stored in full"
        )
    if path is None:
        raise InputError(f"{folder} has no path{f' {name}' * bool(name)}; it has {', '.join(result.paths) or 'none'}")
    return path
