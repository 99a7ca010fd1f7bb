"""A canonical path as users see it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vegfire.discrete.landscape import Landscape, Sampled, as_functions
from vegfire.discrete.nodes import Array
from vegfire.discrete.system import CanonicalSystem
from vegfire.errors import InputError, SolverError
from vegfire.files.journal import storable
from vegfire.linear.grid import hats
from vegfire.ranks import total
from vegfire.steady.state import SteadyState

CONVERGED = "converged"


@storable
@dataclass
class Outcome:
    """What became of an attempt at a path. The unknowns at `times[first + k]` are `instants[k]`, on this rank's nodes;
    `shared` says that the time slabs hold different times, and not all of them each."""

    status: str
    reached: float
    newton_iterations: int = 0
    krylov_iterations: int = 0
    value: float | None = None
    value_error: float | None = None
    details: dict[str, Any] = field(default_factory=dict)
    times: Array = field(default_factory=lambda: np.zeros(0))
    instants: Array = field(default_factory=lambda: np.zeros(0))
    first: int = 0
    shared: bool = False


class CanonicalPath:
    """`status` is "converged" or the reason why not. `reached` is how far, from the target (0) to the start (1), the
    continuation in the start came. `value` is J; it and `value_error` are None unless the path converged."""

    def __init__(self, system: CanonicalSystem, start: Landscape, target: SteadyState, outcome: Outcome) -> None:
        self.system, self.start, self.target, self._outcome = system, start, target, outcome
        self.status, self.reached, self.times = outcome.status, outcome.reached, outcome.times
        self.value, self.value_error = outcome.value, outcome.value_error
        self.newton_iterations, self.krylov_iterations = outcome.newton_iterations, outcome.krylov_iterations
        #: rho J less the mean Hamiltonian at t = 0, which is zero on the true path.
        self.hamiltonian_residual: float | None = outcome.details.get("hamiltonian_residual")
        if isinstance(start, Sampled) and self.value_error is not None and not outcome.details.get("stays"):
            mesh = system._fine
            costates = self._unknowns(0)[:, mesh.states :] * mesh.scale[mesh.states :]
            unseen = system._unseen.of_start(start.at, mesh.space.sample(costates, system._base.space.points))
            self.value_error += unseen
            outcome.details["space_error"] += unseen

    @property
    def converged(self) -> bool:
        return self.status == CONVERGED

    def __repr__(self) -> str:
        result = f"value {self.value:.6g}" if self.converged else self.status
        return f"<CanonicalPath from {self.start.label} to {self.target.id}: {result}>"

    def at(self, t: float) -> dict[str, Array]:
        """States, costates, controls and profit at time t, at `system.points`. Collective."""
        mesh = self.system._fine
        return dict(zip(mesh.physical_names, mesh.space.gather(mesh.physical(self._unknowns(t))).T, strict=True))

    def tax(self, t: float) -> Array:
        """The tax on the harvest of the first state that makes private harvesters follow this path: its costate."""
        return self.at(t)[self.system.model.costate_names()[0]]

    def functions(self, t: float) -> dict[str, Any]:
        """The same as `at`, as Firedrake functions. Collective."""
        space, fields = self.system._fine.space, self.at(t)
        return as_functions(
            space.domain, space.nodes, list(fields), np.stack(list(fields.values()), -1), self.system.comm
        )

    def _unknowns(self, t: float) -> Array:
        outcome = self._outcome
        if not self.converged:
            raise SolverError(f"there is no path to {self.target.id}: {self.status}")
        if not t >= 0:
            raise InputError(f"a path has no values at t = {t}")
        weights = hats(self.times, np.array([t]))[0, outcome.first : outcome.first + len(outcome.instants)]
        mine = np.zeros(self.system._fine.shape)
        for k in np.flatnonzero(weights):
            mine += weights[k] * outcome.instants[k]
        return total(self.system._layout.time, mine) if outcome.shared else mine

    def _own_instants(self) -> Iterator[tuple[int, Array]]:
        """Each time's index and unknowns, on exactly one of the time slabs."""
        outcome, slabs = self._outcome, self.system._layout.time
        every = list(enumerate(outcome.instants, outcome.first))
        return iter(every if outcome.shared else every[slabs.rank :: slabs.size])
