"""The preconditioner on the search mesh: multigrid in time, smoothed by sweeps over the intervals.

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
        """Symmetric block Gauss-Seidel, from both ends to the middle and back, so that two ranks work at any time.

        More pieces would keep more ranks busy, but cost up to 15% more iterations on one. And the order must not depend
        on the ranks, or a continuation's steps would.
        """
        grid, z = self.operator.grid, np.zeros(r.shape)
        middle, beyond = (len(grid) + 1) // 2, np.zeros((2, *r.shape[1:]))
        early, late = range(middle), range(middle, len(grid))
        with _SWEEP:
            self._pass(early, beyond[0], r, z)
            self._pass(late[::-1], beyond[1], r, z)
            if late:
                grid.neighbours(z, *beyond)
                at = min(max(middle - grid.first, 0), grid.count)
                before, after = np.array([beyond[0], *z, beyond[1]][at : at + 2])
                self._pass(early[::-1], after, None, z)
                self._pass(late, before, None, z)
        return z

    def _pass(self, way: range, handed: Array, r: Array | None, z: Array) -> None:
        """Adds the answer to r and to the preceding interval's unknowns, `handed` at first, along these intervals.

        With D an interval's matrix, its coupling to a neighbour is (1 - theta) / theta D - mass / (theta dt), so no
        product with the Jacobian is needed.
        """
        grid, weigh = self.operator.grid, self.operator.diffusion.weigh
        mine = [k for k in way if grid.first <= k < grid.last]
        source, sink = (grid.earlier, grid.later)[:: way.step]
        carried = (np.arange(z.shape[2]) < self.operator.states) == (way.step > 0)
        if mine and mine[0] != way[0]:
            assert source is not None
            grid.comm.Recv(handed := np.empty(z.shape[1:]), source, 3)
        for k in mine:
            theta, own, departure = grid.theta[k], k - grid.first, handed * carried
            pull = grid.rates[k] / theta * weigh(departure)
            z[own] += self.factors[own].solve(pull if r is None else pull + r[own]) - (1 - theta) / theta * departure
            handed = z[own]
        if mine and mine[-1] != way[-1]:
            assert sink is not None
            grid.comm.Send(handed, sink, 3)
