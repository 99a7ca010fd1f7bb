"""Importing the stack for the command line. Every rank pays for this in full, so it is kept short."""

import gc
import importlib
import sys
from collections.abc import Sequence


def import_stack(petsc_options: Sequence[str]) -> None:
    # PETSc takes its options from here as it is imported. It would report a batch queue's SIGTERM as a crash.
    sys.argv = ["vegfire", "-no_signal_handler", *petsc_options]
    # Firedrake imports pyplot if it can, for a deprecated module. Figures import it later, when they need it.
    hidden = "matplotlib" not in sys.modules
    if hidden:
        sys.modules["matplotlib"] = None  # type: ignore[assignment]
    # The import makes a million objects that live to the end; scanning them costs most of a second.
    gc.disable()
    try:
        importlib.import_module("vegfire.stack")
    finally:
        if hidden:
            del sys.modules["matplotlib"]
    importlib.import_module("vegfire.runs.run")
    gc.freeze()
    gc.enable()
