"""Reading the land from a Gmsh file, or from an outline."""

from __future__ import annotations

import os
from functools import partial
from pathlib import Path

import numpy as np

from vegfire import machine
from vegfire.errors import InputError
from vegfire.geometry.domain import MAX_DEGREE, MAX_TRIANGLE_DEGREE, UnstructuredMesh, checked_degree, frame_of
from vegfire.gis.extra import require_extra
from vegfire.parallel import collectively, on_root
from vegfire.readers.gmsh import read_mesh
from vegfire.stack import MPI

#: The most that reading and checking a Gmsh mesh takes for each element.
BYTES_PER_ELEMENT = 600


def mesh(
    path: str | os.PathLike[str], degree: int | None = None, unit: float | None = None, crs: str | None = None
) -> UnstructuredMesh:
    """The land in a Gmsh file. Under MPI every rank must call this.

    Args:
        path: The file.
        degree: That of the elements; by default the tolerance decides.
        unit: One length of the model, in the file's coordinates.
        crs: The file's projection.
    """
    frame = frame_of(unit, _stated(crs, unit))
    if frame and frame.crs and _is_geographic(frame.crs):
        raise InputError(f"{path}: a mesh cannot be in degrees; give its outline as domain.outline instead")
    read = on_root(MPI.COMM_WORLD, lambda: read_mesh(Path(path), partial(_require_readable, str(path))))
    degree = checked_degree(degree, MAX_TRIANGLE_DEGREE if read.cells.shape[1] == 3 else MAX_DEGREE)
    boundaries = {name: edges.astype(np.intp) for name, edges in read.boundaries.items()}
    return UnstructuredMesh(read.vertices / (unit or 1), read.cells.astype(np.intp), degree, boundaries, frame)


def outline(
    path: str | os.PathLike[str],
    unit: float | None,
    degree: int | None = None,
    sides: str | os.PathLike[str] | None = None,
    crs: str | None = None,
) -> UnstructuredMesh:
    """The land within the polygons of a GIS file. Under MPI every rank must call this.

    Args:
        path: The file.
        unit: The metres in one length of the model.
        degree: That of the elements; by default the tolerance decides.
        sides: A file of lines that name parts of the boundary.
        crs: The projection of any file that states none.
    """
    if unit is None or frame_of(unit) is None:
        raise InputError(f"{path}: an outline needs domain.unit, the metres in one length of the model")
    collectively(MPI.COMM_WORLD, lambda: require_extra(path, meshes=True))
    from vegfire.gis.outline import read_outline

    lines = os.fspath(sides) if sides else None
    arguments = float(unit), checked_degree(degree, MAX_TRIANGLE_DEGREE), lines, _stated(crs, unit)
    return on_root(MPI.COMM_WORLD, lambda: read_outline(os.fspath(path), *arguments))


def _stated(crs: str | None, unit: float | None) -> str:
    if crs is None:
        return ""
    if unit is None:
        raise InputError("domain.crs needs domain.unit, the metres in one length of the model")
    collectively(MPI.COMM_WORLD, lambda: require_extra("domain.crs"))
    from vegfire.gis.projection import crs_of

    return crs_of(crs, "", "domain.crs")


def _is_geographic(crs: str) -> bool:
    from vegfire.gis.projection import is_geographic

    return is_geographic(crs)


def _require_readable(label: str, elements: int) -> None:
    """Refuses a mesh file that one process cannot hold."""
    need = machine.PYTHON_BYTES + BYTES_PER_ELEMENT * elements
    allowed = min(machine.shared_memory(), machine.process_memory())
    if need > allowed:
        raise InputError(
            f"{label}: its {elements:,} elements need about {need / 1e9:.1f} GB of memory to be read, but there are "
            f"{allowed / 1e9:.1f} GB; make a coarser mesh, which vegfire refines as far as the model needs"
        )
