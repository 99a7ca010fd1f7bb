"""A canonical path as users see it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from vegfire.arrays import Array
from vegfire.checkpoints import storable
from vegfire.discrete.fields import Field, Sampled
from vegfire.errors import SolverError
from vegfire.parallel import total
from vegfire.paths.problem import Work
from vegfire.paths.status import PathStatus
from vegfire.periodic.cycle import Cycle
from vegfire.spaces.functions import as_functions
from vegfire.spacetime.time_mesh import time_interpolation
from vegfire.steady.state import SteadyState
from vegfire.store.result import within
from vegfire.system import CanonicalSystem


@storable
@dataclass
class Outcome:
    """What became of an attempt at a path. The unknowns at `times[first + k]` are `instants[k]`, on this rank's nodes;
    `shared` says that the time slabs hold different times, and not all of them each."""

    status: PathStatus
    reached: float
    work: Work
    value: float | None = None
    value_error: float | None = None
    details: dict[str, Any] = field(default_factory=dict)
    times: Array = field(default_factory=lambda: np.zeros(0))
    instants: Array = field(default_factory=lambda: np.zeros(0))
    first: int = 0
    shared: bool = False
    cause: str = ""

    def exceeds(self, value: float) -> bool:
        """Whether its own is higher by more than the errors that another path on the same mesh does not share."""
        assert self.value is not None
        return not self.value - self.details["time_error"] - self.details["horizon_error"] <= value

    @property
    def in_words(self) -> str:
        return self.status.value.format(cause=self.cause)


class CanonicalPath:
    """`status` is "converged" or the reason why not. `reached` is how far, from the target (0) to the start (1), the
    continuation in the start came. `value` is J; it and `value_error` are None unless the path converged.
    `target` is the steady state or the cycle at which it ends, if any. After its last time a path stays as it is, or
    repeats the last period of that cycle."""

    def __init__(
        self, system: CanonicalSystem, start: Field, target: SteadyState | Cycle | None, outcome: Outcome
    ) -> None:
        self.system, self.start, self.target, self.outcome = system, start, target, outcome
        #: What the search that found it has tried, if it comes from one.
        self.searched: dict[str, Any] | None = None
        self.status, self.reached, self.times = outcome.in_words, outcome.reached, outcome.times
        self.value, self.value_error = outcome.value, outcome.value_error
        self.newton_iterations, self.krylov_iterations = outcome.work.newton, outcome.work.krylov
        #: rho J less the mean Hamiltonian at t = 0, which is zero on the true path.
        self.hamiltonian_residual: float | None = outcome.details.get("hamiltonian_residual")
        #: For each constraint: when and where it binds, its largest violation and multiplier, and its cost.
        self.constraints: dict[str, dict[str, Any]] = outcome.details.get("constraints", {})
        if isinstance(start, Sampled) and self.value_error is not None and not outcome.details.get("stays"):
            levels = self.system.levels
            costates = (self._unknowns(0) * levels.study.scale)[:, levels.study.states :]
            error = levels.oscillation.of_start(start.at, levels.study.space.to(levels.search.space) @ costates)
            self.value_error += error
            outcome.details["space_error"] += error

    @property
    def converged(self) -> bool:
        return self.outcome.status is PathStatus.CONVERGED

    @property
    def destination(self) -> str:
        return "no steady state" if self.target is None else self.target.id

    def __repr__(self) -> str:
        result = f"value {self.value:.6g}" if self.converged else self.status
        return f"<CanonicalPath from {self.start.label} to {self.destination}: {result}>"

    def at(self, t: float) -> dict[str, Array]:
        """States, costates, controls and profit at time t, at `system.points`. Collective."""
        return self.system.levels.study.named_fields(self.on_own_nodes(t))

    def on_own_nodes(self, t: float) -> Array:
        """The same as columns, at this rank's nodes alone. Collective."""
        return self.system.levels.study.when(t).physical(self._unknowns(t))

    def tax(self, t: float) -> Array:
        """The tax on the harvest of the first state that makes private harvesters follow this path: its costate."""
        return self.at(t)[self.system.model.costate_names()[0]]

    def functions(self, t: float) -> dict[str, Any]:
        """The same as `at`, as Firedrake functions. Collective."""
        space = self.system.levels.study.space
        return as_functions(space.domain, space.nodes, self.at(t), self.system.comm)

    def own_instants(self) -> Iterator[tuple[int, Array]]:
        """Each time's index and scaled unknowns, on exactly one of the time slabs."""
        outcome, slabs = self.outcome, self.system.levels.layout.time
        every = list(enumerate(outcome.instants, outcome.first))
        return iter(every if outcome.shared else every[slabs.rank :: slabs.size])

    def _unknowns(self, t: float) -> Array:
        outcome, levels = self.outcome, self.system.levels
        if not self.converged:
            raise SolverError(f"there is no path to {self.destination}: {self.status}")
        t = within(self.times, outcome.details, t)
        weights = time_interpolation(self.times, np.array([t]))[0, outcome.first :][: len(outcome.instants)]
        mine = np.zeros(levels.study.shape)
        for k in np.flatnonzero(weights):
            mine += weights[k] * outcome.instants[k]
        return total(levels.layout.time, mine) if outcome.shared else mine


class PathToTarget(CanonicalPath):
    target: SteadyState

    def __init__(self, start: Field, target: SteadyState, outcome: Outcome) -> None:
        super().__init__(target.system, start, target, outcome)
