"""The end of a path at a steady state: on the tangent of that state's stable manifold."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from vegfire.arrays import Array, Cache
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import SolverError
from vegfire.parallel import stage
from vegfire.paths.ends import ENDS, End
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.grading import Grading
from vegfire.spectrum.psi import FullPsi, Psi, SlowPsi
from vegfire.steady.constraints import kept
from vegfire.steady.problem import solve_steady
from vegfire.steady.state import SteadyState
from vegfire.steady.symmetry import Symmetries, shift


@dataclass(frozen=True)
class TargetSettings:
    #: The first horizon is so many decay times of the slowest mode, which leaves a thousandth of it, plus so many
    #: onsets for the way there; but between the two multiples of 1 / rho.
    decay_times: float = 7
    onsets: float = 20
    shortest_horizon: float = 6
    longest_horizon: float = 60
    #: On a periodic box the state is slid to where the path ends, if that leaves under this share of the distance.
    sliding_gain: float = 0.7
    #: Up to this many unknowns at one time, the method "auto" takes the exact Psi.
    exact_psi: int = 256


TARGETS = TargetSettings()


class StableManifold(End):
    """Psi (u(T) - target) = 0. Beyond the horizon the path earns the target's profit. It has to end `within` this
    distance."""

    target: Array

    def __init__(self, level: SemiDiscreteSystem, target: Array, psi: Psi, within: float = math.inf) -> None:
        self.level, self.target, self._psi, self.gain, self._within = level, target, psi, psi.gain, within

    def costates(self, last: Array) -> Array:
        return self.target[:, self.level.states :] + self._psi(last - self.target)

    def derivative(self, change: Array) -> Array:
        return self._psi(change)

    def tail_value(self, last: Array) -> float:
        return self.level.profit(self.target) / self.level.rho

    def tail_error(self, form: AllAtOnceForm, u: Array, size: float) -> float:
        return self.distance(form, u) * math.exp(-form.level.rho * form.time_mesh.times[-1]) * size

    def wait(self, form: AllAtOnceForm, u: Array, size: float, tolerance: float) -> float:
        is_short = self.distance(form, u) > self._within or super().wait(form, u, size, tolerance)
        return (ENDS.growth - 1) * float(form.time_mesh.times[-1]) if is_short else 0.0


@dataclass(frozen=True, eq=False)
class Target:
    """A steady state as the end of paths on any level. On a periodic box it is slid along by the `offset`.

    If a path `arrives`, it is followed until it is there, however late that is. If not, the state only gives its tail.
    """

    state: SteadyState
    arrives: bool = True
    offset: Array | None = None
    _manifolds: Cache = field(default_factory=Cache, init=False, repr=False)

    @property
    def slides(self) -> bool:
        return bool(self.state.solved.search_spectrum.neutral)

    def first_grading(self, late_events: bool = False) -> Grading:
        """To resolve `late_events`, as when a path leaves a weak saddle late, it is less graded."""
        system, rho = self.state.system, self.state.system.problem.parameters["rho"]
        onset = Grading.onset_for(system.problem.scales.rate, rho)
        horizon = TARGETS.decay_times / self.state.decay_rate + TARGETS.onsets * onset
        horizon = np.clip(horizon, TARGETS.shortest_horizon / rho, TARGETS.longest_horizon / rho)
        return Grading(
            onset, rho, system.horizon or float(f"{horizon:.2g}"), late_events, system.problem.structure.is_open
        )

    def facing(self, states: Array) -> Target:
        """Slid as near as it comes to these states of the search level."""
        if not self.slides:
            return self
        search = self.state.system.levels.search
        return replace(self, offset=Symmetries(search).alignment(states, self.state.solved.root.u[:, : search.states]))

    def slid_to(self, states: Array) -> Target | None:
        """The same, if that explains why a path ends at these states."""
        search, other = self.state.system.levels.search, self.facing(states)
        before, after = (search.space.norm(states - x.on(search).target[:, : search.states]) for x in (self, other))
        return other if after < TARGETS.sliding_gain * before else None

    def on(self, level: SemiDiscreteSystem) -> StableManifold:
        """On the search level or the finer one, or a view of either."""
        return self._manifolds.built(level.space, lambda: self._manifold(level))

    def _manifold(self, view: SemiDiscreteSystem) -> StableManifold:
        system, solved, levels = self.state.system, self.state.solved, self.state.system.levels
        level = levels.search if view.space is levels.search.space else levels.finer
        if level is levels.search:
            target, modes = solved.on_search.u, solved.search_spectrum.stable_modes()
        elif level is levels.study:
            target, modes = solved.u, solved.spectrum.stable_modes()
        else:
            prolong = levels.search.space.to(level.space)
            if not (attempt := solve_steady(level, prolong @ solved.root.u, levels.search)):
                raise SolverError("the target does not exist on a finer mesh")
            target, modes = kept(level, attempt.u, levels.search).u, prolong @ solved.search_spectrum.stable_modes()
        if self.offset is not None:
            move = shift(level.space, self.offset)
            target, modes = move @ target, move @ modes
        is_small = system.method == "auto" and level.comm.size == 1 and target.size <= TARGETS.exact_psi
        is_exact = (is_small or system.strategy.is_direct(level)) and not solved.on_search.binds
        with stage("Psi"):
            psi = FullPsi(level, target) if is_exact else SlowPsi(level, modes)
        return StableManifold(
            level, target, psi, ENDS.at_last * (10 if self.slides else 1) if self.arrives else math.inf
        )
