"""The preconditioner on the search level: multigrid in time, smoothed by sweeps over the intervals.

A sweep solves each interval's states and costates together. It handles whatever decays within a few intervals; the slow
modes, of which every spot adds some, are left to the time meshes with longer intervals.
"""

from __future__ import annotations

import numpy as np

from vegfire.arrays import Array, Index
from vegfire.linear.factorisation import factorise
from vegfire.linear.jacobians import Jacobians
from vegfire.spacetime.grading import Grading
from vegfire.spacetime.jacobian import AllAtOnceJacobian
from vegfire.spacetime.multipliers import costate_blocks, times_states
from vegfire.spacetime.time_mesh import Combination, TimeMesh, time_interpolation
from vegfire.stack import PETSc

_TAG = 3
_SWEEP = PETSc.Log.Event("TimeSweeps")


def artificial_decay(mesh: TimeMesh, grading: Grading) -> Array:
    """What each interval's rough inverse adds to the Jacobian."""
    return grading.reaction_rate / (1 + (grading.reaction_rate / mesh.inverse_lengths) ** 2)


def only_sweeps(grading: Grading) -> bool:
    """Whether longer intervals are of no use where a constraint binds at some nodes. Unless the scheme damps, the
    costates then ring from one interval to the next, which those cannot follow."""
    return not grading.is_damped


def kept_instants(mesh: TimeMesh) -> Index:
    """Those that the next coarser mesh has."""
    return np.unique(np.r_[np.arange(len(mesh), 0, -2), 0])


class TimeMultigrid:
    """An approximate inverse of `jacobian` as it is now, without its terminal condition.

    A sweep does not see how the control answers a disturbance. So on intervals that are short beside the reaction time
    it would let an unstable state grow unchecked. There the factors get an artificial decay at the reaction's rate,
    which the meshes with longer intervals make up for.
    """

    def __init__(self, jacobian: AllAtOnceJacobian, grading: Grading) -> None:
        mesh, slices = jacobian.time_mesh, jacobian.slices
        self.operator = AllAtOnceJacobian(slices.with_values(slices.values.copy()), mesh, jacobian.states)
        self.operator.slopes = slopes = jacobian.slopes and jacobian.slopes.without_means()

        def stiffened(weights: Array) -> Jacobians:
            if slopes is None:
                return slices
            copy = slices.with_values(slices.values.copy())
            copy.add_mass(costate_blocks(weights[:, None, None, None] * slopes.gains))
            return copy

        rates = (mesh.inverse_lengths + mesh.theta * artificial_decay(mesh, grading))[mesh.own]
        own = stiffened(mesh.inverse_lengths / mesh.theta**2)
        self.factors = [factorise(own, k, rates[k], mesh.theta[mesh.first + k], rough=True) for k in range(mesh.count)]
        self.coarse: TimeMultigrid | None = None
        if len(mesh) == 1 or (slopes and slopes.binds_locally and only_sweeps(grading)):
            return
        kept = kept_instants(mesh)
        lengths = np.diff(mesh.times[kept])
        parent = np.searchsorted(kept, np.arange(len(mesh)), "right") - 1
        average = (parent == np.arange(len(lengths))[:, None]) / (lengths[:, None] * mesh.inverse_lengths)
        coarse = TimeMesh(1 / lengths, grading.theta(lengths), mesh.comm)
        weights = time_interpolation(mesh.times[kept], mesh.times)
        self._average, self._prolong = (
            Combination(mesh, average),
            Combination(coarse, weights[1:, 1:], weights[:-1, :-1]),
        )
        averaged = slices.with_values(self._average(stiffened(mesh.inverse_lengths).values)[0])
        self.coarse = TimeMultigrid(AllAtOnceJacobian(averaged, coarse, jacobian.states), grading)

    def close(self) -> None:
        for factors in self.factors:
            factors.close()
        if self.coarse is not None:
            self.coarse.close()

    def solve(self, r: Array) -> Array:
        z = self._sweep(r)
        if self.operator.slopes is not None:
            self.operator.slopes.smoothed(z)
        if self.coarse is not None:
            left = self._average(r - self.operator.apply(z, np.empty(r.shape)))[0]
            z += np.where(np.arange(r.shape[2]) < self.operator.states, *self._prolong(self.coarse.solve(left)))
        return z

    def _sweep(self, r: Array) -> Array:
        """Symmetric block Gauss-Seidel, from both ends to the middle and back, so that two ranks work at any time.

        More pieces would keep more ranks busy, but cost up to 15% more iterations on one. And the order must not depend
        on the ranks, or a continuation's steps would.
        """
        mesh, z = self.operator.time_mesh, np.zeros(r.shape)
        middle, beyond = (len(mesh) + 1) // 2, np.zeros((2, *r.shape[1:]))
        early, late = range(middle), range(middle, len(mesh))
        with _SWEEP:
            self._pass(early, beyond[0], r, z)
            self._pass(late[::-1], beyond[1], r, z)
            if late:
                mesh.neighbours(z, *beyond)
                at = min(max(middle - mesh.first, 0), mesh.count)
                before, after = np.array([beyond[0], *z, beyond[1]][at : at + 2])
                self._pass(early[::-1], after, None, z)
                self._pass(late, before, None, z)
        return z

    def _pass(self, way: range, handed: Array, r: Array | None, z: Array) -> None:
        """Adds the answer to r and to the preceding interval's unknowns, `handed` at first, along these intervals.

        With D an interval's matrix, its coupling to a neighbour is (1 - theta) / theta D - mass / (theta dt), so no
        product with the Jacobian is needed.
        """
        mesh, mass = self.operator.time_mesh, self.operator.slices.mass
        mine = [k for k in way if mesh.first <= k < mesh.last]
        source, sink = (mesh.earlier, mesh.later)[:: way.step]
        carried = (np.arange(z.shape[2]) < self.operator.states) == (way.step > 0)
        if mine and mine[0] != way[0]:
            assert source is not None
            mesh.comm.Recv(handed := np.empty(z.shape[1:]), source, _TAG)
        for k in mine:
            theta, own, departure = mesh.theta[k], k - mesh.first, handed * carried
            kept = (1 - theta) / theta
            pull = mesh.inverse_lengths[k] / theta * (mass @ self._with_jump(k, kept, departure))
            step = self.factors[own].solve(pull if r is None else pull + r[own]) - kept * departure
            z[own] += self._with_jump(k, kept, step)
            handed = z[own]
        if mine and mine[-1] != way[-1]:
            assert sink is not None
            mesh.comm.Send(handed, sink, _TAG)

    def _with_jump(self, k: int, share: float, z: Array) -> Array:
        """With this share of the jump that its states cause at the end of the interval k added to its costates."""
        if (slopes := self.operator.slopes) is None:
            return z
        states, costates = np.hsplit(z, 2)
        return np.c_[states, costates + share * times_states(slopes.gains[k], states)]
