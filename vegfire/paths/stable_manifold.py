"""The terminal condition of a path to a steady state: it ends on the tangent of that state's stable manifold."""

from __future__ import annotations

from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import SolverError
from vegfire.parallel import stage
from vegfire.spacetime.terminal import TerminalCondition
from vegfire.spectrum.psi import FullPsi, Psi, SlowPsi
from vegfire.steady.problem import solve_steady
from vegfire.steady.state import SteadyState
from vegfire.steady.symmetry import shift

#: Up to this many unknowns at one time, the method "auto" takes the exact Psi.
EXACT_PSI = 256


class StableManifold(TerminalCondition):
    """Psi (u(T) - target) = 0. Beyond the horizon the path earns the target's profit."""

    target: Array

    def __init__(self, level: SemiDiscreteSystem, target: Array, psi: Psi) -> None:
        self.level, self.target, self._psi, self.gain = level, target, psi, psi.gain

    def costates(self, last: Array) -> Array:
        return self.target[:, self.level.states :] + self._psi(last - self.target)

    def derivative(self, change: Array) -> Array:
        return self._psi(change)

    def tail_value(self, last: Array) -> float:
        return self.level.profit(self.target) / self.level.rho


def is_solved_directly(state: SteadyState, level: SemiDiscreteSystem) -> bool:
    """Whether the user has asked for the direct method for paths to this state, which applies to the study's level."""
    return state.system.settings.method == "direct" and level is state.system.levels.study


def stable_manifold(state: SteadyState, level: SemiDiscreteSystem, offset: Array | None = None) -> StableManifold:
    """On one of the levels of the state's system. On a periodic box, `offset` slides the state along."""
    solved, levels = state.solved, state.system.levels
    if level is levels.search:
        target, modes = solved.root.u, solved.search_spectrum.stable_modes()
    elif level is levels.study:
        target, modes = solved.u, solved.spectrum.stable_modes()
    else:
        prolong = levels.search.space.to(level.space)
        if not (attempt := solve_steady(level, prolong @ solved.root.u, levels.search)):
            raise SolverError("the target does not exist on a finer mesh")
        target, modes = attempt.u, prolong @ solved.search_spectrum.stable_modes()
    if offset is not None:
        move = shift(level.space, offset)
        target, modes = move @ target, move @ modes
    is_small = state.system.settings.method == "auto" and level.comm.size == 1 and target.size <= EXACT_PSI
    with stage("Psi"):
        psi = FullPsi(level, target) if is_small or is_solved_directly(state, level) else SlowPsi(level, modes)
    return StableManifold(level, target, psi)
