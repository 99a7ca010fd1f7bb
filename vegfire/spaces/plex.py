"""A domain as a Firedrake mesh. PETSc's DMPlex holds it with its boundary tags, and partitions it."""

from __future__ import annotations

from typing import Any

import numpy as np

from vegfire.arrays import Array, kd_tree
from vegfire.geometry.domain import Box, Domain, UnstructuredMesh
from vegfire.geometry.nodes import sorting_keys
from vegfire.parallel import Comm
from vegfire.stack import firedrake as fd


def function_space(domain: Domain, comm: Comm, overlap: bool = False) -> Any:
    """The scalar space of mass-lumped elements. Only integrals over interior facets need parts that `overlap`."""
    # Time slabs build their meshes apart, and must get the same parts. Graph partitioners do not promise that, so the
    # cells are dealt out in their order.
    parts: dict[str, Any] = {"partitioner_type": "simple"}
    if not overlap:
        parts["overlap_type"] = fd.DistributedMeshOverlapType.NONE, 0
    options = {"comm": comm, "reorder": False, "distribution_parameters": parts}
    if isinstance(domain, Box):
        return fd.FunctionSpace(_box(domain, options), "CG", domain.degree)
    return fd.FunctionSpace(
        fd.Mesh(_plex(domain, comm), **options), "KMV" if domain.triangular else "CG", domain.degree
    )


def node_points(space: Any, with_halo: bool = False) -> Array:
    """The coordinates of this rank's nodes, in Firedrake's order."""
    mesh = space.mesh()
    points = fd.Function(fd.VectorFunctionSpace(mesh, space.ufl_element())).interpolate(fd.SpatialCoordinate(mesh))
    return np.array(points.dat.data_ro_with_halos if with_halo else points.dat.data_ro).reshape(
        -1, mesh.geometric_dimension
    )


def _box(box: Box, options: dict[str, Any]) -> Any:
    assert box.cells
    if box.dimension == 1:
        mesh = (fd.PeriodicIntervalMesh if box.periodic[0] else fd.IntervalMesh)(*box.cells, *box.size, **options)
    elif any(box.periodic):
        direction = "both" if all(box.periodic) else "xy"[box.periodic.index(True)]
        mesh = fd.PeriodicRectangleMesh(*box.cells, *box.size, direction, quadrilateral=True, **options)
    else:
        mesh = fd.RectangleMesh(*box.cells, *box.size, quadrilateral=True, **options)
    mesh.coordinates.dat.data_with_halos[:] -= np.squeeze(box.size) / 2
    return mesh


def _plex(land: UnstructuredMesh, comm: Comm) -> Any:
    """Vertices in one place become one, as nodes are known by their places. Rank 0 has all until it is partitioned."""
    _, kept, merged = np.unique(sorting_keys(land.vertices, land.vertices), return_index=True, return_inverse=True)
    cells = land.cells[kd_tree(land.vertices[land.cells].mean(1)).indices]  # any run of these is a compact part
    plex = fd.mesh.plex_from_cell_list(2, merged[cells].astype(np.int32), land.vertices[kept], comm)
    plex.createLabel("Face Sets")
    first_vertex = plex.getDepthStratum(0)[0]
    for name, edges in land.boundaries.items() if comm.rank == 0 else ():
        for ends in (first_vertex + merged[edges]).tolist():
            plex.setLabelValue("Face Sets", plex.getJoin(ends)[0], land.tags[name])
    return plex
