"""The preconditioner on the search mesh: multigrid in time, smoothed by a backward and a forward sweep.

A sweep solves each interval's states and costates together. It handles whatever decays within a few intervals; the slow
modes, of which every spot adds some, are left to the grids with longer intervals.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from vegfire.discrete.nodes import Array
from vegfire.linear.factor import Factor
from vegfire.linear.grid import Combination, TimeGrid, hats
from vegfire.linear.operator import Operator
from vegfire.stack import PETSc

_SWEEP = PETSc.Log.Event("TimeSweeps")


class TimeMultigrid:
    """An approximate inverse of `operator` as it is now; `damping` gives theta for the coarser intervals.

    On intervals that are short beside the model's `pace`, a sweep would let an unstable state grow unchecked, since it
    does not see the control's answer. There it is braked at that rate, and the longer intervals make up for it.
    """

    def __init__(self, operator: Operator, damping: Callable[[Array], Array], pace: float) -> None:
        grid, states = operator.grid, operator.states
        self.operator = Operator(operator.diffusion, grid, operator.blocks.copy(), states)
        self.factors = [
            Factor(
                operator.diffusion,
                blocks - pace / (1 + (pace / rate) ** 2) * np.eye(blocks.shape[-1]),
                rate,
                theta,
                rough=True,
            )
            for blocks, rate, theta in zip(operator.blocks, grid.rates[grid.own], grid.theta[grid.own], strict=True)
        ]
        self.coarse: TimeMultigrid | None = None
        if len(grid) == 1:
            return
        kept = np.unique(np.r_[np.arange(len(grid), 0, -2), 0])
        lengths = np.diff(grid.times[kept])
        parent = np.searchsorted(kept, np.arange(len(grid)), "right") - 1
        average = (parent == np.arange(len(lengths))[:, None]) / (lengths[:, None] * grid.rates)
        coarse, spread = TimeGrid(1 / lengths, damping(lengths), grid.comm), hats(grid.times[kept], grid.times)
        self._average, self._spread = Combination(grid, average), Combination(coarse, spread[1:, 1:], spread[:-1, :-1])
        blocks = self._average(operator.blocks)[0]
        self.coarse = TimeMultigrid(Operator(operator.diffusion, coarse, blocks, states), damping, pace)

    def solve(self, r: Array) -> Array:
        z = self._sweep(r)
        if self.coarse is not None:
            left = self._average(r - self.operator.apply(z, np.empty(r.shape)))[0]
            z += np.where(np.arange(r.shape[2]) < self.operator.states, *self._spread(self.coarse.solve(left)))
        return z

    def _sweep(self, r: Array) -> Array:
        """Symmetric block Gauss-Seidel within each slab, all slabs at once. Neighbouring slabs set out towards each
        other, and trade their last intervals before they turn back.

        With D an interval's matrix, its coupling to a neighbour is (1 - theta) / theta D - mass / (theta dt), so no
        product with the Jacobian is needed.
        """
        grid, weigh = self.operator.grid, self.operator.diffusion.weigh
        theta = grid.theta[grid.own]
        pull, lag = grid.rates[grid.own] / theta, (1 - theta) / theta
        onward = grid.later is not None and grid.comm.rank % 2 == 0
        way = 1 if onward else -1
        # The unknowns that an interval hands to the next on the way out; the others travel on the way back.
        outbound = (np.arange(r.shape[2]) < self.operator.states) == onward
        order, z, handed = range(grid.count)[::way], np.empty(r.shape), np.zeros(r.shape[1:])
        with _SWEEP:
            for k in order:
                z[k] = self.factors[k].solve(r[k] + pull[k] * weigh(handed)) - lag[k] * handed
                handed = z[k] * outbound
            grid.neighbours(z, *(beyond := np.zeros((2, *r.shape[1:]))))
            behind, ahead = beyond[::way]
            for k in reversed(order):
                handed = ahead * ~outbound
                if k == order[0]:
                    handed += behind * outbound
                if handed.any():
                    z[k] += self.factors[k].solve(pull[k] * weigh(handed)) - lag[k] * handed
                ahead = z[k]
        return z
