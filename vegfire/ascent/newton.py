"""Newton's method for a path that the flow has brought near an optimum."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from vegfire.arrays import TINY, Array
from vegfire.ascent.trajectory import Trajectory, is_unstable, one_signed
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.nonlinear.newton import Attempt, newton
from vegfire.parallel import total
from vegfire.paths.problem import PathProblem, Segment, Work
from vegfire.spacetime.preconditioners import InTime, InTimeAndSpace, Preconditioner
from vegfire.spacetime.terminal import TerminalCondition
from vegfire.spacetime.whole_lu import WholeLU, suits_whole_lu

#: The Jacobian is shifted by this many times rho, by whether the path `is_loose`. Once discounting has made a
#: time nearly worthless the shift grows with the second share of exp(rho t), up to the third number. The equations are
#: not changed.
SHIFT, LATE_SHIFT, LARGEST_SHIFT = {False: 1e-4, True: 0.2}, {False: 1e-5, True: 1e-2}, 3
#: No time weighs less than this in the norm.
LEAST_WEIGHT = 1e-3
#: No step changes a node's unknowns by more than this share of their sizes, plus the second share of their scales.
LONGEST_STEP, STEP_ALLOWANCE = 0.5, 0.5
#: A step still counts as Newton's own if those limits take no more than this share off its size.
NEARLY_WHOLE = 0.1
MAX_STEPS = {False: 30, True: 6}
#: Each step is solved for to this relative error.
LINEAR_TOLERANCE = {False: 1e-3, True: 0.1}
#: On a plane GMRES keeps this many vectors; with a shifted Jacobian it seldom needs more.
RESTART = 15


def is_loose(level: SemiDiscreteSystem) -> bool:
    """Whether a pattern can change in ways that J hardly feels: on a plane, or by travelling along a periodic slope."""
    may_travel = any(level.space.domain.periodic) and not level.promises.reflections
    return level.dimension == 2 or may_travel


def preconditioner_for(path: Trajectory) -> Preconditioner:
    if suits_whole_lu(path.level, len(path.u)):
        return WholeLU()
    is_nested = path.level.dimension == 2 and path.level.suits_multigrid
    return InTimeAndSpace(path.grading, RESTART) if is_nested else InTime(path.grading)


class DiscountedProblem(PathProblem):
    """The all-at-once form with each unknown weighted by the root of its discount factor, as it counts in J.

    So neither GMRES nor Newton's method waits for what drifts in the far future. Steps are measured by their root mean
    square, which unlike their largest entry does not grow with the area.
    """

    def __init__(
        self, path: Trajectory, terminal: TerminalCondition, preconditioner: Preconditioner, work: Work
    ) -> None:
        self._loose = is_loose(path.level)
        self.rtol = LINEAR_TOLERANCE[self._loose]
        super().__init__(path.form(terminal), Segment(path.start, path.start), preconditioner, work)
        level, self._path, self.is_signed = path.level, path, one_signed(path.level)
        self._discounts = np.exp(-level.rho * path.time_mesh.times[:-1])
        self._allowance = np.where(self.is_signed, TINY, STEP_ALLOWANCE)
        self._lengths = path.shares / np.maximum(self._discounts, LEAST_WEIGHT**2)
        self.scale_to(path.u)

    def scale_to(self, u: Array, proximal_weight: float = 0.0) -> None:
        """Sets the `weights` for paths like u, and what is added to the Jacobian. A proximal term adds `pulls` times
        the states to the costates' equations."""
        level, s = self.form.level, self.form.level.states
        sizes = np.sqrt(total(level.comm, np.einsum("knm,knm,n->km", u, u, level.space.weights)))
        sizes = np.where(self.is_signed, sizes + TINY, np.maximum(sizes, 1))
        self.weights = (np.maximum(np.sqrt(self._discounts), LEAST_WEIGHT)[:, None] / sizes)[:, None]
        self.pulls = proximal_weight * (sizes[:, s:] / sizes[:, :s])[:, None]
        late = LATE_SHIFT[self._loose] / np.maximum(self._discounts, TINY)
        shifts = (
            level.slow_rate
            * np.minimum(SHIFT[self._loose] + late, LARGEST_SHIFT)
            * (level.node_count > 1 and not is_unstable(level))
        )
        self._added = np.multiply.outer(shifts, np.eye(2 * s))
        self._added[:, s:, :s] += self.pulls * np.eye(s)

    def polish(self, tolerance: float) -> tuple[Trajectory, Attempt]:
        """Newton's method from the path, with every fallback of the linear solver."""
        path = self._path
        while True:
            attempt = newton(
                self, path.u * self.weights, tolerance, MAX_STEPS[self._loose and not path.level.is_soft], in_place=True
            )
            if attempt or not self.fall_back():
                return replace(path, u=self._plain(attempt.u)), attempt

    def _plain(self, weighted: Array) -> Array:
        return weighted.reshape(self.form.shape) / self.weights

    def residual(self, u: Array, out: Array) -> None:
        super().residual(self._plain(u), out)
        self.form.jacobian.slices.add_mass(self._added)

    def multiply(self, z: Array, out: Array) -> None:
        super().multiply(self._plain(z), out)

    def precondition(self, r: Array, out: Array) -> None:
        super().precondition(r, out)
        out.reshape(self.form.shape)[:] *= self.weights

    def inner(self, a: Array, b: Array) -> float:
        """Of weighted unknowns, over the land and the discounted time."""
        products = np.einsum("knm,knm->kn", a.reshape(self.form.shape), b.reshape(self.form.shape))
        return float(total(self.comm, self._lengths @ products @ self.form.level.space.weights))

    def step_size(self, step: Array) -> float:
        size = math.sqrt(self.inner(step, step))
        return size if math.isfinite(size) else math.inf

    def limit_step(self, u: Array, step: Array) -> bool:
        steps, size = step.reshape(self.form.shape), self.step_size(step)
        for x, y, weights in zip(steps, u.reshape(steps.shape), self.weights, strict=True):
            excess = abs(x) / (LONGEST_STEP * (self._allowance * weights + abs(y)))
            if excess.max(initial=0) > 1:
                x /= np.maximum(excess.max(1, keepdims=True), 1)
        return self.step_size(step) >= (1 - NEARLY_WHOLE) * size
