"""Results as Firedrake functions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from vegfire.arrays import Array
from vegfire.errors import InputError
from vegfire.geometry.domain import Box, Domain
from vegfire.geometry.nodes import Nodes
from vegfire.parallel import Comm
from vegfire.spaces.plex import function_space, node_points
from vegfire.stack import MPI, firedrake


def as_functions(domain: Domain, nodes: Nodes, fields: Mapping[str, Array], comm: Comm | None) -> dict[str, Any]:
    """Fields at all `nodes`, distributed over `comm` or else over all ranks. A periodic box is cut open."""
    if not domain.has_space:
        raise InputError("without space there is no mesh, and so there are no Firedrake functions")
    if isinstance(domain, Box):
        domain = replace(domain, periodic=(False,) * domain.dimension)
    space = function_space(domain, MPI.COMM_WORLD if comm is None else comm, overlap=True)
    mine = nodes.nearest(node_points(space))
    functions = {name: firedrake.Function(space, name=name) for name in fields}
    for name, function in functions.items():
        function.dat.data_wo[:] = fields[name][mine]
    return functions
