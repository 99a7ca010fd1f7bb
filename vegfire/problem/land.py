"""Reading the land from a Gmsh file."""

from __future__ import annotations

import os
from functools import partial
from pathlib import Path

import numpy as np

from vegfire import machine
from vegfire.errors import InputError
from vegfire.geometry.domain import MAX_DEGREE, MAX_TRIANGLE_DEGREE, UnstructuredMesh, checked_degree
from vegfire.parallel import on_root
from vegfire.readers.gmsh import read_mesh
from vegfire.stack import MPI

#: The most that reading and checking a Gmsh mesh takes for each element.
BYTES_PER_ELEMENT = 600


def mesh(path: str | os.PathLike[str], degree: int | None = None) -> UnstructuredMesh:
    """The land in a Gmsh file, with no flux through its boundary. Under MPI every rank must call this."""
    read = on_root(MPI.COMM_WORLD, lambda: read_mesh(Path(path), partial(_require_readable, str(path))))
    degree = checked_degree(degree, MAX_TRIANGLE_DEGREE if read.cells.shape[1] == 3 else MAX_DEGREE)
    boundaries = {name: edges.astype(np.intp) for name, edges in read.boundaries.items()}
    return UnstructuredMesh(read.vertices, read.cells.astype(np.intp), degree, boundaries)


def _require_readable(label: str, elements: int) -> None:
    """Refuses a mesh file that one process cannot hold."""
    need = machine.PYTHON_BYTES + BYTES_PER_ELEMENT * elements
    allowed = min(machine.shared_memory(), machine.process_memory())
    if need > allowed:
        raise InputError(
            f"{label}: its {elements:,} elements need about {need / 1e9:.1f} GB of memory to be read, but there are "
            f"{allowed / 1e9:.1f} GB; make a coarser mesh, which vegfire refines as far as the model needs"
        )
