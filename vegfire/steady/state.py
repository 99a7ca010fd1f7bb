"""A steady state as users see it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.landscape import Landscape, as_functions
from vegfire.discrete.nodes import Array
from vegfire.discrete.system import CanonicalSystem
from vegfire.discrete.transfer import interpolation
from vegfire.errors import SolverError
from vegfire.files.journal import storable
from vegfire.ranks import spread, stage, warn
from vegfire.spectrum.defect import Spectrum, spectrum
from vegfire.spectrum.refine import refine
from vegfire.steady.problem import polish


@storable
@dataclass
class Root:
    """A steady state on the search mesh, and how it was found."""

    u: Array
    origin: str
    slow: Spectrum | None = None

    def spectrum(self, base: Discretisation) -> Spectrum:
        if self.slow is None:
            self.slow = spectrum(base, self.u).slowest(8)
        return self.slow


@dataclass
class _Solved:
    """A root on both meshes. `fine` and the vectors of `slow` are this rank's part."""

    root: Root
    coarse_slow: Spectrum
    fine: Array
    slow: Spectrum
    value_error: float
    #: The part of that error which comes from maps between the nodes.
    unseen: float
    other_defect: int | None
    margin_error: float


class SteadyState(Landscape):
    """A canonical steady state. Where harvesters act on their own, `defect` counts the unstable modes instead."""

    def __init__(self, system: CanonicalSystem, solved: _Solved, id: str) -> None:
        mesh = system._fine
        self.system, self._solved, self.id, self.origin = system, solved, id, solved.root.origin
        self.profit = mesh.profit(solved.fine)
        self.value, self.value_error = self.profit / mesh.rho, solved.value_error
        self.defect, self.margin, self.decay_rate = solved.slow.defect, solved.slow.margin, solved.slow.decay_rate
        #: Whether a second mesh gives the same defect, and the nearest eigenvalue is larger than its own error.
        self.defect_certain = solved.other_defect == self.defect and solved.margin_error < self.margin
        self.flat = mesh.is_flat(solved.fine)
        self.mean = dict(zip(mesh.names, (mesh.space.mean(solved.fine) * mesh.scale).tolist(), strict=True))

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.id

    def __repr__(self) -> str:
        return f"<SteadyState {self.id}: value {self.value:.6g}, defect {self.defect}>"

    @cached_property
    def active_bounds(self) -> dict[str, float]:
        """For each control that a bound holds somewhere, the share of the domain where it does. Collective."""
        mesh = self.system._fine
        shares = mesh.space.mean(mesh.reaction.optimality(self._solved.fine)[1])
        return {name: float(share) for name, share in zip(mesh.model.controls, shares, strict=True) if share}

    @property
    def eigenvalues(self) -> np.ndarray:
        """Those that count towards the defect, and the slowest few of the others."""
        return np.sort_complex(self._solved.slow.values)

    @cached_property
    def fields(self) -> dict[str, Array]:
        """States, costates, controls and profit at `system.points`. Collective."""
        mesh = self.system._fine
        return dict(zip(mesh.physical_names, mesh.space.gather(mesh.physical(self._solved.fine)).T, strict=True))

    def functions(self) -> dict[str, Any]:
        """The same as Firedrake functions. Collective."""
        space, values = self.system._fine.space, np.stack(list(self.fields.values()), -1)
        return as_functions(space.domain, space.nodes, list(self.fields), values, self.system.comm)

    def _on(self, mesh: Discretisation) -> Array:
        own, u = self.system._fine, self._solved.fine
        if mesh.space is not own.space:
            u = own.space.nodes.interpolation(mesh.space.points) @ own.space.gather(u)
        count = min(len(own.scale), len(mesh.scale))
        return u[:, :count] * (own.scale[:count] / mesh.scale[:count])

    def _on_both(self, system: CanonicalSystem, other: Discretisation) -> tuple[Array, Array]:
        return (self._solved.root.u, self._on(other)) if system is self.system else super()._on_both(system, other)


def finish(system: CanonicalSystem, root: Root, id: str) -> SteadyState:
    """The root on the system's own mesh, with its spectrum."""
    return SteadyState(system, _solve(system, root), id)


def finish_all(system: CanonicalSystem, roots: Sequence[Root]) -> list[SteadyState]:
    """Those of the roots that exist on the system's own mesh; time slabs share the work. Their ids are left empty."""

    def attempt(root: Root) -> _Solved | str:
        try:
            return _solve(system, root)
        except SolverError as error:
            return str(error)

    _ = system._base, system._fine  # both are built collectively
    states = []
    for root, solved in zip(roots, spread(system._layout.time, attempt, roots), strict=True):
        if isinstance(solved, str):
            warn(f"left out a state from {root.origin}: {solved}")
        else:
            states.append(SteadyState(system, solved, ""))
    return states


def _solve(system: CanonicalSystem, root: Root) -> _Solved:
    base, mesh = system._base, system._fine
    with stage("Defect"):
        coarse = root.spectrum(base)
    other = system._other
    with stage("Steady state"):
        attempt = polish(other, interpolation(base.space, other.space) @ root.u, base)
    if mesh is not base and not attempt:
        raise SolverError(f"it exists on the search mesh, but on the study's mesh {attempt.failure}")
    found = bool(attempt) and other.norm(attempt.u - interpolation(base.space, other.space) @ root.u) < 0.5
    if mesh is not base and not found:
        raise SolverError("it exists on the search mesh, but on the study's mesh Newton's method left it")
    unseen = system._unseen.of_maps(root.u)
    if not found:
        return _Solved(root, coarse, root.u, coarse, np.nan, unseen, None, np.nan)
    error = system._space_error((base.profit(root.u) - other.profit(attempt.u)) / base.rho) + unseen
    with stage("Defect"):
        # A mesh that the user made very coarse can move any eigenvalue, so its check counts afresh where that is cheap.
        afresh = mesh is base and (other.shape[0] < 1000 or (other.uniform and other.is_flat(attempt.u)))
        slow = spectrum(other, attempt.u) if afresh else refine(coarse, base, other, attempt.u)
    own, second = (coarse, slow) if mesh is base else (slow, coarse)
    nearest = int(np.argmin(abs(own.edges)))
    change = abs(own.edges[nearest] - second.edges[min(nearest, len(second.edges) - 1)])
    # Modes that barely move a spot converge erratically, as the mesh pins the spot here or there.
    margin_error = float(change * (10 if own.margin < base.rho / 50 else 2))
    return _Solved(root, coarse, root.u if mesh is base else attempt.u, own, error, unseen, second.defect, margin_error)
