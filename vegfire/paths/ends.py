"""How a path ends: left open, at a final time, or on a cycle. stable_manifold.py has the end at a steady state."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vegfire.arrays import TINY, Array, Mask, rounded
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.sensitivity import Envelope
from vegfire.discrete.softening import of_controls
from vegfire.paths import checks
from vegfire.periodic.cycle import Cycle
from vegfire.periodic.orbit import Orbit, interpolation
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.terminal import TerminalCondition
from vegfire.spectrum.psi import SlowPsi


@dataclass(frozen=True)
class EndSettings:
    """Distances are in scaled units."""

    #: The share of the tolerance for all that lies beyond the horizon. A horizon is lengthened at twice that.
    tail_share: float = 0.15
    #: At an open end a costate falls by this share of itself if its state doubles. Any positive number keeps an
    #: unstable state from running away there. One that cannot reach zero falls as under a logarithmic utility, since
    #: with less a stock that grows for ever would be saved up for the end.
    salvage_curvature: float = 0.3
    #: A path has come to a cycle, or in a search to a steady state, once it is this near.
    arrived: float = 0.15
    #: While its start is being moved, a path has to end this near its steady state; and in the end within `at_last`,
    #: or ten times that if the state can slide.
    on_the_way: float = 0.03
    at_last: float = 1e-3
    #: The horizon of a path to a steady state grows by this factor until it arrives, up to `longest` times 1 / rho.
    growth: float = 3
    longest: float = 1e4


ENDS = EndSettings()


def usual_horizon(rho: float, tolerance: float) -> float:
    """That beyond which discounting leaves the tail its share of the tolerance."""
    return -math.log(ENDS.tail_share * tolerance) / rho


class End(TerminalCondition):
    """A terminal condition that can judge what it leaves out. Its methods take a form with it, and a solution."""

    @abstractmethod
    def tail_error(self, form: AllAtOnceForm, u: Array, size: float) -> float:
        """What J, which has this `size`, can lose or gain beyond the horizon."""

    def tail_worths(self, form: AllAtOnceForm, u: Array) -> Array:
        """The derivatives of `tail_value` in the parameters, as an `Envelope` gives them."""
        assert self.target is not None
        return Envelope(form.level.on_last(form.time_mesh.times)).of_steady_state(self.target)

    def distance(self, form: AllAtOnceForm, u: Array) -> float:
        """How far the path ends from where it is taken to stay, in scaled units."""
        assert self.target is not None
        return checks.terminal_distance(form, u, self.target)

    def wait(self, form: AllAtOnceForm, u: Array, size: float, tolerance: float) -> float:
        """By how much the horizon is too short, if at all."""
        excess = self.tail_error(form, u, size) / (ENDS.tail_share * tolerance * size + TINY)
        return math.log(excess) / self._tail_decay(form) if excess > 2 else 0.0

    def described(self, form: AllAtOnceForm, u: Array) -> dict[str, Any]:
        """Its entries in a summary."""
        return {"end_distance": self.distance(form, u)}

    def continued(self, times: Array, instants: Array, constraints: Sequence[str]) -> tuple[Array, Array]:
        """The times of a path, and its unknowns and the multipliers of these `constraints`, with whatever has to be
        stored of what follows."""
        return times, instants

    def _tail_decay(self, form: AllAtOnceForm) -> float:
        return form.level.rho


class OpenEnd(End):
    """A concave salvage value, whose slope is the costates of the last interval at that interval's first states.

    Every steady state satisfies it, and so a path may settle wherever it likes, or nowhere. Its profit then stays as it
    is beyond the horizon.
    """

    target: Array

    def __init__(self, level: SemiDiscreteSystem, u: Array, is_signed: Mask) -> None:
        self._level, s = level, level.states
        self._curvature = np.where(level.space.anywhere(is_signed[:, s:]), 1, ENDS.salvage_curvature)
        self._signs = (np.sign(level.problem.scales.reference) * is_signed)[:, s:]
        self.follow(u)

    @np.errstate(all="ignore")
    def follow(self, u: Array) -> None:
        """A costate that must keep its sign is given it, since the harvesters would have no best answer."""
        s = self._level.states
        self.target = np.c_[u[-2][:, :s], np.where(u[-1][:, s:] * self._signs < 0, -1, 1) * u[-1][:, s:]]
        sizes = np.sqrt(rounded(self._level.space.mean(self.target**2)))
        self.local_gain = -self._curvature * sizes[s:] / (np.maximum(sizes[:s], sizes[s:]) + TINY)

    def costates(self, last: Array) -> Array:
        return self.target[:, self._level.states :] + self.derivative(last - self.target)

    def derivative(self, change: Array) -> Array:
        return self.local_gain * change[:, : self._level.states]

    def tail_value(self, last: Array) -> float:
        return self._level.profit(self.target) / self._level.rho

    def tail_error(self, form: AllAtOnceForm, u: Array, size: float) -> float:
        """If the profit then changes by no more than its largest value in the second half, and the states left over
        are worth no more than their costates say."""
        level, times, s = form.level, form.time_mesh.times, form.level.states
        first = int(np.searchsorted(times[1:], times[-1] / 2, "right"))
        late = form.all_stages(u)[first:]
        left_over = level.space.mean(abs(u[-1][:, :s] * late[-1][:, s:])) @ (level.scale[:s] * level.scale[s:])
        lasting = abs(level.profits(late, form.interval_levels[first:])).max() / level.rho
        return math.exp(-level.rho * times[-1]) * float(max(lasting, left_over))


class Salvage(End):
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

    def tail_error(self, form: AllAtOnceForm, u: Array, size: float) -> float:
        return 0.0

    def tail_worths(self, form: AllAtOnceForm, u: Array) -> Array:
        return Envelope(self._level).of_salvage(u[-1])

    def described(self, form: AllAtOnceForm, u: Array) -> dict[str, Any]:
        return {"ends": True}


class OnCycle(End):
    """The path ends on the tangent of a cycle's stable manifold, at the `phase` of its horizon under a forcing, and
    else at that nearest to its `last` unknowns. The value beyond is the cycle's, to second order in what is left."""

    def __init__(self, cycle: Cycle, level: SemiDiscreteSystem, horizon: float, last: Array) -> None:
        levels, s, self._level, self._cycle = cycle.system.levels, level.states, level, cycle
        is_finer = level.node_count > levels.search.node_count or level.space is levels.finer.space
        home, orbit = (levels.finer, cycle.on_finer) if is_finer else (levels.search, cycle.on_search)
        self.orbit = orbit if level.space is home.space else Orbit(home.space.to(level.space) @ orbit.u, orbit.period)
        self.phase = horizon / orbit.period % 1 if level.forcing else self.orbit.nearest(level, last[:, :s])[0]
        mixture = interpolation(len(orbit.u), np.array([self.phase]))[0]
        self._point, self._value = np.tensordot(mixture, self.orbit.u, 1), float(mixture @ orbit.values(home))
        modes = np.tensordot(mixture, cycle.floquet.modes, (0, 1))
        self._psi = SlowPsi(level, levels.search.space.to(level.space) @ modes)
        self._units = level.scale[:s] * level.scale[s:]

    def costates(self, last: Array) -> Array:
        return self._point[:, self._level.states :] + self._psi(last - self._point)

    def derivative(self, change: Array) -> Array:
        return self._psi(change)

    def tail_value(self, last: Array) -> float:
        s = self._level.states
        return self._value + self._worth((self._point[:, s:] + self.costates(last)) / 2, (last - self._point)[:, :s])

    def tail_error(self, form: AllAtOnceForm, u: Array, size: float) -> float:
        """The whole term of second order counts, and as much again as a curvature of the natural size would add."""
        away = (u[-1] - self._point)[:, : self._level.states]
        error = abs(self._worth(self._psi(away), away)) / 2 + self._worth(away, away) + self._cycle.time_error
        return math.exp(-form.level.rho * form.time_mesh.times[-1]) * error

    def tail_worths(self, form: AllAtOnceForm, u: Array) -> Array:
        level, orbit = self._level, self.orbit
        discounting = orbit.discounting(level.rho)
        weights = interpolation(len(orbit.u), np.array([self.phase]))[0] @ discounting
        return Envelope(level).of_flow(orbit.moments(level), orbit.u, weights, weights @ discounting)

    def distance(self, form: AllAtOnceForm, u: Array) -> float:
        return self.distance_of(u[-1])

    def distance_of(self, last: Array) -> float:
        """With each state weighted by what it is worth."""
        away = (last - self._point)[:, : self._level.states]
        return float(self._worth(away, away) / self._units.sum()) ** 0.5

    def wait(self, form: AllAtOnceForm, u: Array, size: float, tolerance: float) -> float:
        """Also until it is well within reach, unless that would take more than twice the usual horizon."""
        excess = self.distance(form, u) / ENDS.arrived
        approach = math.log(1.5 * excess) / (self._cycle.margin + TINY) if 1.2 * excess > 1 else 0.0
        is_in_time = form.time_mesh.times[-1] + approach <= 2 * usual_horizon(form.level.rho, tolerance)
        return max(super().wait(form, u, size, tolerance), approach * is_in_time)

    def described(self, form: AllAtOnceForm, u: Array) -> dict[str, Any]:
        return self.joined(form.time_mesh.times, u[-1])

    def joined(self, times: Array, last: Array) -> dict[str, Any]:
        """The entries of a path with these times."""
        grid = {"horizon": float(times[-1]), "intervals": len(times) - 1}
        return grid | {"end_distance": self.distance_of(last), "period": self.orbit.period, "phase": self.phase}

    def continued(self, times: Array, instants: Array, constraints: Sequence[str]) -> tuple[Array, Array]:
        """With one period of the cycle, which the path then repeats."""
        laps = self._cycle.times[1:] / self._cycle.times[-1]
        later = times[-1] + self.orbit.period * laps
        lap = self.with_multipliers(later, self.orbit.at(self.phase + laps), constraints)
        return np.r_[times, later], np.r_[instants, lap]

    def with_multipliers(self, times: Array, unknowns: Array, constraints: Sequence[str]) -> Array:
        """On the cycle or near it, where only the bounds of controls can bind."""
        rows = []
        for level, u in zip(self._level.at_times(times), unknowns, strict=True):
            found = of_controls(level.reaction, u)
            rows.append(np.column_stack([u, *(found.get(name, 0 * u[:, 0]) for name in constraints)]))
        return np.array(rows)

    def _tail_decay(self, form: AllAtOnceForm) -> float:
        return form.level.rho + 2 * self._cycle.margin

    def _worth(self, costates: Array, states: Array) -> float:
        return float(self._level.space.mean(costates * states) @ self._units)
