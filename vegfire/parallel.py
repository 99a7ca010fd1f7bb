"""Work on several ranks: agreeing on failures, spreading independent tasks, and speaking once."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from vegfire.errors import InputError, SolverError
from vegfire.stack import MPI, PETSc, firedrake, kept_in_petsc

T = TypeVar("T")
R = TypeVar("R")
Comm = MPI.Intracomm

_log = logging.getLogger("vegfire")
_ENSEMBLES = MPI.Comm.Create_keyval()
_in_task: ContextVar[bool] = ContextVar("in_task", default=False)


@dataclass(frozen=True)
class Layout:
    """Ranks arranged as time slabs by spatial parts.

    `space` joins the ranks that together hold one copy of a mesh. `time` joins those that hold the same part of it,
    each in another copy; they share out a path's intervals, or independent tasks.
    """

    world: Comm
    time: Comm
    space: Comm

    @classmethod
    def slabs(cls, comm: Comm) -> Layout:
        return cls(comm, comm, MPI.COMM_SELF)

    @classmethod
    def parts(cls, comm: Comm) -> Layout:
        return cls(comm, MPI.COMM_SELF, comm)

    @classmethod
    def split(cls, comm: Comm, parts: int) -> Layout:
        """With this many parts in each slab. Its communicators are made once, and kept with `comm`."""
        ensembles: Any = comm.Get_attr(_ENSEMBLES)
        if ensembles is None:
            comm.Set_attr(_ENSEMBLES, ensembles := {})
        if parts not in ensembles:
            ensembles[parts] = firedrake.Ensemble(comm, parts)
        return cls(*map(kept_in_petsc, (comm, ensembles[parts].ensemble_comm, ensembles[parts].comm)))

    def one_slab(self) -> Layout:
        """This rank's copy of the mesh, working by itself."""
        return Layout.parts(self.space)


class Clock:
    """Seconds since it was made, on which all ranks agree. It runs out after `seconds`, if that is given."""

    def __init__(self, comm: Comm, seconds: float | None = None) -> None:
        if seconds is not None and not 0 < seconds < math.inf:
            raise InputError(f"search.seconds must be above 0, not {seconds}")
        self._comm, self.seconds, self._began = comm, seconds, time.perf_counter()

    def elapsed(self) -> float:
        return largest(self._comm, time.perf_counter() - self._began)

    def has_run_out(self) -> bool:
        return self.seconds is not None and self.elapsed() > self.seconds


def shares(count: int, size: int) -> np.ndarray:
    """Where each of `size` even, contiguous shares of `count` things starts, and where the last ends."""
    return -(-np.arange(size + 1) * count // size)


def total(comm: Comm, value: Any) -> Any:
    """The sum over ranks of a number or an array."""
    if comm.size == 1:
        return value
    summed = np.array(value, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, summed)
    return summed[()]


def largest(comm: Comm, values: np.ndarray | float) -> float:
    """The maximum over ranks; infinite if any entry is NaN, so that all ranks take the same branch."""
    local = float(np.max(values, initial=-np.inf))
    local = np.inf if np.isnan(local) else local
    return local if comm.size == 1 else comm.allreduce(local, MPI.MAX)


def max_abs(comm: Comm, values: np.ndarray) -> float:
    """`largest` of the absolute values, without a copy of them."""
    return largest(comm, np.array([values.max(initial=0), -values.min(initial=0)]))


def joined(comm: Comm, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks, in turn, on every rank. They are counted by the row, since MPI counts up to 2^31 only."""
    if comm.size == 1:
        return rows
    facts = comm.allgather((len(rows), rows.shape[1:], rows.dtype))
    counts = [count for count, _, _ in facts]
    _, shape, dtype = max(facts, key=lambda x: x[0])  # a rank without rows may know neither
    whole = np.empty((sum(counts), *shape), dtype)
    if whole.size:
        from mpi4py.util.dtlib import from_numpy_dtype

        row = from_numpy_dtype(dtype).Create_contiguous(math.prod(shape)).Commit()
        comm.Allgatherv([np.ascontiguousarray(rows, dtype), len(rows), row], [whole, counts, row])
        row.Free()
    return whole


def collectively(comm: Comm, work: Callable[[], R]) -> R:
    """Runs `work`, which must not communicate once it may have failed; if it fails on any rank, it fails on all."""
    failure: Exception | None = None
    try:
        result = work()
    except (InputError, SolverError, OSError) as error:
        failure = error
    for first in comm.allgather(failure) if comm.size > 1 else [failure]:
        if first is not None:
            raise first
    return result


def on_root(comm: Comm, work: Callable[[], R]) -> R:
    """Runs `work` on rank 0 and gives every rank its result, or its failure."""
    result: Any = collectively(comm, lambda: work() if comm.rank == 0 else None)
    return comm.bcast(result) if comm.size > 1 else result


def parallel_map(comm: Comm, work: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
    """Deals independent tasks out to the ranks, and gives every rank all results, in order."""

    def share() -> list[R]:
        token = _in_task.set(_in_task.get() or comm.size == MPI.COMM_WORLD.size)
        try:
            return [work(task) for task in tasks[comm.rank :: comm.size]]
        finally:
            _in_task.reset(token)

    mine = collectively(comm, share)
    if comm.size == 1:
        return mine
    results = comm.allgather(mine)
    return [results[i % comm.size][i // comm.size] for i in range(len(tasks))]


def say(message: str, level: int = logging.INFO, lasting: bool = False) -> None:
    """Reports progress once: from rank 0, or from whichever rank runs a task of its own. On a terminal the next
    message replaces it, unless it is `lasting`."""
    if MPI.COMM_WORLD.rank == 0 or _in_task.get():
        _log.log(level, message, extra={"lasting": lasting})


def advance(task: str, done: float, total: float, best: float | None = None) -> None:
    """Moves the bar that a terminal shows. `best` is the highest J so far."""
    if MPI.COMM_WORLD.rank == 0:
        _log.log(logging.INFO - 5, task, extra={"done": done, "total": total, "best": best})


def warn(message: str) -> None:
    say(message, logging.WARNING)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """A stage in PETSc's `-log_view`."""
    with PETSc.Log.Stage(name):
        yield
