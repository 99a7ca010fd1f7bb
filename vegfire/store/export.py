"""A stored result as CSV, ParaView, GeoTIFF, NetCDF and GeoPackage files (docs/reports.md)."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.errors import InputError
from vegfire.readers.columns import FIELD_SUFFIX
from vegfire.store import sheets, vtk
from vegfire.store.cells import Cells, linear_cells
from vegfire.store.dates import calendar_of
from vegfire.store.decisions import ROWS, decision_rows, geopackage
from vegfire.store.gridded import gridded_files
from vegfire.store.outputs import write_outputs
from vegfire.store.result import Result, StoredPath, StoredState
from vegfire.store.vetting import open_result, presenting, summary_file

#: Files by their relative names. The large ones are generators, so that each is made only as it is written.
Files = Iterator[tuple[str, Iterable[bytes]]]

#: The keys of a sweep's row that hold tables.
_IN_SWEEPS = "best", "mean", "sensitivities", "elasticities", "constraints", "baselines"
#: The endings of the files of each format.
FORMATS = {"csv": (".csv",), "vtk": (".vtu", ".pvd"), "geotiff": (".tif",), "netcdf": (".nc",), "gpkg": (".gpkg",)}
#: In place of a format: the files that hold no fields.
TABLES = "table"
_NEEDS = {"geotiff": ", which needs land on a map", "gpkg": ", which needs a plan with [management] on a plane"}


def export(
    folder: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    times: Sequence[float] | None = None,
    formats: Sequence[str] | None = None,
) -> Path:
    """Writes the states, paths and tables of a result for other programs. Returns their folder.

    Args:
        folder: That of the result.
        out: Where to write; by default FOLDER/export.
        times: Those of the best path's rasters.
        formats: Only these of "csv", "vtk", "geotiff", "netcdf" and "gpkg"; or "table", for the files without fields.
    """
    asked = [formats] if isinstance(formats, str) else list(FORMATS if formats is None else formats)
    if not asked or (set(asked) - {*FORMATS, TABLES}):
        raise InputError(
            f"the formats are {', '.join(FORMATS)} and {TABLES}, not {', '.join(map(str, asked)) or 'none'}"
        )
    endings = tuple(x for name in asked for x in FORMATS.get(name, ()))
    is_gridded = bool({"geotiff", "netcdf"} & set(asked))
    if times and not is_gridded:
        raise InputError("the times are those of the formats geotiff and netcdf, and neither is asked for")
    result = open_result(folder)
    own = result.folder / "export"
    root = own if out is None else Path(out)
    with presenting(summary_file(result)):
        tables = dict([*_tables(result.summary), *_features(result, formats is not None and "gpkg" in asked)])
        files = {
            name: x for name, x in (*tables.items(), *_fields(result, times, is_gridded)) if name.endswith(endings)
        }
        for name in asked if formats is not None else ():
            if name != TABLES and not any(x.endswith(FORMATS[name]) for x in files):
                raise InputError(f"{result.folder} has nothing to write as {name}{_NEEDS.get(name, '')}")
        files |= tables if TABLES in asked else {}
        write_outputs(root, files, own, result.folder)
    return root


def _features(result: Result, is_asked: bool) -> Files:
    if (path := result.best) and path.zones and result.domain.dimension == 2 and (is_asked or result.domain.frame):
        yield "decisions.gpkg", geopackage(path)


def _tables(summary: dict[str, Any]) -> Files:
    policies, calendar = summary.get("policies", {}), calendar_of(summary)
    branches, relation = summary.get("branches", []), summary.get("dispersion")
    waves = zip(relation["wave_numbers"], relation["growth"], strict=True) if relation else ()
    skiba, forcing = summary.get("skiba") or {}, summary.get("forcing", {})
    run: dict[str, Any] = {
        key: summary[key] for key in ("command", "status", "value", "value_error", "order", "vary") if key in summary
    }
    run |= {"skiba": {key: skiba[key] for key in ("alpha", "value")}} if skiba else {}
    tables = {
        "run": [run | {key: summary.get(key) for key in ("nodes", "ranks", "seconds", "study", "versions")}],
        "states": summary.get("states", []),
        "paths": [_nested(x, without=ROWS) for x in summary.get("paths", [])]
        + ([summary["simulation"]] if "simulation" in summary else []),
        "decisions": decision_rows(summary.get("best") or {}),
        "risk": [{"policy": name} | _nested(x, without=("values", "failures")) for name, x in policies.items()],
        "scenarios": [
            {"scenario": k + 1, "parameter": x, "value": {name: y["values"][k] for name, y in policies.items()}}
            for k, x in enumerate(summary.get("scenarios", []))
        ],
        "branches": [{"branch": x["id"], "flat": x["flat"], **point} for x in branches for point in x["points"]],
        "special-points": [{"branch": x["branch"], **x} for x in summary.get("special_points", [])],
        "curves": [
            {"curve": k, "kind": x["kind"], "flat": x["flat"], "at": point}
            for k, x in enumerate(summary.get("curves", []), 1)
            for point in x["points"]
        ],
        "regions": summary.get("regions", []),
        "cycles": summary.get("cycles", []),
        "cycle-branches": [
            {"branch": x["id"], "flat": x["flat"], **point}
            for x in summary.get("cycle_branches", [])
            for point in x["points"]
        ],
        "forcing": [
            {"t": t, "mean": {name: x[k] for name, x in forcing["means"].items()}}
            | ({"date": calendar.label(t)} if calendar else {})
            for k, t in enumerate(forcing.get("times", []))
        ],
        "dispersion": [{"wave_number": k, "growth": growth} for k, growth in waves],
        "value-curves": [
            {"target": curve["target"], "alpha": alpha, "value": value}
            for curve in skiba.get("curves", [])
            for alpha, value in zip(curve["alpha"], curve["value"], strict=True)
        ],
        "stable-paths": [
            {"arm": k, "target": arm["target"], **dict(zip(arm["fields"], row, strict=True))}
            for k, arm in enumerate(summary.get("portrait", {}).get("stable_paths", []), 1)
            for row in zip(*arm["fields"].values(), strict=True)
        ],
        "policy-map": [_nested(row, *_IN_SWEEPS, without=("paths", *ROWS)) for row in summary.get("policy_map", [])],
        "comparison": [_nested(row, "flat", "lasting") for row in summary.get("comparison", [])],
        "levels": summary.get("levels", []),
    }
    return ((f"{name}.csv", [sheets.records(rows)]) for name, rows in tables.items() if rows)


def _nested(row: dict[str, Any], *tables: str, without: Sequence[str] = ()) -> dict[str, Any]:
    """A row in which these keys hold tables; one that is missing leaves its columns blank and adds none."""
    return {key: value or {} if key in tables else value for key, value in row.items() if key not in without}


def _fields(result: Result, times: Sequence[float] | None, is_gridded: bool) -> Files:
    gridded = gridded_files(result, times) if is_gridded else ()
    if not (result.states or result.paths or result.cycles):
        yield from gridded
    elif result.domain.has_space:
        yield from (*_landscapes(result), *gridded)
    elif times:
        raise InputError(f"{result.folder} has no space, so there are no rasters to choose times for")
    else:
        yield from _without_space(result)


def _without_space(result: Result) -> Files:
    for state in result.states.values():
        yield (
            f"states/{state.id}.csv",
            [_header([], state.fields), *sheets.numbers(np.c_[tuple(state.fields.values())])],
        )
    for kind, path in ((name, x) for name in ("paths", "cycles") for x in getattr(result, name).values()):
        yield f"{kind}/{path.id}/path.csv", _means(path)


def _means(path: StoredPath) -> list[bytes]:
    means = _with_tax(path, path.means)
    table = np.column_stack([path.times, *means.values()])
    if calendar := calendar_of(path.result.summary):
        return [_header(["t", "date"], means), sheets.lines([t, calendar.label(t), *x] for t, *x in table.tolist())]
    return [_header(["t"], means), *sheets.numbers(table)]


def _landscapes(result: Result) -> Files:
    cells = linear_cells(result)
    grid = vtk.Grid(cells)
    for state in result.states.values():
        fields = state.fields
        yield f"states/{state.id}.csv", _csv(state, cells, fields)
        yield f"states/{state.id}.vtu", grid.vtu(fields)
        if state.sensitivity_maps:
            yield f"sensitivities/state-{state.id}.csv", _csv(state, cells, state.sensitivity_maps)
        if state.boundary:
            yield f"states/{state.id}-boundary.csv", _boundary(state, [fields])
    for kind, path in ((name, x) for name in ("paths", "cycles") for x in getattr(result, name).values()):
        yield from ((f"{kind}/{path.id}/{name}", pieces) for name, pieces in _path(path, cells, grid))


def _path(path: StoredPath, cells: Cells, grid: vtk.Grid) -> Files:
    instants = [_with_tax(path, dict(zip(path.names, values.T, strict=True))) for values in path.values]
    steps = [f"steps/{k:04d}.vtu" for k in range(len(instants))]
    yield "path.csv", _space_time(path, cells, instants)
    yield "start.csv", _csv(path, cells, {name: instants[0][name] for name in path.roles["states"]})
    if path.sensitivity_maps:
        yield "sensitivities.csv", _csv(path, cells, path.sensitivity_maps)
        yield "sensitivities.vtu", grid.vtu(path.sensitivity_maps)
    if path.boundary:
        yield "boundary.csv", _boundary(path, instants, path.times)
    yield "means.csv", _means(path)
    yield from zip(steps, map(grid.vtu, instants), strict=True)
    yield "path.pvd", [vtk.pvd(zip(path.times, steps, strict=True))]


def _boundary(
    item: StoredState | StoredPath, instants: list[dict[str, Array]], times: Array | None = None
) -> Iterator[bytes]:
    """The controls that act on the boundary, at the points of their sides."""
    nodes = np.unique(np.concatenate([nodes for _, nodes in item.boundary.values()]))
    points = item.result.points[nodes]
    yield _header(["t"] * (times is not None) + ["x", "y"][: points.shape[1]], item.boundary)
    for k, fields in enumerate(instants):
        when = [] if times is None else [np.full(len(nodes), times[k])]
        yield from sheets.numbers(np.column_stack([*when, points, *(fields[name][nodes] for name in item.boundary)]))


def _with_tax(path: StoredPath, fields: dict[str, Array]) -> dict[str, Array]:
    if not path.roles["costates"]:
        return fields
    return dict(zip(_beside(["tax"], fields), fields.values(), strict=True)) | {
        "tax": fields[path.roles["costates"][0]]
    }


def _beside(taken: list[str], names: Iterable[str]) -> list[str]:
    """The names of the fields, with "_field" added to one that a column of vegfire's own has taken."""
    columns = list(names)
    for k, name in enumerate(columns):
        if name in taken:
            while name in taken or name in columns:
                name += FIELD_SUFFIX
            columns[k] = name
    return columns


def _header(own: list[str], names: Iterable[str], reserved: Iterable[str] = ()) -> bytes:
    return sheets.lines([own + _beside([*own, *reserved], names)])


def _coordinates(cells: Cells) -> list[str]:
    return ["x", "y"][: cells.points.shape[1]]


def _csv(item: StoredState | StoredPath, cells: Cells, fields: dict[str, Array]) -> Iterator[bytes]:
    # In 1D the reader takes a column y for a coordinate, unless the model has an unknown of that name.
    yield _header(_coordinates(cells), fields, {"y"} - {*item.roles["states"], *item.roles["costates"]})
    yield from sheets.numbers(np.column_stack([cells.points, *(x[cells.nodes] for x in fields.values())]))


def _space_time(path: StoredPath, cells: Cells, instants: list[dict[str, Array]]) -> Iterator[bytes]:
    yield _header(["t", *_coordinates(cells)], instants[0])
    for t, fields in zip(path.times, instants, strict=True):
        columns = [np.full(len(cells.points), t), cells.points, *(x[cells.nodes] for x in fields.values())]
        yield from sheets.numbers(np.column_stack(columns))
