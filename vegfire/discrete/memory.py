"""Estimating a run's memory before it starts. The constants are fitted to scripts/benchmark (docs/performance.md)."""

import math
import os
from contextlib import suppress
from pathlib import Path

from vegfire.errors import InputError
from vegfire.ranks import Comm, Layout, everywhere
from vegfire.stack import MPI

PYTHON = 280e6


def factor_bytes(nodes: int, dimension: int, block: int) -> float:
    """One sparse LU with `block` unknowns a node, in nested-dissection order."""
    return 8 * block**2 * nodes * (12 if dimension == 1 else 6 * math.log2(max(nodes, 2)))


def estimate(
    *, nodes: int, base_nodes: int, dimension: int, unknowns: int, intervals: int, direct: bool, layout: Layout
) -> float:
    """Bytes on each rank; `intervals` is 0 for steady states alone."""
    ranks = layout.world.size
    steady = nodes / layout.space.size * (1000 + 250 * unknowns) + 3 * factor_bytes(base_nodes, dimension, unknowns)
    vectors = 8 * unknowns * nodes * intervals * (18 + 1.4 * unknowns) / ranks
    factors = factor_bytes(base_nodes, dimension, unknowns) * math.ceil(2 * intervals / ranks)
    if direct:
        dense = 8 * (unknowns * nodes) ** 2
        factors = 6 * dense + factor_bytes(nodes, dimension, unknowns * intervals) / (4 * ranks)
    return PYTHON + steady + vectors + factors


def available() -> float:
    """Bytes that this machine, or the batch job's control group, allows."""
    limits = [float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))]
    files = [Path("/sys/fs/cgroup/memory/memory.limit_in_bytes")]
    with suppress(OSError):
        group = Path("/sys/fs/cgroup", Path("/proc/self/cgroup").read_text().split(":")[-1].strip().lstrip("/"))
        files += [folder / "memory.max" for folder in (group, *group.parents)]
    for file in files:
        with suppress(OSError, ValueError):
            limits.append(float(file.read_text()))
    return min(limits)


def fits(per_rank: float, comm: Comm) -> bool:
    return all(comm.allgather(_on_this_machine(per_rank, comm) <= available()))


def require(per_rank: float, comm: Comm, what: str) -> None:
    need = _on_this_machine(per_rank, comm)

    def check() -> None:
        if need > available():
            raise InputError(
                f"{what} need about {need / 1e9:,.1f} GB of memory on this machine, which has {available() / 1e9:.1f} "
                "GB; use fewer domain.cells or time.intervals, the iterative method, or more machines"
            )

    everywhere(comm, check)


def _on_this_machine(per_rank: float, comm: Comm) -> float:
    return per_rank * comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
