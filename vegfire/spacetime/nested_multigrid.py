"""The preconditioner of large land: multigrid in time, with a V-cycle in space where time_multigrid.py has a sparse LU.

Its cost and memory are proportional to the area, and every grid is divided among the ranks. A V-cycle takes well under
a millisecond and there are four for each interval, which is why all of it is one call to C and not a PCMG.
"""

from __future__ import annotations

import numpy as np

from vegfire import compiled
from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.discrete.strategy import has_strong_drift
from vegfire.spacetime.grading import Grading
from vegfire.spacetime.multipliers import costate_blocks
from vegfire.spacetime.packed_grids import PackedGrids
from vegfire.spacetime.time_mesh import TimeMesh
from vegfire.spacetime.time_multigrid import artificial_decay, kept_instants, only_sweeps
from vegfire.stack import PETSc

#: A cycle on the finest grid, for a short interval and for a long one: the weights of Jacobi steps, and 0 for a
#: correction from the coarser grids. The weights make a polynomial that is small on most of the spectrum.
STEPS = (1, 0, 1), (1, 2, 0, 0.7, 1.4)
#: A strong drift makes the spectrum complex, and there that polynomial is large.
DRIFT_STEPS = (1, 0, 1), (1, 1, 0, 1, 1)
#: A constraint that binds magnifies what a cycle leaves in the states, so there it is made twice.
BINDING_STEPS = ((1, 1, 0, 1, 1, 0, 1, 1, 1),) * 2
#: An interval is long beyond this many reaction times.
LONG = 4
#: At no node may the reaction grow faster than this share of the rest of the smoother's diagonal. Nearer to 1, a Jacobi
#: step would magnify an error without limit.
MOST_GROWTH = 0.3

_CYCLE, _PREPARE = PETSc.Log.Event("NestedCycle"), PETSc.Log.Event("NestedPrepare")


class NestedMultigrid:
    """For Jacobians on this level and time mesh, of which this rank has all intervals. Call `update` first."""

    def __init__(self, level: SemiDiscreteSystem, mesh: TimeMesh, grading: Grading) -> None:
        assert mesh.comm.size == 1
        grids, (n, m) = PackedGrids.of(level), level.shape
        intervals, firsts = _intervals(mesh, grading)
        blocks = np.empty((2, len(intervals), grids.size, m, grids.width), np.float32)
        vectors = np.zeros((2, len(intervals) + 1, n, grids.width), np.float32)
        self._steps = steps = np.empty(np.shape(BINDING_STEPS), np.float32)
        self._usual_steps, self._grading = DRIFT_STEPS if has_strong_drift(level.problem) else STEPS, grading
        self._fields = [grids.table, len(grids.table), grids.size, n, intervals, firsts, len(firsts) - 1]
        self._fields += [*blocks, *vectors, steps, steps.shape[1], 0, 0]
        self._hierarchy = np.array([x.ctypes.data if isinstance(x, np.ndarray) else x for x in self._fields], np.int64)
        macros = {
            "M": m,
            "S": level.states,
            "WIDTH": grids.width,
            "WIDE": int(grids.is_wide),
            "MOST_GROWTH": f"{MOST_GROWTH}f",
        }
        self._intervals = intervals
        self._grids, self._call = grids, compiled.kernels_of(__file__, **macros)

    def for_step(self, rate: float) -> None:
        """On a mesh of one interval: gives that this inverse length, and no artificial decay."""
        self._intervals[0, [0, 2]] = rate, 0

    def update(self, node_blocks: Array, damping: np.ndarray | None = None, gains: Array | None = None) -> None:
        """For the Jacobian with this linearised reaction, plus a `damping` (intervals, nodes) in single precision, and
        with the `gains` of the constraints that bind."""
        self._gains = (
            None if gains is None else self._grids.padded(costate_blocks(gains).swapaxes(2, 3)[:, :, : gains.shape[2]])
        )
        self._hierarchy[-2:] = (0, 0) if self._gains is None else (only_sweeps(self._grading), self._gains.ctypes.data)
        for row, steps in zip(self._steps, self._usual_steps if gains is None else BINDING_STEPS, strict=True):
            row[: len(steps)], row[len(steps) :] = steps, -1
        with _PREPARE:
            self._call("prepare", self._hierarchy, node_blocks, damping)

    def solve(self, r: Array, z: Array) -> None:
        with _CYCLE:
            self._call("solve", self._hierarchy, r, z)


def _intervals(mesh: TimeMesh, grading: Grading) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's table of the intervals of all time meshes, and where each mesh begins in it."""
    tables, firsts = [], [0]
    while True:
        kept = kept_instants(mesh)
        parent, lengths = np.searchsorted(kept, np.arange(len(mesh)), "right") - 1, np.diff(mesh.times[kept])
        first, last = ((x - mesh.times[kept][parent]) / lengths[parent] for x in (mesh.times[:-1], mesh.times[1:]))
        firsts.append(firsts[-1] + len(mesh))
        own = mesh.inverse_lengths, mesh.theta, artificial_decay(mesh, grading)
        place = parent + firsts[-1] * (len(mesh) > 1), last - first, first, last
        tables.append(np.stack([*own, *place, LONG * mesh.inverse_lengths < grading.reaction_rate], -1))
        if len(mesh) == 1:
            return np.concatenate(tables).astype(np.float32), np.array(firsts, np.int64)
        mesh = TimeMesh(1 / lengths, grading.theta(lengths), mesh.comm)
