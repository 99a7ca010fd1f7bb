"""The terminal conditions of paths that end at a final time, or on a cycle."""

from __future__ import annotations

import numpy as np

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.paths.path import Outcome
from vegfire.periodic.cycle import Cycle
from vegfire.periodic.orbit import Orbit, interpolation
from vegfire.spacetime.terminal import TerminalCondition
from vegfire.spectrum.psi import SlowPsi


class Salvage(TerminalCondition):
    """At the final time the costates are the gradient of the model's salvage value."""

    def __init__(self, level: SemiDiscreteSystem) -> None:
        assert level.end is not None
        self._level = level.when(level.end)
        self._gains = np.zeros((level.shape[0], level.states, level.states))

    def costates(self, last: Array) -> Array:
        level, s = self._level, self._level.states
        _, gradients, hessians = level.reaction.salvage(last)
        self._gains = hessians * level.scale[:s] / level.scale[s:, None]
        self.local_gain = level.space.mean(np.einsum("nii->ni", self._gains))
        return gradients / level.scale[s:]

    def derivative(self, change: Array) -> Array:
        return np.einsum("nij,nj->ni", self._gains, change[:, : self._level.states])

    def tail_value(self, last: Array) -> float:
        return float(self._level.space.mean(self._level.reaction.salvage(last)[0]))

    def tail_error(self, last: Array) -> float:
        return 0.0


class OnCycle(TerminalCondition):
    """The path ends on the tangent of a cycle's stable manifold, at the `phase` of its horizon under a forcing, and
    else at that nearest to its `last` unknowns. The value beyond is the cycle's, to second order in what is left."""

    def __init__(self, cycle: Cycle, level: SemiDiscreteSystem, horizon: float, last: Array) -> None:
        levels, s, self._level = cycle.system.levels, level.states, level
        is_finer = level.node_count > levels.search.node_count or level.space is levels.finer.space
        home, orbit = (levels.finer, cycle.on_finer) if is_finer else (levels.search, cycle.on_search)
        self.orbit = orbit if level.space is home.space else Orbit(home.space.to(level.space) @ orbit.u, orbit.period)
        self.phase = horizon / orbit.period % 1 if level.forcing else self.orbit.nearest(level, last[:, :s])[0]
        mixture = interpolation(len(orbit.u), np.array([self.phase]))[0]
        self._point, self._value = np.tensordot(mixture, self.orbit.u, 1), float(mixture @ orbit.values(home))
        modes = np.tensordot(mixture, cycle.floquet.modes, (0, 1))
        self._psi = SlowPsi(level, levels.search.space.to(level.space) @ modes)
        self._times = cycle.times
        self._units, self._own_error = level.scale[:s] * level.scale[s:], cycle.time_error

    def costates(self, last: Array) -> Array:
        return self._point[:, self._level.states :] + self._psi(last - self._point)

    def derivative(self, change: Array) -> Array:
        return self._psi(change)

    def tail_value(self, last: Array) -> float:
        s = self._level.states
        return self._value + self._worth((self._point[:, s:] + self.costates(last)) / 2, (last - self._point)[:, :s])

    def tail_error(self, last: Array) -> float:
        """The whole term of second order counts, and as much again as a curvature of the natural size would add."""
        away = (last - self._point)[:, : self._level.states]
        return abs(self._worth(self._psi(away), away)) / 2 + self._worth(away, away) + self._own_error

    def distance(self, last: Array) -> float:
        """From the cycle, in scaled units, with each state weighted by what it is worth."""
        away = (last - self._point)[:, : self._level.states]
        return float(self._worth(away, away) / self._units.sum()) ** 0.5

    def continue_along(self, outcome: Outcome) -> None:
        """Adds one period of the cycle to a path on this level, which that path then repeats."""
        laps = self._times[1:] / self._times[-1]
        outcome.details |= {"period": self.orbit.period, "phase": self.phase, "horizon": float(outcome.times[-1])}
        outcome.details["intervals"] = len(outcome.times) - 1
        outcome.times = np.r_[outcome.times, outcome.times[-1] + self.orbit.period * laps]
        outcome.instants = np.r_[outcome.instants, self.orbit.at(self.phase + laps)]

    def _worth(self, costates: Array, states: Array) -> float:
        return float(self._level.space.mean(costates * states) @ self._units)
