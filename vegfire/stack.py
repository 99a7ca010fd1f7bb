"""Firedrake, PETSc, SLEPc and MPI, checked and imported in the one order that works. Others take them from here."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from vegfire.installation import require_petsc, require_versions
from vegfire.machine import without_a_network
from vegfire.toolchain import settle_compiler, split_cache_by_processor

os.environ.setdefault("OMP_NUM_THREADS", "1")
require_versions()

with without_a_network():
    import firedrake  # isort: skip
    from mpi4py import MPI
    from petsc4py import PETSc
    from slepc4py import SLEPc

require_petsc(PETSc.ScalarType, PETSc.Sys.hasExternalPackage("mumps"))
settle_compiler(MPI.COMM_WORLD)
split_cache_by_processor()

__all__ = ["MPI", "PETSc", "SLEPc", "callback_errors", "firedrake", "kept_in_petsc"]

_IS_KEPT = MPI.Comm.Create_keyval()


def kept_in_petsc(comm: MPI.Intracomm) -> MPI.Intracomm:
    """The same communicator, of which PETSc's private copy and its list of garbage now outlive Python. Collective.

    PETSc frees that copy with its last object, and Python collects objects at other times on each rank. One rank would
    then make a new copy by itself, and wait for ever. So would one that alone has garbage to clear when PETSc ends.
    """
    if comm.size > 1 and comm.Get_attr(_IS_KEPT) is None:
        comm.Set_attr(_IS_KEPT, True)
        PETSc.Vec().create(comm).incRef()
        PETSc.garbage_cleanup(comm)
    return comm


kept_in_petsc(MPI.COMM_WORLD)


@contextmanager
def callback_errors() -> Iterator[None]:
    """Lets an exception in a callback, Ctrl-C included, out of a PETSc or SLEPc solve as itself.

    petsc4py hands it on as the cause of a PETSc.Error, and slepc4py wraps that in a SystemError.
    """
    try:
        yield
    except (PETSc.Error, SystemError) as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error | SystemError) and cause.__cause__ is not None:
            cause = cause.__cause__
        if cause is error:
            raise
        raise cause from cause.__cause__
