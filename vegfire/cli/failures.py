"""Ending a command that failed or was interrupted, so that no rank is left waiting and the cause is told once."""

from __future__ import annotations

import os
import signal
import sys
import time
import traceback
from typing import Any, NoReturn

from vegfire.errors import InputError

FAULT, BAD_INPUT, INTERRUPTED = 1, 2, 130
#: Seconds that a rank waits for the others to report the same failure, before it takes the failure for its own.
PATIENCE = 3.0


def is_first_rank() -> bool:
    """MPI may not be running yet, but every launcher tells a process its rank."""
    return all(os.environ.get(name, "0") == "0" for name in ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK"))


def interrupted(*_: object) -> NoReturn:
    """Every file is written atomically, so there is nothing to tidy."""
    os.write(2, b"vegfire: interrupted; the same command resumes the run\n")
    os._exit(INTERRUPTED)


def exit_on_interrupt() -> None:
    """KeyboardInterrupt would be raised inside PETSc's callbacks, from where it comes out as some other error."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, interrupted)


def message(error: BaseException) -> str | None:
    """One line for a failure that the user can mend; None for a fault in vegfire."""
    if isinstance(error, MemoryError):
        return f"out of memory: {error}".removesuffix(": ")
    return str(error) if isinstance(error, InputError | OSError) else None


def report(error: BaseException, comm: Any = None) -> int:
    """Tells of a failure, and returns the exit status. Unless all ranks have failed, it ends the job instead.

    `comm` spans the job and is used for nothing else; it is None if MPI did not start.
    """
    line = message(error)
    alone = comm is not None and comm.size > 1 and not (line is not None and _all_arrive(comm))
    if line is not None and comm is None and not is_first_rank():
        time.sleep(PATIENCE)  # if the first rank fails too, it tells the cause, and the launcher ends this one
    if line is None:
        traceback.print_exception(error)
    elif alone or comm is None or comm.rank == 0:
        print(f"vegfire: {line}" + (f" (on rank {comm.rank})" if alone else ""), file=sys.stderr)
    sys.stderr.flush()
    status = FAULT if line is None else BAD_INPUT
    if alone:
        from mpi4py import MPI

        MPI.COMM_WORLD.Abort(status)
    return status


def _all_arrive(comm: Any) -> bool:
    request, deadline = comm.Ibarrier(), time.monotonic() + PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    return True
