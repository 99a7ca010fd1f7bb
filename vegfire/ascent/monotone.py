"""The ascent that cannot get lost: every iterate is a simulated policy, and a step is taken only if it gains.

The direction is Newton's, damped in two ways. Changing the states costs a *weight*, which makes J concave (Levenberg
and Marquardt). And the tax goes only a share of the way to the costates, the *boldness*; a small one gives the plain
gradient, which gains even among kinks. The new tax is rolled out with feedback, which keeps unstable states near where
they were predicted to go. Both dampings fade while whole steps gain, so that the last ones are Newton's own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from vegfire.arrays import Array
from vegfire.ascent.flow import FLOW, Climbed
from vegfire.ascent.gain import Gain
from vegfire.ascent.newton import DiscountedProblem
from vegfire.ascent.rollout import Marcher, Policy, Rollout
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.errors import Unbounded
from vegfire.parallel import max_abs, total
from vegfire.paths import feedback
from vegfire.paths.problem import STEP_ALLOWANCE, Work
from vegfire.paths.trajectory import Trajectory


@dataclass(frozen=True)
class MonotoneSettings:
    #: The weight is a share of the reaction's rate, and starts at this. A whole step divides it by `easing`, and
    #: multiplies the boldness by that. The weight rises while the direction is not uphill, and the boldness falls after
    #: a short step. The ascent ends once either is at its limit.
    first_weight: float = 1e-2
    easing: float = 4
    largest_weight: float = 1e4
    least_boldness: float = 1e-6
    #: A step is short if it has under this share. It is shortened until it gains, but not to under `least_share`.
    short: float = 0.2
    least_share: float = 1e-3
    #: A control leaves its bound by this share of what the step would make it, which so many bisections find.
    release: float = 0.1
    bisections: int = 12
    #: A rough guess is also rolled out with this many times the feedback's usual weight, and with the square of that.
    stronger_feedback: float = 100
    #: An open end follows the path until the steps are shorter than this, and then stays so that they can converge.
    end_fixed: float = 3e-3
    #: J is unbounded if the states gain by growing to this many times their scale within the time that matters, or if
    #: it is this many times what they are worth.
    runaway: float = 1e8
    #: A loss under this share of J's size is rounding.
    rounding: float = 1e-13
    #: It ends after so many steps in a row that each gain under this share of J's size.
    idle_steps: int = 4
    negligible: float = 1e-10


MONOTONE = MonotoneSettings()


def ascend(
    path: Trajectory,
    steps: int,
    enough: float = 0.0,
    work: Work | None = None,
    stages: Array | None = None,
    is_rough: bool = False,
) -> Climbed:
    """Takes at most so many steps from the policy that follows this guess, or these `stages` of it, and none once
    they are short `enough`. Collective."""
    ascent = MonotoneAscent(path, work or Work())
    try:
        with np.errstate(all="ignore"):
            for _ in range(steps if ascent.begin(stages, is_rough) else 0):
                if not ascent.step() or ascent.size < max(enough, FLOW.at_rest):
                    break
            return ascent.result()
    finally:
        ascent.close()


class MonotoneAscent:
    """`size` is the root mean square of the last direction, over the land and the discounted time."""

    def __init__(self, path: Trajectory, work: Work) -> None:
        self._path, self._level, self._marcher = path, path.level, Marcher(path)
        self._problem = DiscountedProblem(path, work, is_shifted=False)
        self._form, self._is_signed = self._problem.form, self._problem.is_signed[:, path.level.states :]
        self._weight, self._share, self.size = MONOTONE.first_weight, 1.0, math.inf
        self.now: Rollout | None = None
        self._idle, self._boldness = 0, 1.0

    def close(self) -> None:
        self._problem.close()
        self._marcher.close()

    def begin(self, stages: Array | None = None, is_rough: bool = False) -> bool:
        """Rolls out the guess, and says whether that could be done. Of one that `is_rough` the states may be a better
        guide than the taxes, so it is also followed with stronger feedback."""
        u, s = self._path.u, self._level.states
        stages = self._form.all_stages(u) if stages is None else stages.copy()
        sign = np.sign(self._level.problem.scales.reference[s:])
        stages[..., s:] = np.where(
            self._is_signed & (stages[..., s:] * sign <= 0), sign * abs(u[..., s:]), stages[..., s:]
        )
        self._form.residual(u, np.empty(u.shape), stages)
        blocks = self._form.jacobian.slices.node_blocks()
        strengths = MONOTONE.stronger_feedback ** np.arange(3 if is_rough else 1)
        rollouts = (self._rolled_out(u, Policy(stages, self._gains(stages, blocks, x))) for x in strengths)
        self.now = max(filter(None, rollouts), key=self._value, default=None)
        return self.now is not None

    def step(self) -> bool:
        """Moves uphill, or else raises the weight. Says whether another try could help."""
        assert self.now is not None
        if self.size > MONOTONE.end_fixed:
            self._form.terminal.follow(self.now.u)
        share = self._taken(self.now)
        if share is None:
            self._weight = max(self._weight * MONOTONE.easing**2, MONOTONE.first_weight)
        elif share == 1:
            self._weight, self._boldness = self._weight / MONOTONE.easing, min(self._boldness * MONOTONE.easing, 1)
        elif share < MONOTONE.short:
            self._boldness /= MONOTONE.easing ** (1 if share else 2)
        share = share or 0
        self._share = min(1, MONOTONE.easing * share or 1)
        if self._has_run_away(self.now):
            if self._form.jacobian.slopes is not None:
                return False  # by breaking a constraint, which its multiplier has yet to stop
            raise Unbounded(
                f"the problem is unbounded: J is {self.earned():.3g}, and rises as the states grow without limit"
            )
        return (
            self._weight < MONOTONE.largest_weight
            and self._boldness > MONOTONE.least_boldness
            and self._idle < MONOTONE.idle_steps
        )

    def _has_run_away(self, now: Rollout) -> bool:
        level, s = self._level, self._level.states
        is_early = self._path.time_mesh.times[:-1] * level.slow_rate < 1
        worth = max(max_abs(level.comm, self._path.start), 1) ** 2 * float(level.scale[:s] @ level.scale[s:])
        return max(max_abs(level.comm, now.u[is_early, :, :s]), self.earned() / worth) > MONOTONE.runaway

    def earned(self) -> float:
        """The present policy's J, by the time scheme."""
        return -math.inf if self.now is None else self._value(self.now)

    def _value(self, rollout: Rollout) -> float:
        value = self._form.value(rollout.u, rollout.stages)[0]
        return value if math.isfinite(value) else -math.inf

    def result(self) -> Climbed:
        path = self._path.solving(self._form, self._path.u if self.now is None else self.now.u)
        return Climbed(
            path, np.full(self._level.shape[0], self.size**2), self.earned(), self.now.stages if self.now else None
        )

    def _taken(self, now: Rollout) -> float | None:
        """The share of the next step that gains, which is taken; 0 if none does, and None if it is not even uphill."""
        form, s, boldness = self._form, self._level.states, self._boldness
        found = self._problem.direction(now.u, now.stages, self._weight * self._level.problem.scales.rate, boldness)
        if found is None:
            return None
        step, blocks = found
        change = form.all_stages(now.u) + form.jacobian.stages(step) - now.stages
        self.size, size = self._problem.size_of(change) * max(self._weight, 1), form.value(now.u, now.stages)[1]
        gain = Gain(form, now, step)
        if not gain.slope(form.jacobian.slices.node_blocks(), change) >= -MONOTONE.rounding * size:
            return None
        share, gains = self._share, boldness * self._gains(now.stages, blocks)
        change[..., s:] *= boldness
        while share >= MONOTONE.least_share:
            stages = np.array([*map(self._stepped, form.interval_levels, now.stages, share * change)])
            new = self._rolled_out(now.u + share * step, Policy(stages, gains))
            if new and (gained := gain.of(new)) >= -MONOTONE.rounding * size:
                self.now, self._idle = new, (self._idle + 1) * (gained < MONOTONE.negligible * size)
                return share
            share /= 2 if share > MONOTONE.short else 4
        return 0.0

    def _stepped(self, level: SemiDiscreteSystem, stage: Array, change: Array) -> Array:
        """Newton's model takes a control at its bound to stay there. So a tax that would release one goes only a little
        beyond where it does, and the next step, which knows, decides how far. No unknown changes by more than its
        size, so that what runs away late in time does not hold back the whole step."""
        s, is_held = level.states, level.reaction.optimality(stage)[1]
        change = change / np.maximum((abs(change) / (STEP_ALLOWANCE + abs(stage))).max(1, keepdims=True), 1)

        def at(shares: Array) -> tuple[Array, Array]:
            taxes = feedback.moved(stage[:, s:], shares[:, None] * change[:, s:], self._is_signed)[0]
            moved = np.c_[stage[:, :s] + change[:, :s], taxes]
            return moved, level.reaction.outcome(moved)[:, :-1] * is_held

        low, high = np.zeros(len(stage)), np.ones(len(stage))
        (whole, released), held = at(high), at(low)[1]
        if not total(level.comm, np.sum(released != held)):
            return whole
        for _ in range(MONOTONE.bisections):
            middle = (low + high) / 2
            is_beyond = (abs(at(middle)[1] - held) > MONOTONE.release * abs(released - held)).any(1)
            low, high = np.where(is_beyond, low, middle), np.where(is_beyond, middle, high)
        return at(high)[0]

    def _rolled_out(self, u: Array, policy: Policy) -> Rollout | None:
        if (found := self._marcher.follow(policy)) is None:
            return None
        return Rollout(np.concatenate([found[0], u[..., self._level.states :]], -1), found[1])

    def _gains(self, stages: Array, blocks: Array, strength: float = 1) -> Array:
        form, level, slopes = self._form, self._level, self._form.jacobian.slopes
        jumps = np.zeros(stages[..., : level.states].shape) if slopes is None else slopes.gains_with_means
        jumps[-1] -= np.minimum(form.terminal.local_gain, 0)
        lengths = 1 / form.time_mesh.inverse_lengths
        return feedback.gains(level, stages, blocks, lengths, jumps, self._is_signed, strength * level.slow_rate)
