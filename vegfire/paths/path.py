"""A canonical path as users see it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vegfire.arrays import Array, discounted_mean
from vegfire.checkpoints import storable
from vegfire.discrete.fields import Field, Sampled
from vegfire.discrete.readout import Readout
from vegfire.discrete.sensitivity import Envelope, elasticities
from vegfire.errors import SolverError
from vegfire.parallel import total
from vegfire.paths.errors import ErrorBudget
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
    """What became of an attempt at a path.

    `instants[k]` has the scaled unknowns at `times[first + k]` on this rank's nodes, followed by the multipliers of
    the `constraints`. `shared` says that the time slabs hold different times, and not all of them each. `details` has
    further entries for the summary, and `worths` what each parameter is worth at this rank's nodes.
    """

    status: PathStatus
    reached: float
    work: Work
    value: float | None = None
    errors: ErrorBudget | None = None
    details: dict[str, Any] = field(default_factory=dict)
    times: Array = field(default_factory=lambda: np.zeros(0))
    instants: Array = field(default_factory=lambda: np.zeros(0))
    constraints: dict[str, dict[str, Any]] = field(default_factory=dict)
    first: int = 0
    shared: bool = False
    cause: str = ""
    end_distance: float = 0.0
    worths: Array | None = None

    def exceeds(self, value: float) -> bool:
        """Whether its own is higher by more than the errors that another path on the same mesh does not share."""
        assert self.value is not None and self.errors is not None
        return not self.value - self.errors.time - self.errors.horizon <= value

    @property
    def in_words(self) -> str:
        return self.status.value.format(cause=self.cause)


class CanonicalPath:
    """A plan: the states, costates and controls over time. After its last time it stays as it is, or repeats the last
    period of its cycle.

    Attributes:
        status: "converged", or the reason why not.
        value: J; None if there is no plan. For one that is not converged, it is what the policy earns.
        value_error: The estimated error of that.
        simulated: What a separate integrator earns under its policy; None unless it is the best path of a search.
        simulated_error: That integrator's own error.
        target: The steady state or the cycle at which it ends, if any.
        reached: How far continuation in the start came, from the target (0) to the start (1).
        times: The instants at which it was computed.
        constraints: For each: when and where it binds, its largest violation and multiplier, and its cost.
        hamiltonian_residual: rho J less the mean Hamiltonian at t = 0, which is zero on the true path.
        sensitivities: dJ/dp for each parameter p, with the start held as it is; None unless it has converged.
        elasticities: The same times p, over the size of J.
        searched: What the search that found it has tried, if it comes from one.
        baselines: What private harvesters and the best uniform rate earn, if they were simulated.
    """

    def __init__(
        self, system: CanonicalSystem, start: Field, target: SteadyState | Cycle | None, outcome: Outcome
    ) -> None:
        self.system, self.start, self.target, self.outcome = system, start, target, outcome
        self.status, self.reached, self.times = outcome.in_words, outcome.reached, outcome.times
        self.value, self.errors, self.constraints = outcome.value, outcome.errors, outcome.constraints
        self.newton_iterations, self.krylov_iterations = outcome.work.newton, outcome.work.krylov
        self.hamiltonian_residual: float | None = outcome.details.get("hamiltonian_residual")
        worths = outcome.worths
        self.sensitivities = None if worths is None else Envelope(system.levels.study).totals(worths)
        self.searched: dict[str, Any] | None = None
        #: J and its error with each constraint lifted, as far as those have been found.
        self.lifted: dict[str, tuple[float | None, float | None]] = {}
        self.baselines: dict[str, Any] | None = None
        self.simulated: float | None = None
        self.simulated_error: float | None = None
        self.readout = Readout(system.levels.study, [name for name, x in outcome.constraints.items() if "binds" in x])
        if isinstance(start, Sampled) and self.errors is not None and outcome.work.newton:
            study, search = system.levels.study, system.levels.search
            costates = (self.unknowns(0) * study.scale)[:, study.states :]
            missed = system.levels.oscillation.of_start(start.at, study.space.to(search.space) @ costates)
            self.errors = replace(self.errors, space=self.errors.space + missed)

    @property
    def value_error(self) -> float | None:
        return self.errors.total if self.errors else None

    @property
    def elasticities(self) -> dict[str, float | None] | None:
        found = self.sensitivities
        return None if found is None else elasticities(self.system.levels.study, found, self.value or 0.0)

    @property
    def converged(self) -> bool:
        return self.outcome.status is PathStatus.CONVERGED

    @property
    def destination(self) -> str:
        return "no steady state" if self.target is None else self.target.id

    def __repr__(self) -> str:
        result = f"value {self.value:.6g}" if self.value is not None else self.status
        return f"<CanonicalPath from {self.start.label} to {self.destination}: {result}>"

    def at(self, t: float) -> dict[str, Array]:
        """States, costates, controls and profit at time t, at `system.points`. Collective."""
        return self.readout.named(self.on_own_nodes(t))

    def on_own_nodes(self, t: float) -> Array:
        """The same as columns, at this rank's nodes alone. Collective."""
        return self.readout.of(self._interpolated(t), t)

    def tax(self, t: float) -> Array:
        """The tax on the harvest of the first state that makes private harvesters follow this path: its costate."""
        return self.at(t)[self.system.model.costate_names()[0]]

    def functions(self, t: float) -> dict[str, Any]:
        """The same as `at`, as Firedrake functions. Collective."""
        space = self.system.levels.study.space
        return as_functions(space.domain, space.nodes, self.at(t), self.system.comm)

    def own_instants(self) -> Iterator[tuple[int, Array]]:
        """Each time's index and entry of the outcome's `instants`, on exactly one of the time slabs."""
        outcome, slabs = self.outcome, self.system.levels.layout.time
        every = list(enumerate(outcome.instants, outcome.first))
        return iter(every if outcome.shared else every[slabs.rank :: slabs.size])

    def discounted_means(self) -> dict[str, float]:
        """Of each field, over the land and the time. Collective."""
        sums, weights = np.zeros((len(self.times), len(self.readout.names))), self.readout.weights
        for k, u in self.own_instants():
            sums[k] = (weights * self.readout.of(u, self.times[k])).sum(0)
        mean = discounted_mean(self.times, total(self.system.comm, sums), self.system.levels.study.rho)
        return dict(zip(self.readout.names, mean.tolist(), strict=True))

    def unknowns(self, t: float) -> Array:
        """The scaled states and costates at this rank's nodes. Collective."""
        return self._interpolated(t)[:, : self.system.levels.study.shape[1]]

    def _interpolated(self, t: float) -> Array:
        outcome, levels = self.outcome, self.system.levels
        if self.value is None:
            raise SolverError(f"there is no path to {self.destination}: {self.status}")
        t = within(self.times, outcome.details, t)
        weights = time_interpolation(self.times, np.array([t]))[0, outcome.first :][: len(outcome.instants)]
        mine = np.zeros(outcome.instants.shape[1:])
        for k in np.flatnonzero(weights):
            mine += weights[k] * outcome.instants[k]
        return total(levels.layout.time, mine) if outcome.shared else mine


class PathToTarget(CanonicalPath):
    target: SteadyState

    def __init__(self, start: Field, target: SteadyState, outcome: Outcome) -> None:
        super().__init__(target.system, start, target, outcome)
