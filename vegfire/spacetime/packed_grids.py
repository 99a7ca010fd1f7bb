"""A level's grids down to the longest diffusion length, laid out for nested_multigrid.c."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import TINY, Array, Index, rounded
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.linear.matrices import merged, row_of_each_entry
from vegfire.linear.stiffness import Stiffness
from vegfire.spacetime.coarsening import Coarsening, Grid, averaged, coarsened

#: Each grid's spacing over that of the one above.
COARSENING = 2
#: Below a grid with no more nodes than this there is only the mean.
FEW_NODES = {1: 4, 2: 30}
#: A grid that is too wide for an unknown's fronts would find false resonances. So there the unknown decays at up to
#: this multiple of the reaction's rate.
DECAY = 0.5
#: Half of that is reached at a spacing of this many fronts.
UNRESOLVED = 2
#: The kernel adds up this many entries of a row at once.
ROW_PADDING = 3
#: An entry under this share of its row is lost in single precision.
NEGLIGIBLE = 1e-8


class PackedGrids:
    """`table` has a row for each grid, with the fields of the kernel's `grid`. A node's unknowns are padded to `width`,
    and this rank has `size` nodes on all grids together. Collective."""

    def __init__(self, level: SemiDiscreteSystem) -> None:
        m, rate, (low, mean, high) = level.shape[1], level.problem.scales.rate, level.diffusion.extremes
        self.width = max(2, 1 << (m - 1).bit_length())
        self.is_wide = bool((low < high).any() or level.structure.dimension or not low[0])
        self._comm, self._kept = level.comm, []  # type: ignore[var-annotated]
        fronts = np.sqrt(np.resize(mean, m) / rate)
        grids, steps, spacings = _sequence(level, fronts.max() * max(level.problem.scales.drift, 1))
        # Each grid's stiffness, restriction and prolongation, with the room that each needs in its operand.
        matrices = [[self._matrix(x.stiffness.matrices[: m if self.is_wide else 1], x, self.is_wide)] for x in grids]
        for k, step in enumerate(steps):
            matrices[k] += (
                self._matrix(step.restrict.matrices, grids[k]),
                self._matrix(step.prolong.matrices, step.grid),
            )
        factor, table, self.size = np.ones(m) if self.is_wide else np.resize(low / low[0], m), [], 0
        for k, grid in enumerate(grids):
            room = max(room for _, room in [*matrices[k][:2], *(matrices[k - 1][2:] if k else [])])
            ratios = (spacings[k] / (UNRESOLVED * fronts + NEGLIGIBLE * spacings[k])) ** 4
            constants = factor, grid.stiffness.smoothing_diagonal, DECAY * rate * (k > 0) * ratios / (1 + ratios)
            vectors = [*map(self.padded, constants), *np.zeros((3, room, self.width), np.float32)]
            entries = [entry for fields, _ in (3 * matrices[k])[:3] for entry in fields]  # the last has no transfers
            table.append([*entries, *map(self._address, vectors), self.size])
            self.size += len(grid.weights)
        self.table = np.array(table, np.int64)

    @classmethod
    def of(cls, level: SemiDiscreteSystem) -> PackedGrids:
        return level.stiffness.cache.built(cls, lambda: cls(level))

    def padded(self, values: Array) -> np.ndarray:
        padded = np.zeros((*values.shape[:-1], self.width), np.float32)
        padded[..., : values.shape[-1]] = values
        return padded

    def _address(self, array: np.ndarray) -> int:
        self._kept.append(array)
        return array.ctypes.data

    def _matrix(self, matrices: list[sp.csr_array], source: Grid, is_wide: bool = False) -> tuple[list[int], int]:
        """The fields of the kernel's `matrix`, and how many nodes an operand must have room for."""
        (starts, columns, values), comm, own = merged(matrices), self._comm, len(source.weights)
        starts, columns, values = _in_stored_order(starts, columns, values, source)
        local = columns - source.distribution.starts[comm.rank]
        foreign = (local < 0) | (local >= own)
        ghosts, places = np.unique(columns[foreign], return_inverse=True)
        local[foreign] = own + places
        lengths = np.diff(starts)
        new_starts = np.r_[0, np.cumsum(-(-lengths // ROW_PADDING) * ROW_PADDING)]
        at = np.arange(len(columns)) + np.repeat(new_starts[:-1] - starts[:-1], lengths)
        # A padding entry is zero, and repeats the column before it.
        new_columns = local[np.searchsorted(at, np.arange(new_starts[-1]), "right") - 1].astype(np.int32)
        new_values = np.zeros((new_starts[-1], self.width if is_wide else 1), np.float32)
        new_values[at, : values.shape[1]] = values
        fields = [len(lengths), *map(self._address, (new_starts.astype(np.int32), new_columns, new_values))]
        rim = np.r_[-1, np.searchsorted(starts, np.flatnonzero(foreign), "right") - 1, len(lengths)]
        widest = np.diff(rim).argmax()
        fields += rim[widest] + 1, rim[widest + 1], own
        first_nodes = source.distribution.starts
        wanted = np.split(ghosts, np.searchsorted(ghosts, first_nodes[1:-1]))
        shared = [x - first_nodes[comm.rank] for x in comm.alltoall(wanted)]
        counts = np.c_[np.arange(comm.size), list(map(len, shared)), list(map(len, wanted))]
        neighbours, sent = counts[counts[:, 1:].any(1)].astype(np.int32), np.concatenate(shared).astype(np.int32)
        buffers = map(self._address, (neighbours, sent, np.zeros((len(sent), self.width), np.float32)))
        return [*fields, len(neighbours), *buffers, comm.py2f()], own + len(ghosts)


def _in_stored_order(starts: Index, columns: Index, values: Array, source: Grid) -> tuple[Index, Index, Array]:
    """The same rows without what is only rounding, so that each is summed alike on any number of ranks."""
    rows, sizes = np.repeat(np.arange(len(starts) - 1), np.diff(starts)), abs(values).max(1, initial=0)
    kept = np.flatnonzero(sizes > NEGLIGIBLE * np.bincount(rows, sizes)[rows])
    kept = kept[np.lexsort((source.distribution.stored(columns[kept]), rows[kept]))]
    return np.searchsorted(rows[kept], np.arange(len(starts))), columns[kept], values[kept]


def _sequence(level: SemiDiscreteSystem, reach: float) -> tuple[list[Grid], list[Coarsening], list[float]]:
    """The grids until their spacing is `reach`, the steps between them, and their spacings."""
    grids, steps, spacings = [Grid.of(level)], [], [level.space.nodes.spacing if level.node_count > 1 else reach]
    while spacings[-1] < reach and (grid := grids[-1]).nodes.count > 1:
        spacing, is_few = COARSENING * spacings[-1], grid.nodes.count <= FEW_NODES[level.dimension]
        steps.append(averaged(grid) if is_few else coarsened(grid, grid.nodes.thinned(spacing)))
        grids.append(steps[-1].grid)
        spacings.append(level.space.domain.width if is_few else spacing)
    if level.problem.scales.drift > 1:
        grids[1:] = map(_upwinded, grids[1:])
    return grids, steps, spacings


def _upwinded(grid: Grid) -> Grid:
    """Galerkin's operator of a drift is centred, and on a coarse grid no smoother copes with that. So each row gets as
    much diffusion as its positive couplings call for: for a drift alone that gives the upwind scheme."""

    def upwinded(matrix: sp.csr_array) -> sp.csr_array:
        rows, first = row_of_each_entry(matrix), int(grid.distribution.starts[grid.distribution.comm.rank])
        sizes = np.where(matrix.indices == first + rows, 0, abs(matrix.data))
        positive, negative = (np.bincount(rows, sizes * (x * matrix.data > 0), matrix.shape[0]) for x in (1, -1))
        added = sp.csr_array(
            (rounded(np.minimum(positive / (negative + TINY), 1))[rows] * sizes, matrix.indices, matrix.indptr),
            matrix.shape,
        )
        return sp.csr_array(matrix - added + sp.diags_array(added.sum(1), offsets=first, shape=matrix.shape))

    return replace(grid, stiffness=Stiffness(list(map(upwinded, grid.stiffness.matrices)), grid.stiffness.mass))
