"""Whether the Firedrake that was found is one that vegfire can run on."""

import importlib.metadata
import importlib.util

import numpy as np

from vegfire.errors import InputError

#: The kernels are compiled through private parts of PyOP2 and TSFC, which may change with any release.
#: pyproject.toml and scripts/environment.sh name the same one.
FIREDRAKE = "2026.10"

_ADVICE = "see docs/installation.md; from a checkout, scripts/run builds a stack of its own"


class StackError(InputError, ImportError):
    """The installation cannot be used."""


def require_versions() -> None:
    """Imports nothing, since the wrong release may fail in doing so."""
    for name in ("firedrake", "slepc4py"):
        if importlib.util.find_spec(name) is None:
            raise StackError(f"{name} is not installed in this Python; {_ADVICE}")
    version = importlib.metadata.version("firedrake")
    if version.split(".")[:2] != FIREDRAKE.split("."):
        raise StackError(f"this Python has Firedrake {version}, but vegfire needs {FIREDRAKE}.x; {_ADVICE}")


def require_petsc(scalar: type, has_mumps: bool) -> None:
    if np.dtype(scalar) != np.float64:
        raise StackError(f"this PETSc has {np.dtype(scalar)} scalars, but vegfire needs real ones, float64; {_ADVICE}")
    if not has_mumps:
        raise StackError(f"this PETSc was built without MUMPS, which vegfire needs; {_ADVICE}")
