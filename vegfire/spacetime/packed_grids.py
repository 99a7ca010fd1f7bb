"""A level's grids down to the longest diffusion length, laid out for waveform_multigrid.c."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from vegfire.arrays import TINY, Array, Index, rounded
from vegfire.discrete.level import SemiDiscreteSystem
from vegfire.linear.matrices import merged, product, row_of_each_entry
from vegfire.linear.stiffness import Stiffness
from vegfire.spacetime.coarsening import Coarsening, Grid, averaged, coarsened
from vegfire.structs import Struct, structs_of

KERNEL = str(Path(__file__).with_name("waveform_multigrid.c"))

#: Each grid's spacing over that of the one above.
COARSENING = 2
#: Below a grid with no more nodes than this there is only the mean.
FEW_NODES = {1: 4, 2: 30}
#: A grid that is too wide for an unknown's fronts would find false resonances. So there the unknown decays at up to
#: this multiple of the reaction's rate.
DECAY = 0.05
#: Half of that is reached at a spacing of this many fronts.
UNRESOLVED = 2
#: The numbers in the longest vector of any processor, unless a node has more unknowns.
MOST_LANES = 16
#: An entry under this share of its row is lost in single precision.
NEGLIGIBLE = 1e-8


class PackedGrids:
    """The kernel's `grids`, with the number of lines that each needs `rooms` for. A node's unknowns are padded to
    `width`, and no exchange has more than `most_sent` nodes. Collective."""

    def __init__(self, level: SemiDiscreteSystem) -> None:
        m, rate, (low, mean, high) = level.shape[1], level.problem.scales.rate, level.diffusion.extremes
        self.width = max(2, 1 << (m - 1).bit_length())
        self.is_wide = bool((low < high).any() or level.structure.dimension or not low[0])
        self._spare = max(MOST_LANES, self.width)
        fronts = np.sqrt(np.resize(mean, m) / rate)
        grids, steps, spacings = _sequence(level, fronts.max() * max(level.problem.scales.drift, 1))
        factor = self._padded(np.ones(m) if self.is_wide else np.resize(low / low[0], m))
        self.grids, self.rooms, self.most_sent = list[Struct](), list[int](), 0
        found = list(_matrices(grids, steps, m if self.is_wide else 1))
        for k, (grid, (ghosts, matrices)) in enumerate(zip(grids, found, strict=True)):
            ratios = (spacings[k] / (UNRESOLVED * fronts + NEGLIGIBLE * spacings[k])) ** 4
            diagonal = grid.stiffness.smoothing_diagonal + DECAY * rate * (k > 0) * ratios / (1 + ratios)
            fields: dict[str, Any] = {"factor": factor}
            fields["diagonal"] = self._padded(np.r_[diagonal, np.ones((self._spare, m))])
            coarser = found[min(k + 1, len(steps))][0]
            for name, rows in matrices.items():
                is_wide = self.is_wide and name in ("coupling", "restricted")
                fields[name] = self._matrix(rows, coarser if name == "prolongation" else ghosts, is_wide)
            self.grids.append(structs_of(KERNEL)["grid"](**fields, **ghosts.exchange()))
            self.rooms.append(-(-(len(grid.weights) + len(ghosts.numbers)) // self._spare) * self._spare)
            self.most_sent = max(self.most_sent, len(ghosts.shared))

    @classmethod
    def of(cls, level: SemiDiscreteSystem) -> PackedGrids:
        return level.stiffness.cache.built(cls, lambda: cls(level))

    def _padded(self, values: Array) -> np.ndarray:
        padded = np.zeros((*values.shape[:-1], self.width), np.float32)
        padded[..., : values.shape[-1]] = values
        return padded

    def _matrix(self, rows: _Rows, ghosts: _Ghosts, is_wide: bool) -> Struct:
        """Empty rows follow, for the spare lanes of the last group."""
        return structs_of(KERNEL)["matrix"](
            rows=len(rows.starts) - 1,
            starts=np.pad(rows.starts, (0, self._spare), "edge").astype(np.int32),
            columns=ghosts.local(rows.columns).astype(np.int32),
            values=self._padded(rows.values) if is_wide else rows.values.astype(np.float32),
        )


class _Rows:
    """Matrices that act on the grid `source`, on one pattern and without what is only rounding. Each row is in the
    stored order, so that it is summed alike on any number of ranks. Collective."""

    def __init__(self, matrices: list[sp.csr_array], source: Grid) -> None:
        starts, columns, values = merged(matrices)
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        sums = np.stack([np.bincount(rows, abs(x), len(starts)) for x in values.T], -1)
        values = np.where(abs(values) > NEGLIGIBLE * sums[rows], values, 0)
        kept = np.flatnonzero(values.any(1))
        kept = kept[np.lexsort((source.distribution.stored(columns[kept]), rows[kept]))]
        self.starts, self.columns = np.searchsorted(rows[kept], np.arange(len(starts))), columns[kept]
        self.values = values[kept]


class _Ghosts:
    """The other ranks' nodes of a grid that these matrices reach, by their distributed `numbers`. Collective."""

    def __init__(self, grid: Grid, reaching: list[_Rows]) -> None:
        self._comm, starts = grid.distribution.comm, grid.distribution.starts
        self._first, self._last = starts[self._comm.rank : self._comm.rank + 2].tolist()
        columns = np.concatenate([x.columns for x in reaching])
        self.numbers = np.unique(columns[(columns < self._first) | (columns >= self._last)])
        wanted = np.split(self.numbers, np.searchsorted(self.numbers, starts[1:-1]))
        shared = self._comm.alltoall(wanted)
        self.shared = np.concatenate(shared) - self._first
        counts = np.c_[np.arange(self._comm.size), list(map(len, shared)), list(map(len, wanted))]
        self._neighbours = counts[counts[:, 1:].any(1)]

    @property
    def with_own(self) -> Index:
        """The distributed numbers of the nodes in the kernel's order."""
        return np.r_[np.arange(self._first, self._last), self.numbers]

    def local(self, columns: Index) -> Index:
        is_own = (columns >= self._first) & (columns < self._last)
        return np.where(is_own, columns, self._last + np.searchsorted(self.numbers, columns)) - self._first

    def exchange(self) -> dict[str, Any]:
        """The fields of a grid that describe it."""
        lists = {"neighbours": self._neighbours.astype(np.int32), "shared": self.shared.astype(np.int32)}
        sizes = {"own": self._last - self._first, "neighbour_count": len(self._neighbours)}
        return lists | sizes | {"comm": self._comm.py2f()}


def _matrices(grids: list[Grid], steps: list[Coarsening], count: int) -> Iterator[tuple[_Ghosts, dict[str, _Rows]]]:
    """For each grid, with the stiffness of the first so many unknowns. The last has no transfers."""
    from_above: list[_Rows] = []
    for grid, step in zip(grids, [*steps, None], strict=True):
        comm, stiffness = grid.distribution.comm, grid.stiffness
        first = int(grid.distribution.starts[comm.rank])
        pairs = zip(stiffness.smoothing_diagonal.T, stiffness.matrices[:count], strict=False)
        coupling = [sp.csr_array(sp.diags_array(d, offsets=first, shape=x.shape) - x) for d, x in pairs]
        restriction = step.restrict.matrices[0] if step else sp.csr_array((0, coupling[0].shape[1]))
        restricted = [product(restriction, x, comm) for x in coupling] if step else [restriction]
        named = {"coupling": coupling, "restriction": [restriction], "restricted": restricted}
        matrices = {name: _Rows(x, grid) for name, x in named.items()}
        ghosts = _Ghosts(grid, [*matrices.values(), *from_above])
        if step:
            nodes = ghosts.with_own
            picking = sp.csr_array(
                (np.ones(len(nodes)), nodes, np.arange(len(nodes) + 1)), (len(nodes), grid.nodes.count)
            )
            from_above = [_Rows([product(picking, step.prolong.matrices[0], comm)], step.grid)]
        yield ghosts, matrices | {"prolongation": from_above[0] if step else matrices["restriction"]}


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
