"""Estimating a run's memory before it starts. The constants are fitted to scripts/benchmark (docs/performance.md)."""

from __future__ import annotations

import math
from dataclasses import dataclass

from vegfire import machine
from vegfire.parallel import Comm
from vegfire.stack import MPI

#: The eigensolver holds about this many copies of the modes that it has found.
MODE_COPIES = 4
#: A steady solve takes this many bytes for each node, and for each of its unknowns; and this many factorisations.
NODE_BYTES, UNKNOWN_BYTES, STEADY_FACTORS = 1000, 250, 3
#: A path's solve holds this many arrays of the path's size, and this many copies of its node blocks.
PATH_VECTORS, BLOCK_COPIES = 18, 1.4
#: Waveform multigrid, its longer solves and the search's own paths take this many more arrays, and this many more
#: copies of the blocks, in place of any factors. Where constraints may bind, GMRES needs the third number more.
WAVEFORM_VECTORS, WAVEFORM_COPIES, CONSTRAINED_VECTORS = 7, 0.6, 25
#: The libraries that only a path's solve loads.
LOADED_LATER = 60e6
#: The blocks of an LU for each node: in one dimension, and in two for each doubling of the nodes.
FILL_1D, FILL_2D = 12, 6
#: The exact Psi holds this many dense matrices.
DENSE_MATRICES = 6
#: Firedrake's mesh, and its matrix, take this many bytes for each node and for each entry.
MESH_BYTES, ENTRY_BYTES = 3000, 24


def factor_bytes(nodes: float, dimension: int, block: int) -> float:
    """One sparse LU with `block` unknowns a node, in nested-dissection order."""
    return 8 * block**2 * nodes * (FILL_1D if dimension == 1 else FILL_2D * math.log2(max(nodes, 2)))


@dataclass(frozen=True)
class Demand:
    """The sizes that decide a run's memory.

    `nodes` is the study's mesh, which is split into `parts`; every rank holds the `base_nodes` of the search mesh, and
    on them `modes` eigenvectors. `intervals` is 0 for steady states alone. Where Firedrake assembles the Jacobian, each
    node has `couplings` blocks of it. On `large` land the search mesh is split too. There, and for a path that is
    `optimised` with no target, it is factorised for `modes` alone. Every time slab holds such a path whole.
    """

    nodes: float
    base_nodes: float
    dimension: int
    unknowns: int
    ranks: int
    parts: int
    intervals: int = 0
    modes: float = 0
    direct: bool = False
    couplings: float = 0
    large: bool = False
    optimised: bool = False
    constrained: bool = False

    @property
    def per_rank(self) -> float:
        """In bytes."""
        m, factor = self.unknowns, factor_bytes(self.base_nodes, self.dimension, self.unknowns)
        base_parts, by_waveform = self.parts if self.large else 1, self.large or self.optimised
        factor *= (not by_waveform or self.modes > 0) / base_parts
        assembler = MESH_BYTES + ENTRY_BYTES * m**2 * self.couplings if self.couplings else 0
        steady = self.nodes / self.parts * (NODE_BYTES + UNKNOWN_BYTES * m + assembler) + STEADY_FACTORS * factor
        arrays = PATH_VECTORS + (BLOCK_COPIES + self.couplings) * m
        arrays += by_waveform * (WAVEFORM_VECTORS + WAVEFORM_COPIES * m)
        arrays += CONSTRAINED_VECTORS * (self.constrained if self.optimised else self.large)
        vectors = 8 * m * self.nodes * self.intervals * arrays / (self.parts if self.optimised else self.ranks)
        factors = factor * math.ceil(2 * self.intervals / self.ranks)
        if self.direct and self.intervals:
            dense = 8 * (m * self.nodes) ** 2
            factors = DENSE_MATRICES * dense + factor_bytes(self.nodes, self.dimension, m * self.intervals) / (
                4 * self.ranks
            )
        modes = 8 * MODE_COPIES * self.base_nodes * self.modes / base_parts
        return machine.PYTHON_BYTES + LOADED_LATER * self.optimised + steady + max(vectors + factors, modes)


def fits(per_rank: float, comm: Comm) -> bool:
    return all(comm.allgather(per_rank <= allowance(comm)))


def allowance(comm: Comm) -> float:
    """The bytes that this rank may use if all on its machine use as many. Collective."""
    neighbours = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    return min(machine.shared_memory() / neighbours, machine.process_memory())
