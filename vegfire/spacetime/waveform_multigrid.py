"""The preconditioner of large land: multigrid in space on all intervals at once, down to the longest diffusion length.

Its smoother solves each node's problem over the whole horizon, so a cycle takes a few messages however many intervals
there are. Its cost and memory are proportional to the area, and every grid is divided among the ranks. On small land it
takes well under a millisecond, which is why all of it is one call to C and not a PCMG.
"""

from __future__ import annotations

import ctypes
from collections.abc import Iterator

import numpy as np

from vegfire import compiled
from vegfire.arrays import Array
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.spacetime.packed_grids import KERNEL, MOST_LANES, PackedGrids
from vegfire.spacetime.time_mesh import TimeMesh
from vegfire.stack import PETSc
from vegfire.structs import structs_of

#: A cycle on the finest grid: the weights of Jacobi steps, and 0 for a correction from the coarser grids. A step of the
#: weight 1 precedes each correction, and ends the cycle. A pattern's slow modes join what spreads slowly, which the
#: smoother finds, with what spreads fast, which the corrections find. So for a path the two take turns.
PATH_STEPS = (1, 0, 1, 0, 1, 0, 1)
ONE_INTERVAL_STEPS = (1, 0, 1)
#: At no node may the reaction grow faster than this share of the rest of the smoother's diagonal. Nearer to 1, a Jacobi
#: step would magnify an error without limit.
MOST_GROWTH = 0.3
#: The bytes to which arrays are aligned, so that no vector lies across two of the cache's lines.
ALIGNMENT = 64

_CYCLE, _PREPARE = PETSc.Log.Event("WaveformCycle"), PETSc.Log.Event("WaveformPrepare")


class WaveformMultigrid:
    """For Jacobians on this level and time mesh, of which this rank has all intervals. Call `update` first."""

    def __init__(self, level: SemiDiscreteSystem, mesh: TimeMesh) -> None:
        assert mesh.comm.size == 1
        grids, m, s, count = PackedGrids.of(level), level.shape[1], level.states, len(mesh)
        structs, factors, group = structs_of(KERNEL), count * (m * m + (m - s) * s), max(MOST_LANES, grids.width)
        piece = group if count > 1 else grids.width
        line, blocks = (-(-x // piece) * piece for x in (count * grids.width, factors))
        sizes = {"b": line, "x": line, "last": line, "factors": blocks}
        scratch = max(max(grids.most_sent, group) * max(line, blocks), 3 * group * line)
        arrays = _zeros([*(room * x for room in grids.rooms for x in sizes.values()), scratch])
        storage = [structs["storage"](on=x, **{name: next(arrays) for name in sizes}) for x in grids.grids]
        self._rate = mesh.inverse_lengths.astype(np.float32)
        cycle = structs["cycle"](
            grids=storage,
            grid_count=len(storage),
            intervals=count,
            rate=self._rate,
            theta=mesh.theta.astype(np.float32),
            scratch=next(arrays),
        )
        steps = np.array(PATH_STEPS if count > 1 else ONE_INTERVAL_STEPS, np.float32)
        self._cycle, self._steps = ctypes.byref(cycle), compiled.bound(steps, len(steps))
        flags = {"WIDE": int(grids.is_wide), "ONE_INTERVAL": int(count == 1), "MOST_GROWTH": f"{MOST_GROWTH}f"}
        self._call = compiled.kernels_of(KERNEL, M=m, S=s, WIDTH=grids.width, **flags)

    def for_step(self, rate: float) -> None:
        """On a mesh of one interval: gives that this inverse length."""
        self._rate[0] = rate

    def update(self, node_blocks: Array, damping: np.ndarray | None = None, gains: Array | None = None) -> None:
        """For the Jacobian with this linearised reaction, plus a `damping` (intervals, nodes) in single precision, and
        with the `gains` of the constraints that bind."""
        with _PREPARE:
            self._call("prepare", self._cycle, node_blocks, damping, None if gains is None else gains.copy("C"))

    def solve(self, r: Array, z: Array) -> None:
        with _CYCLE:
            self._call("solve", self._cycle, *self._steps, r, z)


def _zeros(counts: list[int]) -> Iterator[np.ndarray]:
    """Parts of one array, since NumPy asks for huge pages only for a large one."""
    ends = np.cumsum([-(-x // ALIGNMENT) * ALIGNMENT for x in counts])
    whole = np.zeros(ends[-1] + ALIGNMENT, np.float32)
    return iter(np.split(whole[-whole.ctypes.data % ALIGNMENT // whole.itemsize :], ends[:-1]))
