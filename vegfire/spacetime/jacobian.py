"""The Jacobian of the all-at-once form, applied without assembling it."""

from __future__ import annotations

import numpy as np

from vegfire import compiled
from vegfire.arrays import Array, Index
from vegfire.linear.jacobians import Jacobians, NodalJacobians
from vegfire.linear.stiffness import Mass
from vegfire.spacetime.multipliers import Augmentation, Slopes
from vegfire.spacetime.terminal import TerminalCondition
from vegfire.spacetime.time_mesh import TimeMesh
from vegfire.stack import PETSc

_APPLY = PETSc.Log.Event("SpaceTimeApply")


class ThetaScheme:
    """The kernels of jacobian.c on one slab z, given the slices `earlier` and `later` on either side of it."""

    def __init__(self, time_mesh: TimeMesh, unknowns: int, states: int) -> None:
        self._call, self._theta = compiled.kernels_of(__file__, M=unknowns, S=states), time_mesh.theta[time_mesh.own]
        #: The inverse lengths and the thetas of this slab's intervals, as kernels take them.
        self.coefficients = compiled.bound(time_mesh.inverse_lengths[time_mesh.own], self._theta)

    def stages(self, z: Array, earlier: Array, later: Array, first: int = 0, last: int | None = None) -> Array:
        """Of the slab's intervals from `first` up to `last`."""
        part = z[first:last]
        before, after = (
            z[first - 1] if first else earlier,
            z[first + len(part)] if first + len(part) < len(z) else later,
        )
        self._call("stages", *part.shape[:2], self._theta[first:last], part, before, after, out := np.empty(part.shape))
        return out

    def add_differences(self, mass: Mass, z: Array, earlier: Array, later: Array, out: Array) -> None:
        """Adds  mass (z - departure) / dt  to `out`."""
        sums = out if mass.lumped else np.zeros(out.shape)
        self._call("scheme", *z.shape[:2], *self.coefficients, z, earlier, later, None, None, None, None, sums)
        if not mass.lumped:
            out += mass @ sums

    def fused_product(self, slices: NodalJacobians, z: Array, earlier: Array, later: Array, out: Array) -> None:
        """The differences plus the Jacobians times the stages, in one pass over memory. The mass must be lumped."""

        def stages_at(nodes: Index) -> Array:
            return self.stages(np.take(z, nodes, 1), earlier[nodes], later[nodes])

        matrices = slices.values, *slices.stiffness.local.arrays
        with slices.stiffness.adding_remote(stages_at, out):
            self._call("scheme", *z.shape[:2], *self.coefficients, z, earlier, later, *matrices, out)


class AllAtOnceJacobian:
    """z -> mass (z - departure) / dt + slices stage,  where `slices` has dF/du on each of this slab's intervals.

    The states at the start do not change, and without a `terminal` condition neither do the costates at the end.
    """

    def __init__(
        self, slices: Jacobians, time_mesh: TimeMesh, states: int, terminal: TerminalCondition | None = None
    ) -> None:
        self.slices, self.time_mesh, self.states, self.terminal = slices, time_mesh, states, terminal
        self.shape, self.scheme = slices.shape, ThetaScheme(time_mesh, slices.shape[2], states)
        self._ends = np.zeros((2, *self.shape[1:]))
        #: Those of the multipliers, if a constraint binds.
        self.slopes: Slopes | None = None

    def apply(self, z: Array, out: Array) -> Array:
        if not self.time_mesh.count:
            return out
        with _APPLY:
            slices, (earlier, later) = self.slices, self._neighbours(z)
            if isinstance(slices, NodalJacobians) and slices.mass.lumped:
                self.scheme.fused_product(slices, z, earlier, later, out)
            else:
                slices.apply(self.scheme.stages(z, earlier, later), out)
                self.scheme.add_differences(slices.mass, z, earlier, later, out)
            if self.slopes is not None:
                self.add_pushes(self.slopes.augmentation, self.slopes.answer(z), out)
        return out

    def stages(self, z: Array) -> Array:
        """The change of the stages for the change z of the unknowns."""
        stages = self.scheme.stages(z, *self._neighbours(z))
        if self.slopes is not None:
            stages[..., self.states :] += self.slopes.augmentation.stage_offsets(self.slopes.answer(z))
        return stages

    def add_pushes(self, augmentation: Augmentation, change: Array, out: Array) -> None:
        """Adds what this change of the multipliers' pushes changes in the equations."""
        offsets = np.zeros(self.shape)
        offsets[..., self.states :] = augmentation.stage_offsets(change)
        out += self.slices.apply(offsets, np.empty(self.shape))
        augmentation.add_sources(change, out)

    def _neighbours(self, z: Array) -> Array:
        self.time_mesh.neighbours(z, *self._ends)
        if self.terminal is not None and self.time_mesh.has_end:
            self._ends[1, :, self.states :] = self.terminal.derivative(z[-1])
        return self._ends
