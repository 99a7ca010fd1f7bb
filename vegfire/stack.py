"""Firedrake, PETSc, SLEPc and MPI, checked and imported in the one order that works. Others take them from here."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from vegfire.installation import require_petsc, require_versions
from vegfire.toolchain import settle_compiler, split_cache_by_processor

os.environ.setdefault("OMP_NUM_THREADS", "1")
require_versions()

import firedrake  # noqa: E402  # isort: skip
from mpi4py import MPI  # noqa: E402
from petsc4py import PETSc  # noqa: E402
from slepc4py import SLEPc  # noqa: E402

require_petsc(PETSc.ScalarType, PETSc.Sys.hasExternalPackage("mumps"))
settle_compiler(MPI.COMM_WORLD)
split_cache_by_processor()

__all__ = ["MPI", "PETSc", "SLEPc", "callback_errors", "firedrake", "kept_in_petsc"]

_IS_KEPT = MPI.Comm.Create_keyval()
#: Not in the attribute itself, since Open MPI fails if PETSc lets go of a communicator while that is being freed.
_petscs_copies: list[PETSc.Comm] = []


def kept_in_petsc(comm: MPI.Intracomm) -> MPI.Intracomm:
    """The same communicator, of which PETSc's private copy now lives to the end. Collective.

    PETSc frees that copy with its last object, and Python collects objects at other times on each rank. One rank would
    then make a new copy by itself, and wait for ever.
    """
    if comm.size > 1 and comm.Get_attr(_IS_KEPT) is None:
        comm.Set_attr(_IS_KEPT, True)
        _petscs_copies.append(PETSc.Comm(comm).duplicate())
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
