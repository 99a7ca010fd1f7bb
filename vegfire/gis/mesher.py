"""Triangles inside rings of points, by Gmsh. Run as a script, it reads the rings and writes the mesh.

Gmsh's library carries its own PETSc and MPI symbols and takes over signals, so it gets a process to itself.
"""

import io
import os
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

#: Gmsh's number for its frontal Delaunay algorithm, and for a triangle.
FRONTAL, TRIANGLE = 6, 2


def triangulated(
    rings: Sequence[np.ndarray], edge: float, inner: np.ndarray, fences: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and the cells, with edges about this long. The first ring is the outer one; none repeats its first
    point. The mesh follows the `fences`, which join those points and the `inner` ones. RuntimeError if Gmsh fails."""
    np.savez(request := io.BytesIO(), edge, inner, fences, *rings)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-P", __file__]
    done = subprocess.run(command, input=request.getvalue(), capture_output=True, env=environment, check=False)
    if done.returncode:
        raise RuntimeError((done.stderr.decode(errors="replace").strip().splitlines() or ["it crashed"])[-1])
    with np.load(io.BytesIO(done.stdout)) as mesh:
        return mesh["vertices"], mesh["cells"]


def _main() -> None:
    import gmsh

    with np.load(io.BytesIO(sys.stdin.buffer.read())) as request:
        edge, inner, fences, *rings = request.values()
    gmsh.initialize(readConfigFiles=False)
    options: dict[str, Any] = {"General.Terminal": 0, "General.NumThreads": 1, "Mesh.Algorithm": FRONTAL}
    for name, value in (options | {"Mesh.MeshSizeMax": float(edge), "Mesh.MeshSizeExtendFromBoundary": 0}).items():
        gmsh.option.setNumber(name, value)
    shapes, loops, corners = gmsh.model.geo, [], []
    for ring in rings:
        points = [shapes.addPoint(x, y, 0) for x, y in ring.tolist()]
        loops.append(shapes.addCurveLoop(list(map(shapes.addLine, points, points[1:] + points[:1]))))
        corners += points
    surface = shapes.addPlaneSurface(loops)
    corners += [shapes.addPoint(x, y, 0) for x, y in inner.tolist()]
    lines = [shapes.addLine(corners[a], corners[b]) for a, b in fences.tolist()]
    shapes.synchronize()
    gmsh.model.mesh.embed(1, lines, 2, surface)
    gmsh.model.mesh.generate(2)
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    used, cells = np.unique(gmsh.model.mesh.getElementsByType(TRIANGLE)[1], return_inverse=True)
    vertices = coordinates.reshape(-1, 3)[np.argsort(tags)][np.searchsorted(np.sort(tags), used), :2]
    np.savez(answer := io.BytesIO(), vertices=vertices, cells=cells.reshape(-1, 3))
    sys.stdout.buffer.write(answer.getvalue())


if __name__ == "__main__":
    _main()
