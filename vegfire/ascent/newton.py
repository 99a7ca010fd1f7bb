"""Newton's method for a path near an optimum, in the norm in which J feels it."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from vegfire.arrays import TINY, Array
from vegfire.nonlinear.newton import Attempt, Status, newton
from vegfire.parallel import max_abs, total
from vegfire.paths.linear_solvers import preconditioners
from vegfire.paths.problem import STEP_ALLOWANCE, PathProblem, Work
from vegfire.paths.trajectory import Trajectory
from vegfire.spacetime.multipliers import costate_blocks


@dataclass(frozen=True)
class NewtonSettings:
    #: The Jacobian is shifted by this many times rho, plus `late_shift` times exp(rho t) as discounting makes a time
    #: worthless, up to `largest_shift`. The equations are not changed.
    shift: float
    late_shift: float
    #: Each step is solved for to this relative error.
    linear_tolerance: float
    #: It ends with a step whose mean square is this share of the tolerance. J is stationary, and so is then far more
    #: accurate than that.
    last_step: float
    largest_shift: float = 3
    #: No time weighs less than this in the norm.
    least_weight: float = 1e-3
    #: No step changes a node's unknowns by more than this share of their sizes. It still counts as Newton's own if that
    #: takes no more than the share `nearly_whole` off it.
    longest_step: float = 0.5
    nearly_whole: float = 0.1


#: For a path that is an isolated optimum, and for one with neutral modes.
ISOLATED = NewtonSettings(shift=1e-4, late_shift=1e-5, linear_tolerance=1e-3, last_step=1e-6)
NEUTRAL = NewtonSettings(shift=0.2, late_shift=1e-2, linear_tolerance=0.1, last_step=0.5)


class DiscountedProblem(PathProblem):
    """The all-at-once form with each unknown weighted by the root of its discount factor, as it counts in J.

    So neither GMRES nor Newton's method waits for what drifts in the far future. Steps are measured by their root mean
    square, which unlike their largest entry does not grow with the area.
    """

    def __init__(self, path: Trajectory, work: Work, is_shifted: bool = True) -> None:
        self.settings = settings = NEUTRAL if path.strategy.has_neutral_modes else ISOLATED
        self.rtol, level = (settings if is_shifted else ISOLATED).linear_tolerance, path.level
        # The monotone ascent meets matrices from wild guesses, on which a sparse LU of a plane would pivot for minutes.
        super().__init__(path.form(), itertools.islice(preconditioners(path), None if is_shifted else 2), work)
        self.is_signed, discounts = path.signed(), np.exp(-level.rho * path.time_mesh.times[:-1])
        self._may_fade = level.space.anywhere(self.is_signed)
        self._roots = np.maximum(np.sqrt(discounts), settings.least_weight)
        self._lengths = path.shares / self._roots**2
        shifts = np.minimum(settings.shift + settings.late_shift / (discounts + TINY), settings.largest_shift)
        shifts *= level.slow_rate * (is_shifted and path.strategy.flows)
        self._shifts = np.multiply.outer(shifts[:, None], np.eye(level.shape[1]))
        self._scale_to(path.u)

    def _scale_to(self, u: Array, weight: float = 0.0) -> None:
        """Sets the weights for paths like u, and what is added to the Jacobian: the shifts, and the `weight` of a cost
        for changing the states."""
        level, s = self.form.level, self.form.level.states
        sizes = np.sqrt(total(level.comm, np.einsum("knm,knm,n->km", u, u, level.space.weights)))
        sizes = np.where(self._may_fade, sizes + TINY, np.maximum(sizes, 1))
        self._weights = (self._roots[:, None] / sizes)[:, None]
        self._added = self._shifts + costate_blocks(weight * (sizes[:, s:] / sizes[:, :s])[:, None, None] * np.eye(s))

    def solve(self, guess: Array, tolerance: float, steps: int, may_fall_back: bool = True) -> Attempt:
        solve = super().solve if may_fall_back else partial(newton, self, in_place=True)
        attempt = solve(guess * self._weights, tolerance, steps)
        u, signs = self._plain(attempt.u), np.sign(self.form.level.problem.scales.reference) * self.is_signed
        if attempt and self._may_fade.any() and self._has_crossed(self.form.all_stages(u), signs):
            return Attempt(u, attempt.steps, Status.REJECTED, "Newton's method took a costate through zero")
        return replace(attempt, u=u)

    def _has_crossed(self, stages: Array, signs: Array) -> bool:
        """Whether a costate has lost its sign where no constraint makes up for that."""
        if not total(self.comm, np.sum(is_flipped := (stages * signs < 0).any(-1))):
            return False
        fits = [x.reaction.optimality(u)[0] for x, u in zip(self.form.interval_levels, stages, strict=True)]
        return bool(total(self.comm, np.sum(is_flipped & ~np.array(fits))))

    def direction(self, u: Array, stages: Array, weight: float, boldness: float) -> tuple[Array, Array] | None:
        """Newton's step from u, and the reaction's blocks in it; None if it cannot be found. F is linearised at these
        stages, changing the states costs that `weight`, and the taxes go the share `boldness` to the costates.

        A slower linear solver is tried only once the weight outweighs the reaction: more weight is the cheaper cure.
        """
        form, s = self.form, self.form.level.states
        self._scale_to(stages, weight)
        form.residual(u, residual := np.empty(u.shape), stages)
        if not math.isfinite(max_abs(self.comm, residual)):
            return None
        blocks = np.array(form.jacobian.slices.node_blocks())
        held_back = np.zeros(blocks.shape)
        held_back[..., :s, s:] = (1 - boldness) * blocks[..., :s, s:]
        residual += form.level.mass @ np.einsum("knij,knj->kni", held_back, form.all_stages(u) - stages)
        form.jacobian.slices.add_mass(self._added + held_back)
        while True:
            self.invalidate_preconditioner()
            self.prepare(u)
            if (step := self.solve_linear(residual.ravel())) is not None:
                return -self._plain(step), blocks - held_back
            if not (
                self.strengthen_preconditioner() or (weight >= form.level.problem.scales.rate and self.fall_back())
            ):
                return None

    def size_of(self, change: Array) -> float:
        """The root mean square of a change of the unknowns, over the land and the discounted time."""
        return self.step_size(change * self._weights)

    def _plain(self, weighted: Array) -> Array:
        return weighted.reshape(self.form.shape) / self._weights

    def residual(self, u: Array, out: Array) -> None:
        super().residual(self._plain(u), out)
        self.form.jacobian.slices.add_mass(self._added)

    def multiply(self, z: Array, out: Array) -> None:
        super().multiply(self._plain(z), out)

    def precondition(self, r: Array, out: Array) -> None:
        super().precondition(r, out)
        out.reshape(self.form.shape)[:] *= self._weights

    def step_size(self, step: Array) -> float:
        squares = np.einsum("knm,knm->kn", *[step.reshape(self.form.shape)] * 2)
        size = math.sqrt(total(self.comm, self._lengths @ squares @ self.form.level.space.weights))
        return size if math.isfinite(size) else math.inf

    def limit_step(self, u: Array, step: Array) -> bool:
        steps, size = step.reshape(self.form.shape), self.step_size(step)
        allowance = np.where(self.is_signed, TINY, STEP_ALLOWANCE)
        for x, y, weights in zip(steps, u.reshape(steps.shape), self._weights, strict=True):
            excess = abs(x) / (self.settings.longest_step * (allowance * weights + abs(y)))
            if excess.max(initial=0) > 1:
                x /= np.maximum(excess.max(1, keepdims=True), 1)
        return self.step_size(step) >= (1 - self.settings.nearly_whole) * size
