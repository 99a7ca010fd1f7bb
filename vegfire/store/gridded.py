"""A result on a regular grid: GeoTIFFs where its land has a place on a map, and one CF NetCDF file."""

from __future__ import annotations

import math
import re
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vegfire import __version__
from vegfire.arrays import Array
from vegfire.errors import InputError
from vegfire.geometry.domain import Box
from vegfire.gis.extra import require_extra
from vegfire.store.dates import calendar_of
from vegfire.store.result import Result, StoredPath, StoredState
from vegfire.store.vetting import printable

#: A pixel is this share of the distance between nodes wide.
PIXEL_SHARE = 0.5
#: By default rasters show the start, and when these shares of the discounted time have passed.
SHOWN_SHARES = (0.1, 0.3, 0.6, 0.95)
#: The NetCDF file has all of a path's times if it then holds no more numbers than this.
MOST_NUMBERS = 5e7


class Grid:
    """`axes` has x, and y in 2D."""

    def __init__(self, result: Result) -> None:
        land, self.pixels = result.domain, None
        step = PIXEL_SHARE * (land.area / result.nodes.count) ** (1 / land.dimension)
        if land.frame is not None and land.dimension == 2:
            require_extra("exporting rasters")
            from vegfire.gis.projection import require_plain
            from vegfire.gis.writing import Pixels

            require_plain(land.frame, result.folder / "mesh.npz")
            self.pixels = Pixels(land, step)
            self.axes, self._on_land, points = list(self.pixels.axes), self.pixels.on_land, self.pixels.points
        else:
            ends = np.outer([-0.5, 0.5], land.size) if isinstance(land, Box) else land.vertices
            self.axes = [np.linspace(x.min(), x.max(), min(math.ceil(np.ptp(x) / step), 4000) + 1) for x in ends.T]
            points = np.stack([x.ravel() for x in np.meshgrid(*self.axes)], -1)
            self._on_land = land.contains(points).reshape([len(x) for x in self.axes[::-1]])
            points, self.axes = (
                points[self._on_land.ravel()],
                [x * (land.frame.unit if land.frame else 1) for x in self.axes],
            )
        self._matrix, self.is_metric = result.nodes.interpolation(points), land.frame is not None

    def __call__(self, field: Array) -> Array:
        """(y, x), or (x,), with NaN off the land."""
        picture = np.full(self._on_land.shape, np.nan)
        picture[self._on_land] = np.clip(self._matrix @ field, field.min(), field.max())
        return picture


def gridded_files(result: Result, times: Sequence[float] | None) -> Iterator[tuple[str, Iterable[bytes]]]:
    """For the best path; or without one, for the states."""
    if (path := result.best or next(iter(result.cycles.values()), None)) is None:
        if times:
            raise InputError(f"{result.folder} holds no path, so there are no times to choose")
        if result.states:
            yield from _of_states(list(result.states.values()), Grid(result))
        return
    grid, shown = Grid(result), sorted(set(map(float, times))) if times else _usual_times(path)
    instants = [_with_tax(path, path.at(t)) for t in shown]
    if grid.pixels is not None:
        for t, fields in zip(shown, instants, strict=True):
            for name in _mapped(path, fields):
                yield f"rasters/{_safe(name)}-t{t:.10g}.tif", _geotiff(grid, path, name, fields[name], time=t)
        for name, field in path.sensitivity_maps.items():
            yield f"sensitivities/{_safe(name)}.tif", _geotiff(grid, path, f"dJ/d({name})", field)
    if not times and len(path.times) * len(path.names) * grid(result.weights).size <= MOST_NUMBERS:
        shown, instants = (
            path.times.tolist(),
            [_with_tax(path, dict(zip(path.names, x.T, strict=True))) for x in path.values],
        )
    axis = _time_axis(path, np.array(shown))
    yield "result.nc", _netcdf(grid, path, "time", axis, instants, {"path": path.id, "value": path.value})


def _time_axis(path: StoredPath, times: Array) -> tuple[Array, dict[str, Any]]:
    if (calendar := calendar_of(path.result.summary)) is None or not calendar.has_date(times[-1]):
        return times, {"axis": "T", "long_name": "time, in the model's unit", "units": "1"}
    units = {"units": f"days since {calendar.start}", "calendar": "proleptic_gregorian"}
    return calendar.days(times), {"axis": "T", "standard_name": "time", **units}


def _of_states(states: list[StoredState], grid: Grid) -> Iterator[tuple[str, Iterable[bytes]]]:
    instants = [_with_tax(state, state.fields) for state in states]
    for state, fields in zip(states, instants, strict=True) if grid.pixels is not None else ():
        for name in _mapped(state, fields):
            yield f"rasters/{_safe(name)}-{state.id}.tif", _geotiff(grid, state, name, fields[name])
    names = {"long_name": "steady state", "flag_meanings": " ".join(x.id for x in states)}
    numbers = np.arange(len(states), dtype=float)
    yield "result.nc", _netcdf(grid, states[0], "state", (numbers, names | {"flag_values": numbers}), instants, {})


def _mapped(item: StoredPath | StoredState, fields: dict[str, Array]) -> list[str]:
    """The fields that get rasters."""
    return [*item.roles["states"], *item.roles["controls"], *item.quantities, *["tax"] * ("tax" in fields)]


def _usual_times(path: StoredPath) -> list[float]:
    rho, last = path.result.summary.get("study", {}).get("parameters", {}).get("rho"), float(path.times[-1])
    if path.record.get("ends") or "start" not in path.record or not isinstance(rho, float) or rho <= 0:
        return [*(float(f"{t:.3g}") for t in np.linspace(0, last, 5)[:-1]), float(f"{last:.10g}")]
    return sorted({0.0, *(float(f"{-math.log1p(-share) / rho:.1g}") for share in SHOWN_SHARES)})


def _with_tax(item: StoredPath | StoredState, fields: dict[str, Array]) -> dict[str, Array]:
    return ({"tax": fields[item.roles["costates"][0]]} if item.roles["costates"] else {}) | fields


def _safe(name: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]", lambda x: f"u{ord(x[0]):x}", name)[:100]


def _geotiff(grid: Grid, item: StoredPath | StoredState, name: str, field: Array, **tags: float) -> Iterator[bytes]:
    assert grid.pixels is not None
    label, unit = map(printable, item.labels.get(name, (name, "")))
    yield grid.pixels.geotiff(grid(field), printable(name), unit, label=label or printable(name), **tags)


def _netcdf(
    grid: Grid,
    item: StoredPath | StoredState,
    along: str,
    axis: tuple[Array, dict[str, Any]],
    instants: list[dict[str, Array]],
    about: dict[str, Any],
) -> Iterator[bytes]:
    from scipy.io import netcdf_file

    def describe(holder: Any, attributes: dict[str, Any]) -> None:
        for key, value in attributes.items():
            setattr(
                holder,
                key,
                value.encode() if isinstance(value, str) else np.asarray(value, getattr(value, "dtype", float)),
            )

    plain = [{"axis": x, "units": "m" if grid.is_metric else "1"} for x in "XY"]
    mapping, described = grid.pixels.conventions() if grid.pixels else ({}, plain)
    axes = {along: axis} | dict(list(zip("xy", zip(grid.axes, described, strict=False), strict=False))[::-1])
    with tempfile.TemporaryDirectory() as folder:
        with netcdf_file(name := Path(folder, "result.nc"), "w", version=2) as file:
            describe(
                file,
                {"Conventions": "CF-1.8", "title": "A result of vegfire", "source": f"vegfire {__version__}"} | about,
            )
            for dimension, (values, attributes) in axes.items():
                file.createDimension(dimension, len(values))
                (variable := file.createVariable(dimension, "d", (dimension,)))[:] = values
                describe(variable, attributes)
            if mapping:
                describe(file.createVariable("crs", "i", ()), mapping)
            for field in instants[0]:
                title = _safe(field) + "_field" * (field in (*axes, "crs"))
                variable, (label, unit) = file.createVariable(title, "f", tuple(axes)), item.labels.get(field, ("", ""))
                for k, fields in enumerate(instants):
                    variable[k] = grid(fields[field])
                attributes = {
                    "long_name": printable(label or field),
                    "units": printable(unit or "1"),
                    "_FillValue": np.float32("nan"),
                }
                describe(variable, attributes | ({"grid_mapping": "crs"} if mapping else {}))
        with name.open("rb") as written:
            yield from iter(lambda: written.read(2**24), b"")
