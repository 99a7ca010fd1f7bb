"""Fields that can be put on any mesh: starts and guesses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.nodes import Array
from vegfire.discrete.space import function_space, node_points
from vegfire.discrete.system import CanonicalSystem
from vegfire.discrete.transfer import coarsen
from vegfire.ranks import everywhere
from vegfire.stack import firedrake


class Landscape:
    """Values of the states, and perhaps of the costates after them. `label` names it in results."""

    label: str

    def _on(self, mesh: Discretisation) -> Array:
        """At this rank's nodes, scaled."""
        raise NotImplementedError

    def _on_both(self, system: CanonicalSystem, other: Discretisation) -> tuple[Array, Array]:
        """On the search mesh and on another."""
        values = self._on(other)
        if system._base is system._fine:
            return self._on(system._base), values
        return coarsen(other.space, values, system._base.space), values


class Sampled(Landscape):
    """`at(points)` gives one column, in physical units, for each of the first few unknowns."""

    def __init__(self, label: str, at: Callable[[Array], Array]) -> None:
        self.label, self.at = label, at
        self._known: dict[object, Array] = {}

    def _on(self, mesh: Discretisation) -> Array:
        if mesh.space not in self._known:
            self._known[mesh.space] = everywhere(mesh.comm, lambda: self.at(mesh.space.points))
        values = self._known[mesh.space][:, : len(mesh.scale)]
        return values / mesh.scale[: values.shape[1]]


class Blend(Landscape):
    """The states of (1 - share) first + share second."""

    def __init__(self, first: Landscape, second: Landscape, share: float) -> None:
        self.label = f"{1 - share:.4g} {first.label} + {share:.4g} {second.label}"
        self._parts = (1 - share, first), (share, second)

    def _on(self, mesh: Discretisation) -> Array:
        return np.sum([share * part._on(mesh)[:, : mesh.states] for share, part in self._parts], 0)

    def _on_both(self, system: CanonicalSystem, other: Discretisation) -> tuple[Array, Array]:
        pairs = [[share * x[:, : other.states] for x in part._on_both(system, other)] for share, part in self._parts]
        return pairs[0][0] + pairs[1][0], pairs[0][1] + pairs[1][1]


def as_functions(domain: Any, nodes: Any, names: Sequence[str], values: Array, comm: Any) -> dict[str, Any]:
    """Columns of values at all nodes, as Firedrake functions distributed over `comm`."""
    space = function_space(domain, comm)
    mine = values[nodes.nearest(node_points(space))]
    functions = {name: firedrake.Function(space, name=name) for name in names}
    for function, column in zip(functions.values(), mine.T, strict=True):
        function.dat.data_wo[:] = column
    return functions
