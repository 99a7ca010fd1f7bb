"""What one simulated policy gains over another, measured so that the all-at-once form's solution is its maximum.

The time scheme's own J is stationary only near that solution, so an ascent of it would stall short of it. Here the
integral of d/dt (discount factor times costates times the change of the states) is added. In exact time that is the
salvage value's tangent whatever the costates; with those of Newton's step it cancels the scheme's error to first order.
"""

from __future__ import annotations

import math

import numpy as np

from vegfire.arrays import Array
from vegfire.ascent.rollout import Rollout
from vegfire.parallel import total
from vegfire.spacetime.form import AllAtOnceForm


class Gain:
    """In the augmented J, over the rollout `old`, at which the form was linearised for Newton's `step`. Collective."""

    def __init__(self, form: AllAtOnceForm, old: Rollout, step: Array) -> None:
        level, mesh, slopes, s = form.level, form.time_mesh, form.jacobian.slopes, form.level.states
        self._form, self._old, self._step, self._units = form, old, step, level.scale[:s] * level.scale[s:]
        self._weights, self._last_weight = mesh.discounted(level.rho), math.exp(-level.rho * mesh.times[-1])
        self._costates = (form.all_stages(old.u) + form.jacobian.stages(step))[..., s:]
        self._end = form.terminal.costates(old.u[-1]), form.terminal.derivative(step[-1])
        drifts = np.zeros(step.shape)
        rises = np.diff([*(old.u + step)[..., s:], np.add(*self._end)], axis=0) * mesh.inverse_lengths[:, None, None]
        drifts[..., s:] = level.rho * self._costates - rises
        drifts = level.mass @ drifts
        if form.augmentation:
            self._pushes = form.augmentation.pushes(old.u) + (slopes.answer(step) if slopes else 0)
            form.augmentation.add_sources(self._pushes, drifts)
        self._drifts, self._profits = drifts[..., s:], self._smoothed_profits(old)

    def slope(self, blocks: Array, change: Array) -> float:
        """Along the step, which changes the stages by so much where the reaction has these blocks. It is minus the
        curvature of Newton's model, and so positive if that is concave."""
        level, slopes, s = self._form.level, self._form.jacobian.slopes, self._form.level.states
        states, taxes = change[..., :s], change[..., s:]
        bends = states * np.einsum("knij,knj->kni", blocks[..., s:, :s], states)
        bends -= taxes * np.einsum("knij,knj->kni", blocks[..., :s, s:], taxes)
        bends = np.tensordot(self._weights, bends, 1) + self._last_weight * self._end[1] * self._step[-1, :, :s]
        curvature = float(level.space.mean(bends) @ self._units)
        if slopes is not None:
            curvature += slopes.augmentation.work(slopes.answer(self._step), self._step)
        return -curvature

    def of(self, new: Rollout) -> float:
        form, level, old, s = self._form, self._form.level, self._old, self._form.level.states
        change = new.u - old.u
        speeds = level.mass @ (np.diff(change, axis=0, prepend=0) * form.time_mesh.inverse_lengths[:, None, None])
        densities = (self._costates * speeds[..., :s] - self._drifts * (new.stages - old.stages)[..., :s]) @ self._units
        rates = self._smoothed_profits(new) - self._profits + total(level.comm, densities @ level.space.weights)
        beyond = (form.terminal.costates(new.u[-1]) - self._end[0]) / 2 - self._end[1]
        gain = self._weights @ rates + self._last_weight * level.space.mean(beyond * change[-1, :, :s]) @ self._units
        if augmentation := form.augmentation:
            before, after = augmentation.values(old.u), augmentation.values(new.u)
            penalty = (after - before) * (after + before) / (2 * augmentation.multipliers.stiffness)
            gain -= augmentation.worth(penalty) + augmentation.work(self._pushes, change)
        return float(gain)

    def _smoothed_profits(self, rollout: Rollout) -> Array:
        level, views = self._form.level, self._form.interval_levels
        profits = level.profits(rollout.stages, views) + self._form.continued_profits(rollout.stages)
        if level.is_soft:
            costs = [x.softening.smoothing(u) for x, u in zip(views, rollout.stages, strict=True)]
            profits -= level.space.mean(np.transpose(costs))
        return profits
