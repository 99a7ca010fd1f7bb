"""How Firedrake compiles kernels: with which compiler, and into which folder. Firedrake must have been imported."""

import hashlib
import itertools
import platform
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from vegfire.installation import StackError

#: The lines of /proc/cpuinfo that decide what -march=native means, on x86, ARM and POWER.
_PROCESSOR_FIELDS = ("vendor_id", "cpu family", "model", "flags", "CPU implementer", "CPU part", "Features", "cpu")


def settle_compiler(comm: Any) -> None:
    """Tells Firedrake once which compiler it has; StackError if there is none. Collective.

    Firedrake would start the compiler to ask its name for every kernel, even one that is in the cache. And it knows a
    compiler only by the first word of that name, so that it would give no flags to conda's GCC or to Debian's clang.
    """
    from petsctools import get_petscvariables
    from pyop2 import compilation

    if compilation._compiler is not None:  # noqa: SLF001  (the program has chosen one itself)
        return
    command = get_petscvariables()["CC"]
    macros = comm.bcast(predefined_macros(command) if comm.rank == 0 else None)
    if macros is None:
        raise StackError(
            f"the C compiler '{command}' is missing or does not work, and Firedrake needs it for every run; "
            "install it or load its module (docs/installation.md)"
        )
    if sys.platform != "linux" or "__GNUC__" not in macros or {"__INTEL_COMPILER", "__cray__"} & macros.keys():
        compilation.set_default_compiler(command)
        return
    kind = compilation.LinuxClangCompiler if "__clang__" in macros else compilation.LinuxGnuCompiler
    version = compilation.Version(macros.get("__clang_major__", macros["__GNUC__"]))

    class Found(kind):  # type: ignore[misc, valid-type]
        _ld = None  # clang links by itself; it need not have come with lld

        def __init__(self, *flags: Any, **options: Any) -> None:
            super().__init__(*flags, version=version, **options)

    compilation.set_default_compiler(Found)


def predefined_macros(compiler: str) -> dict[str, str] | None:
    """They tell what a compiler is, whatever it is called. None if it cannot be run."""
    try:
        done = subprocess.run([compiler, "-dM", "-E", "-x", "c", "-"], input="", capture_output=True, text=True)
    except OSError:
        return None
    definitions = (line.removeprefix("#define ").partition(" ") for line in done.stdout.splitlines())
    return None if done.returncode else {name: value for name, _, value in definitions}


def split_cache_by_processor() -> None:
    """Kernels use every instruction of the processor that compiled them, but Firedrake's cache does not record which
    that was. So on a cluster with several kinds, a kernel from a shared folder could crash."""
    from pyop2.configuration import configuration

    configuration["cache_dir"] = str(Path(configuration["cache_dir"], processor_kind()))


def processor_kind(cpuinfo: Path = Path("/proc/cpuinfo")) -> str:
    """A short name that differs between processors with different instructions."""
    lines = []
    with suppress(OSError), cpuinfo.open() as file:
        lines = [x for x in itertools.takewhile(str.strip, file) if x.partition(":")[0].strip() in _PROCESSOR_FIELDS]
    return f"{platform.machine()}-{hashlib.sha256(''.join(lines).encode()).hexdigest()[:8]}"
