"""Finding the neighbours of a steady state by a Newton homotopy along its slowest mode.

States that differ by a slight shift of their spots lie in one curved, almost level valley, which Newton's method tends
to overshoot. Pushing with a force along the mode, and following the forced state, stays in the valley; wherever the
force has fallen to zero again there is another steady state.
"""

from __future__ import annotations

from itertools import islice

from vegfire.arrays import Array
from vegfire.discrete.faults import fault
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.nonlinear.arclength import StepControl, correct, follow
from vegfire.nonlinear.events import crossings
from vegfire.steady.problem import SteadyProblem, solve_steady

STEP_CONTROL = StepControl(longest=0.25, shortest=2e-3, turn=0.4, tolerance=1e-6)
#: How far along the mode the curve is entered, its first step, and the most steps by dimension.
OFFSET, FIRST_STEP, STEPS = 0.01, 0.04, {1: 40, 2: 12}
#: The full force would displace a mode whose rate is this many times rho by one unit.
FORCE = 10


class _Forced(SteadyProblem):
    """F(u) + parameter force = 0."""

    def __init__(self, level: SemiDiscreteSystem, mode: Array) -> None:
        super().__init__(level)
        self._force, self._strength = (level.mass @ (FORCE * level.rho * level.signs * mode)).ravel(), 0.0

    def move_to(self, parameter: float) -> None:
        self._strength = parameter

    def metric(self, u: Array, parameter: float) -> tuple[Array, float]:
        return super().metric(u, parameter)[0], 1.0

    def admits(self, u: Array) -> bool:
        return fault(self.level, u) is None

    def residual(self, u: Array, out: Array) -> None:
        super().residual(u, out)
        out += self._strength * self._force


def neighbour_along(level: SemiDiscreteSystem, u: Array, mode: Array) -> Array | None:
    """The next steady state from u in this direction, if one is met."""
    unit = mode / level.space.norm(mode)
    problem = _Forced(level, unit)
    if (point := correct(problem, u + OFFSET * unit, 0.0, (mode, 0.0), STEP_CONTROL)) is None:
        return None
    point.step = FIRST_STEP
    for new in islice(follow(problem, point, -1, 1, STEP_CONTROL), STEPS[level.dimension]):
        for met in crossings(problem, point, new, 0.0, STEP_CONTROL):
            if attempt := solve_steady(level, met.u):
                return attempt.u
        point = new
    return None
