"""Firedrake, PETSc, SLEPc and MPI, imported in the one order that works. Other modules take them from here."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")

import firedrake  # isort: skip
from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

__all__ = ["MPI", "PETSc", "SLEPc", "firedrake"]
