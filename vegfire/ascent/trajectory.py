"""A path on its way to an optimum, and the condition at its open end."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vegfire.arrays import TINY, Array, Mask, rounded
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.parallel import Layout
from vegfire.paths.correction import lagrangian
from vegfire.paths.endings import OnCycle, Salvage
from vegfire.periodic.cycle import Cycle
from vegfire.problem.control_problem import SEARCH_SOFTNESS
from vegfire.spacetime.form import AllAtOnceForm
from vegfire.spacetime.grading import Grading, remesh
from vegfire.spacetime.terminal import TerminalCondition
from vegfire.spacetime.time_mesh import TimeMesh
from vegfire.stack import MPI

#: At an open end a costate falls by this share of itself if its state doubles. Any positive number keeps an unstable
#: state from running away there.
SALVAGE_CURVATURE = 0.3


class OpenEnd(TerminalCondition):
    """A concave salvage value, whose slope is the costates of the last interval at that interval's first states.

    Every steady state satisfies it, and so a path may settle wherever it likes, or nowhere. Its profit then stays as it
    is beyond the horizon.
    """

    target: Array

    def __init__(self, level: SemiDiscreteSystem, u: Array) -> None:
        self._level = level
        self.follow(u)

    def follow(self, u: Array) -> None:
        """Moves the salvage value's centre to the end of this path."""
        s = self._level.states
        self.target = np.c_[u[-2][:, :s], u[-1][:, s:]]
        sizes = np.sqrt(rounded(self._level.space.mean(self.target**2)))
        self.local_gain = -SALVAGE_CURVATURE * np.minimum(1, sizes[s:] / (sizes[:s] + TINY))

    def costates(self, last: Array) -> Array:
        return self.target[:, self._level.states :] + self.derivative(last - self.target)

    def derivative(self, change: Array) -> Array:
        return self.local_gain * change[:, : self._level.states]

    def tail_value(self, last: Array) -> float:
        return self._level.profit(self.target) / self._level.rho


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The unknowns `u` of the all-at-once form from the states `start`. This rank has all intervals of its nodes."""

    level: SemiDiscreteSystem
    grading: Grading
    start: Array
    u: Array
    #: The one on which it is to end, if any.
    cycle: Cycle | None = None

    @cached_property
    def time_mesh(self) -> TimeMesh:
        return self.grading.mesh(len(self.u), MPI.COMM_SELF)

    @property
    def shares(self) -> Array:
        """Each interval's share of the discounted time."""
        return self.time_mesh.discounted(self.level.rho) / self.level.duration

    def ending(self) -> OpenEnd | Salvage | OnCycle:
        if self.level.end is not None:
            return Salvage(self.level)
        if self.cycle is not None:
            return OnCycle(self.cycle, self.level, self.grading.horizon, self.u[-1])
        return OpenEnd(self.level.on_last(self.time_mesh.times), self.u)

    def form(self, terminal: TerminalCondition | None = None) -> AllAtOnceForm:
        ending = terminal or self.ending()
        return AllAtOnceForm(self.level, self.time_mesh, Layout.parts(self.level.comm), self.start, ending)

    def stages(self) -> Array:
        return self.form().all_stages(self.u)

    def estimate(self) -> float:
        """J by the Lagrangian, which is right to second order where the equations do not hold yet; -inf if the path
        has left the model's range."""
        ending = self.ending()
        with np.errstate(all="ignore"):
            value = lagrangian(self.form(ending), self.u, self.grading.onset, ending.target)
        return value if math.isfinite(value) else -math.inf

    def remeshed(self, grading: Grading, intervals: int) -> Trajectory:
        end, mesh = self.u[-1][:, self.level.states :], grading.mesh(intervals, MPI.COMM_SELF)
        return replace(self, grading=grading, u=remesh(self.time_mesh, self.u, self.start, end, mesh))

    def on(self, level: SemiDiscreteSystem, start: Array) -> Trajectory:
        """On another level, where the start is `start`."""
        u = self.u if level.space is self.level.space else self.level.space.to(level.space) @ self.u
        return replace(self, level=level, start=start, u=u)


def one_signed(level: SemiDiscreteSystem) -> Mask:
    """Which unknowns must not reach zero: costates beyond whose zero H has no maximum, as with a utility of
    consumption. They may span many decades, and are changed by factors."""
    reaction, reference = level.without_maps, level.problem.scales.reference / level.scale
    flipped = np.tile(reference, (len(reference), 1))
    np.fill_diagonal(flipped, -reference)
    with np.errstate(all="ignore"):
        is_admissible = reaction.optimality(flipped)[0] & np.isfinite(reaction.outcome(flipped)).all(1)
    return (level.signs < 0) & ~is_admissible


def can_flow(level: SemiDiscreteSystem) -> bool:
    """The flow needs multigrid in space and stable dynamics, and it cannot settle among sharp kinks."""
    is_smooth = not level.is_soft or level.softness >= SEARCH_SOFTNESS
    return is_smooth and level.suits_multigrid and not is_unstable(level)


def is_unstable(level: SemiDiscreteSystem) -> bool:
    """Whether the model's reference state would run away under a fixed tax."""
    s, reference = level.states, level.problem.scales.reference / level.scale
    block = level.without_maps.linearise(reference[None])[1][0, :s, :s]
    return bool(np.linalg.eigvals(block).real.max() > 0)
