"""A model on a domain: the meshes that the solvers work on, and how the ranks share them."""

from __future__ import annotations

import copy
import math
import numbers
import os
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from vegfire import __version__
from vegfire.discrete import flat, memory
from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.domain import Box, Domain, box
from vegfire.discrete.nodes import Array
from vegfire.discrete.parameters import Parameters
from vegfire.discrete.rectangle import element_space
from vegfire.discrete.scales import scales
from vegfire.discrete.space import CoarsenedSpace, Space
from vegfire.discrete.unseen import Unseen
from vegfire.errors import InputError
from vegfire.files.journal import Journal
from vegfire.models.base import Model
from vegfire.models.inspection import equations, require_honoured
from vegfire.ranks import Comm, Layout, stage
from vegfire.stack import MPI, firedrake

#: A mesh is split only while each part keeps this many nodes; the other ranks become time slabs.
NODES_PER_PART = 3000
#: Node spacing of the search mesh, in widths of the model's sharpest front.
SEARCH_SPACING = 1.25


class CanonicalSystem:
    """The canonical system of `model` on `domain`, which defaults to the model's own box.

    `tolerance` is the relative error wanted in values. It sets whatever is not given of the mesh, the number of time
    `intervals` and the first `horizon`. `method` is "auto", "iterative" or "direct". The ranks of `comm` form
    `time_slabs` groups, each of which splits the mesh. Every function that takes a system is collective over `comm`.
    Searches and continuation keep their progress in the folder `checkpoints`, and take it up again from there.
    """

    #: Whether this is the copy that `_whole` made.
    _traced = False

    def __init__(
        self,
        model: Model,
        domain: Domain | None = None,
        *,
        tolerance: float = 1e-4,
        intervals: int | None = None,
        horizon: float | None = None,
        method: str = "auto",
        time_slabs: int | None = None,
        comm: Comm | None = None,
        checkpoints: str | os.PathLike[str] | None = None,
    ) -> None:
        self.model, self.comm = model, MPI.COMM_WORLD if comm is None else comm
        self.tolerance, self.intervals, self.horizon, self.method = tolerance, intervals, horizon, method
        self._time_slabs, self._checkpoints = time_slabs, None if checkpoints is None else Path(checkpoints)
        self._check_settings()
        require_honoured(model)
        self._asked = box(model.size) if domain is None else domain
        self._parameters = Parameters.of(model, self._asked, self.comm)
        values = self._parameters.values
        if model.regime == "social":
            flat.require_defined(model, values)
        reference = flat.reference_state(model, values)
        self._scales = scales(model, values, reference)
        if model.regime == "social":
            flat.require_optimal_near(model, values, reference, self._scales.size)
        extent = self._asked.area ** (1 / self._asked.dimension)
        self._spacing = min(SEARCH_SPACING * self._scales.length, extent / 16)
        if self._asked.dimension == 1:
            self._spacing *= 0.6  # one dimension is cheap enough to search on the default mesh itself
        margin = 1 if self._asked.dimension == 1 else 0.8
        spacing = margin * self._spacing * (tolerance / 1e-4) ** (1 / 6)
        if self._asked.automatic:
            self._require_room_to_resolve(spacing)
        self._domain = self._asked.resolved(spacing)

    @cached_property
    def _journal(self) -> Journal:
        """The checkpoints of this very problem; those of others may share the folder."""
        if self._checkpoints is None:
            return Journal()
        problem = [equations(self.model), self._parameters.content(), self._domain, self._traced, self._spacing]
        settings = [self._scales, self.tolerance, self.intervals, self.horizon, self.method]
        return Journal(self._checkpoints, [__version__, *problem, *settings])

    def _keep_checkpoints_in(self, folder: Path) -> None:
        self._checkpoints = folder
        vars(self).pop("_journal", None)

    @property
    def points(self) -> Array:
        """The coordinates of all nodes, in the order of every array that a result hands out."""
        return self._fine.space.nodes.points

    @property
    def _node_count(self) -> int:
        return self._domain.node_count if isinstance(self._domain, Box) else self._fine.space.nodes.count

    def _check_settings(self) -> None:
        if not 0 < self.tolerance < 1:
            raise InputError(f"tolerance must be between 0 and 1, not {self.tolerance}")
        if self.method not in ("auto", "iterative", "direct"):
            raise InputError(f"solver.method must be auto, iterative or direct, not '{self.method}'")
        if self.intervals is not None and not (isinstance(self.intervals, numbers.Integral) and self.intervals >= 4):
            raise InputError(f"time.intervals must be a whole number from 4, not {self.intervals}")
        if self.horizon is not None and not 0 < self.horizon < math.inf:
            raise InputError(f"time.horizon must be above 0, not {self.horizon}")
        slabs, size = self._time_slabs, self.comm.size
        if slabs is not None and (slabs < 1 or size % slabs):
            raise InputError(f"solver.time_slabs = {slabs} does not divide the {size} rank(s)")

    def refined(self, factor: float = 2) -> CanonicalSystem:
        """The same problem with cells `factor` times narrower. A mesh's cells are halved, or its degree is raised."""
        if not 0 < factor < math.inf:
            raise InputError(f"a mesh is refined by a factor above 0, not {factor}")
        return self._on(self._domain.refined(factor))

    def _on(self, domain: Domain, intervals: int | None = None) -> CanonicalSystem:
        """The same problem on another mesh."""
        other = object.__new__(CanonicalSystem)
        cached = {name for name, member in vars(CanonicalSystem).items() if isinstance(member, cached_property)}
        vars(other).update({name: x for name, x in vars(self).items() if name not in cached})
        other._domain, other.intervals, other._traced = domain, intervals or self.intervals, False
        return other

    def _whole(self, domain: Domain) -> CanonicalSystem:
        """The same problem on one mesh that every rank holds whole."""
        other = self._on(domain)
        vars(other).update(_traced=True, _single_mesh=True, _layout=Layout.slabs(self.comm))
        return other

    def _at(self, name: str, value: float) -> CanonicalSystem:
        """The same meshes and scales with one parameter changed."""
        meshes = {key: getattr(self, key) for key in ("_base", "_fine", "_other")}
        moved = {id(mesh): mesh.at(name, value) for mesh in meshes.values()}
        other = copy.copy(self)
        for stale in ("_unseen", "_journal"):
            vars(other).pop(stale, None)
        vars(other).update({key: moved[id(mesh)] for key, mesh in meshes.items()})
        other.model, other._parameters = self.model.replace(**{name: value}), self._parameters.changed(name, value)
        return other

    def _of(self, model: Model, comm: Comm) -> CanonicalSystem:
        """Another model with the same domain and settings."""
        settings: dict[str, Any] = {
            name: getattr(self, name) for name in ("tolerance", "intervals", "horizon", "method")
        } | {"checkpoints": self._checkpoints}
        return CanonicalSystem(
            model, self._asked, **settings, time_slabs=self._time_slabs if comm is self.comm else None, comm=comm
        )

    @cached_property
    def _search_nodes(self) -> int:
        """About how many nodes resolve the patterns."""
        if isinstance(self._domain, Box):
            return self._search_box.node_count
        return round(self._domain.area / (0.7 * self._spacing) ** 2)

    @property
    def _search_box(self) -> Box:
        assert isinstance(self._domain, Box)
        return replace(self._domain, cells=None, degree=None).resolved(self._spacing)

    @cached_property
    def _single_mesh(self) -> bool:
        """Whether the mesh is so small that searches and continuation run on it, and not on a coarser one."""
        factor = 1.4 if isinstance(self._domain, Box) else 2.5
        return self._domain.node_count <= max(factor * self._search_nodes, 600)

    def _parts(self, nodes: float) -> int:
        """Into how many parts a mesh of this size is split, if it is."""
        size = self.comm.size
        if self._time_slabs:
            return size // self._time_slabs
        return max(n for n in range(1, size + 1) if size % n == 0 and (n == 1 or n * NODES_PER_PART <= nodes))

    @cached_property
    def _layout(self) -> Layout:
        parts = self._parts(self._domain.node_count)
        whole = self.method == "direct" or self._domain.dimension == self._domain.degree == 1
        if whole or parts == 1 or (self._single_mesh and not self._time_slabs):
            return Layout.slabs(self.comm)
        self._ensemble = firedrake.Ensemble(self.comm, parts)
        return Layout(self.comm, self._ensemble.ensemble_comm, self._ensemble.comm)

    @cached_property
    def _fine(self) -> Discretisation:
        """The mesh that results are given on, split over the spatial parts."""
        self._require_memory(paths=False)
        with stage("Mesh"):
            return self._discretise(element_space(self._domain, self._layout.space))

    @cached_property
    def _base(self) -> Discretisation:
        """The mesh for searches, continuation and coarse corrections. Every rank has the whole of it."""
        if self._single_mesh and self._layout.space.size == 1:
            return self._fine
        self._require_memory(paths=False)
        if self._single_mesh or isinstance(self._domain, Box):
            return self._discretise(
                element_space(self._domain if self._single_mesh else self._search_box, MPI.COMM_SELF)
            )
        return self._discretise(CoarsenedSpace(self._fine.space, 0.7 * self._spacing))

    @cached_property
    def _other(self) -> Discretisation:
        """The second mesh that everything is solved on, for an error estimate: if need be, a richer one than asked
        for."""
        domain = self._domain
        if self._base is not self._fine:
            return self._fine
        assert domain.degree
        richer = replace(domain, degree=domain.degree + 1) if domain.degree < 6 else domain.refined(1.5)
        return self._discretise(element_space(richer, MPI.COMM_SELF))

    @cached_property
    def _unseen(self) -> Unseen:
        return Unseen(self._fine, self._base)

    def _space_error(self, difference: float) -> float:
        """The error of a value on the fine mesh, from its difference between the two meshes.

        Values converge at twice the degree, but only the degree itself is counted on; and with a map, which may jump,
        only the first order.
        """
        base, domain = self._base.space, self._domain
        if self._base is self._fine:
            return 1.5 * abs(difference)
        if self._single_mesh or domain.degree is None or domain.degree < (base.domain.degree or 0):
            return 1.25 * abs(difference)
        ratio = (self._fine.space.nodes.count / base.nodes.count) ** (1 / domain.dimension)
        order = 2 if isinstance(base, CoarsenedSpace) else base.domain.degree
        return 1.25 * abs(difference) / max(ratio ** (1 if self._parameters.maps else order or 1) - 1, 0.5)

    def _discretise(self, space: Space) -> Discretisation:
        return Discretisation(self.model, self._parameters, self._scales.size, space)

    def _require_memory(self, paths: bool, modes: float = 0) -> None:
        """`modes` is the number of eigenvectors that will be computed on the search mesh."""
        self._require(replace(self._demand((self.intervals or 32) if paths else 0), modes=modes))

    def _demand(self, intervals: int) -> memory.Demand:
        """That of a path, or without intervals of a steady state."""
        count = self._domain.node_count
        sizes = (
            count,
            count if self._single_mesh else self._search_nodes,
            self._domain.dimension,
            len(self._scales.size),
        )
        return memory.Demand(*sizes, self.comm.size, self._layout.space.size, intervals, direct=self.method == "direct")

    def _require_room_to_resolve(self, spacing: float) -> None:
        """Refuses, before any cell is split, land on which not even a steady state fits with nodes so far apart."""
        domain = self._asked
        nodes, base_nodes = (domain.area / x**domain.dimension for x in (spacing, max(spacing, self._spacing)))
        sizes = nodes, base_nodes, domain.dimension, len(self._scales.size)
        self._require(memory.Demand(*sizes, self.comm.size, self._parts(nodes)))

    def _require(self, demand: memory.Demand) -> None:
        asked, front = self._asked, self._scales.length
        smaller_land = (
            f"the domain is {asked.width:.6g} wide, or {asked.width / front:.3g} times the model's sharpest front; "
            "if it is in metres or other units, scale it to the model's unit of length, or else take a part of it"
        )
        if asked.automatic:
            coarser_mesh = "use a larger tolerance"
        else:
            coarser_mesh = "use fewer domain.cells" if isinstance(asked, Box) else "use a coarser domain.mesh"
            coarser_mesh += ", a lower domain.degree" * (asked.degree != 1)
        memory.require(demand, self.comm, smaller_land, coarser_mesh)
