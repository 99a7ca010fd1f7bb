"""Small result folders written without a solver, whose fields are known formulas."""

import json

import numpy as np

from vegfire.geometry.domain import box
from vegfire.geometry.nodes import lobatto
from vegfire.store.result import checksum

ROLES = {"states": ["a", "b"], "costates": ["lambda", "mu"], "controls": ["q"]}
TIMES = np.r_[0, np.geomspace(0.5, 2000, 12)]
STATE = {"value": 10.0, "value_error": 1e-3, "profit": 0.3, "defect": 0, "flat": False, "margin": 0.1, "origin": "test"}
ONE_STATE = ({"id": "s1"},)
PATH = {
    **{"id": "to-s1", "start": "flat", "target": "s1", "target_value": 10.0, "status": "converged", "reached": 1.0},
    **{"value": 9.1234, "value_error": 0.002, "stable_under_tax": True, "stable_under_effort": False},
}


def field(k, points, t=np.inf):
    """Field number k: linear in space, so that any interpolation is exact, and settling within t = 50."""
    return 1 + k + (1 - np.exp(-t / 10)) * (points @ [1 / 3, 1 / 7][: points.shape[1]])


def box_mesh(size=4.0, cells=3, degree=2, periodic=False):
    domain = box(size, cells, degree, periodic)
    return {
        "size": domain.size,
        "cells": domain.cells,
        "degree": degree,
        "periodic": domain.periodic,
    }, domain.nodes.points


def holed_mesh(corners, n=3):
    """The square (0, 3)^2 without (1, 2)^2: quadratic triangles with a bubble, or cubic quadrilaterals."""
    vertices = np.stack(np.meshgrid(*[np.linspace(0, 3, n + 1)] * 2), -1).reshape(-1, 2)
    cells = np.arange(len(vertices)).reshape(n + 1, -1)[:-1, :-1].reshape(-1, 1) + np.array([0, 1, n + 2, n + 1])
    cells = cells[abs(vertices[cells].mean(1) - 1.5).max(1) > 0.5]
    if corners == 3:
        cells = np.r_[cells[:, :3], cells[:, [0, 2, 3]]]
        weights = np.r_[np.eye(3), (1 - np.eye(3)) / 2, np.full((1, 3), 1 / 3)]
    else:
        s, t = (x.ravel() for x in np.meshgrid(lobatto(3), lobatto(3)))
        weights = np.c_[(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t]
    points = np.unique((weights @ vertices[cells]).reshape(-1, 2).round(10), axis=0)
    return {"vertices": vertices, "cells": cells, "degree": corners - 1, "points": points}, points


def write_summary(folder, **entries):
    folder.mkdir(exist_ok=True)
    run = {"format_version": 1, "command": "solve", "study": {"model": "toy", "parameters": {"R": "20 + x"}}}
    (folder / "run.json").write_text(json.dumps(run))
    (folder / "summary.json").write_text(json.dumps(run | {"status": "done", "versions": {"vegfire": "7.7"}} | entries))
    return folder


def write_result(folder, mesh=None, roles=ROLES, path=PATH, states=ONE_STATE, **entries):
    arrays, points = mesh or box_mesh()
    names = [*roles["states"], *roles["costates"], *roles["controls"], "profit"]

    def values(t):
        return np.stack([field(k, points, t) for k in range(len(names))], -1)

    def store(kind, record, array, **more):
        (folder / kind).mkdir(parents=True, exist_ok=True)
        np.save(folder / kind / f"{record['id']}.npy", array)
        data = {"format_version": 1, "record": record, "names": names, "roles": roles, "checksum": checksum(array)}
        (folder / kind / f"{record['id']}.json").write_text(json.dumps(data | more))

    records = [STATE | {"mean": {names[0]: 1.0}} | state for state in states]
    for record in records:
        store("states", record, values(np.inf))
    if path:
        array = np.array([values(t) for t in TIMES])
        store("paths", path, array, times=TIMES.tolist(), means=array.mean(1).tolist())
    np.savez(folder / "mesh.npz", weights=np.full(len(points), 1 / len(points)), **arrays)
    return write_summary(folder, **{"states": records, "paths": [path] * bool(path), "nodes": len(points)} | entries)


def overviews(field_name="a"):
    """Summary entries of every kind that needs no mesh."""
    kinds = ["step", "step", "fold", "step", "hopf", "branch"]
    points = [
        {"parameter": float(k), "value": 10.0 * k, "profit": 0.3 * k, "defect": int(k > 2), "kind": kind}
        | {"mean": {field_name: k + 0.5}, "max": {field_name: k + 0.75}}
        for k, kind in enumerate(kinds)
    ]
    special = {"branch": 1, "multiplicity": 1, "frequency": 0.0, "modes": [[3, 2]]}
    best, row = STATE | {"id": "s1"}, {"status": "converged", "value": 5.0}
    return {
        "vary": "rho",
        "range": [0, 5],
        "branches": [{"id": 1, "parent": None, "flat": False, "ends": ["begins", "stops"], "points": points}],
        "special_points": [point | special for point in points if point["kind"] != "step"],
        "dispersion": {"wave_numbers": [0, 1, 2], "growth": [-1, 0.5, -2], "bands": [[0.7, 1.2]], "critical": 1.0},
        "skiba": {"alpha": 0.5, "value": 1.5, "status": "converged"}
        | {"curves": [{"target": x, "alpha": [0, 1], "value": y} for x, y in (("flat", [2, 1]), ("s1", [1, 2]))]},
        "policy_map": [
            row | {"parameter": 1.0, "best": best, "value_error": 0.01, "flat_value": 4.0, "gain": 1.0, "lead": None},
            {"parameter": 2.0, "status": "no flat state"}
            | dict.fromkeys(("best", "value", "value_error", "flat_value", "gain", "lead")),
        ],
        "comparison": [row | {"regime": "social", "flat": None, "lasting": best}],
        "levels": [
            row | {"refined": kind, "nodes": nodes, "intervals": intervals, "value": value}
            for kind, nodes, intervals, value in (("none", 9, 8, 5.0), ("time", 9, 16, 5.1), ("space", 17, 8, 5.0))
        ],
        "order": {"space": None, "time": 2.0},
        "value": 5.13,
        "value_error": 0.03,
    }
