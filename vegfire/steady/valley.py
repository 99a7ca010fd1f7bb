"""Finding the neighbours of a steady state along its slowest mode.

States that differ by a slight shift of their spots lie in one curved, almost level valley, which Newton's method tends
to overshoot. Pushing with a force along the mode, and following the forced state, stays in the valley; wherever the
force has fallen to zero again there is another steady state.
"""

from __future__ import annotations

from itertools import islice

from vegfire.discrete.discretisation import Discretisation
from vegfire.discrete.nodes import Array
from vegfire.nonlinear import arclength
from vegfire.steady.problem import SteadyProblem, polish

PACE = arclength.Pace(longest=0.25, shortest=2e-3, turn=0.4, tolerance=1e-6)
#: By dimension.
STEPS = {1: 40, 2: 12}


class _Forced(SteadyProblem):
    """At the parameter 1, the force would displace a mode of the rate 10 rho by one unit."""

    def __init__(self, mesh: Discretisation, mode: Array) -> None:
        super().__init__(mesh)
        self._force, self._strength = mesh.diffusion.weigh(10 * mesh.rho * mesh.reaction.signs * mode).ravel(), 0.0

    def move_to(self, parameter: float) -> None:
        self._strength = parameter

    def metric(self, u: Array, parameter: float) -> tuple[Array, float]:
        return super().metric(u, parameter)[0], 1.0

    def admits(self, u: Array) -> bool:
        return self.mesh.fault(u) is None

    def residual(self, u: Array, out: Array) -> None:
        super().residual(u, out)
        out += self._strength * self._force


def next_in_valley(mesh: Discretisation, u: Array, mode: Array) -> Array | None:
    problem = _Forced(mesh, mode / mesh.norm(mode))
    point = arclength.correct(problem, u + 0.01 * mode / mesh.norm(mode), 0.0, mode, 0.0, PACE)[0]
    if point is None:
        return None
    point.step = 0.04
    for new in islice(arclength.follow(problem, point, -1, 1, PACE), STEPS[mesh.space.domain.dimension]):
        for met in arclength.crossings(problem, point, new, 0.0, PACE):
            if attempt := polish(mesh, met.u):
                return attempt.u
        point = new
    return None
