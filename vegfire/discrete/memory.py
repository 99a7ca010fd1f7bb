"""Estimating a run's memory before it starts. The constants are fitted to scripts/benchmark (docs/performance.md)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from vegfire import machine
from vegfire.errors import InputError
from vegfire.ranks import Comm, everywhere
from vegfire.stack import MPI, PETSc

PYTHON = 280e6
#: The most that reading and checking a Gmsh mesh takes for each element.
BYTES_PER_ELEMENT = 600
#: The eigensolver holds about this many copies of the modes that it has found.
MODE_COPIES = 4


def factor_bytes(nodes: float, dimension: int, block: int) -> float:
    """One sparse LU with `block` unknowns a node, in nested-dissection order."""
    return 8 * block**2 * nodes * (12 if dimension == 1 else 6 * math.log2(max(nodes, 2)))


@dataclass(frozen=True)
class Demand:
    """The sizes that decide a run's memory.

    `nodes` is the study's mesh, which is split into `parts`; every rank holds the `base_nodes` of the search mesh, and
    on them `modes` eigenvectors. `intervals` is 0 for steady states alone.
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

    @property
    def per_rank(self) -> float:
        """In bytes."""
        m, factor = self.unknowns, factor_bytes(self.base_nodes, self.dimension, self.unknowns)
        steady = self.nodes / self.parts * (1000 + 250 * m) + 3 * factor
        vectors = 8 * m * self.nodes * self.intervals * (18 + 1.4 * m) / self.ranks
        factors = factor * math.ceil(2 * self.intervals / self.ranks)
        if self.direct and self.intervals:
            dense = 8 * (m * self.nodes) ** 2
            factors = 6 * dense + factor_bytes(self.nodes, self.dimension, m * self.intervals) / (4 * self.ranks)
        return PYTHON + steady + max(vectors + factors, 8 * MODE_COPIES * self.base_nodes * self.modes)


def fits(per_rank: float, comm: Comm) -> bool:
    return all(comm.allgather(per_rank <= allowance(comm)))


def allowance(comm: Comm) -> float:
    """The bytes that this rank may use if all on its machine use as many. Collective."""
    neighbours = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    return min(machine.shared_memory() / neighbours, machine.process_memory())


def require(demand: Demand, comm: Comm, smaller_land: str, coarser_mesh: str) -> None:
    """Refuses a run that does not fit. The last two arguments are the advice for those two causes. Collective."""
    allowed = allowance(comm)

    def advice() -> str:
        if replace(demand, direct=False).per_rank <= allowed:
            return "use solver.method = iterative"
        least = replace(demand, nodes=demand.base_nodes, direct=False, intervals=min(demand.intervals, 24))
        if least.per_rank > allowed:
            return smaller_land
        fewer = ", fewer time.intervals" * (replace(demand, intervals=min(demand.intervals, 16)).per_rank <= allowed)
        return f"{coarser_mesh}{fewer}, or more machines"

    def check() -> None:
        if demand.per_rank > allowed:
            raise InputError(
                f"{_rounded(demand.nodes)} nodes need about {_rounded(demand.per_rank / 1e9, 1)} GB of memory on each "
                f"rank, but each can have {allowed / 1e9:.1f} GB; {advice()}"
            )
        if demand.nodes * demand.unknowns * max(demand.intervals, 1) >= 2 ** (8 * PETSc.IntType().itemsize - 1):
            raise InputError(
                f"{_rounded(demand.nodes)} nodes give more unknowns than this PETSc's indices can count; "
                f"{coarser_mesh}, or a PETSc with 64-bit indices"
            )

    everywhere(comm, check)


def require_readable(label: str, elements: int) -> None:
    """Refuses a mesh file that one process cannot hold."""
    need, allowed = PYTHON + BYTES_PER_ELEMENT * elements, min(machine.shared_memory(), machine.process_memory())
    if need > allowed:
        raise InputError(
            f"{label}: its {elements:,} elements need about {need / 1e9:.1f} GB of memory to be read, but there are "
            f"{allowed / 1e9:.1f} GB; make a coarser mesh, which vegfire refines as far as the model needs"
        )


def _rounded(count: float, decimals: int = 0) -> str:
    return f"{count:,.{decimals}f}" if count < 1e12 else f"{count:.1e}"
