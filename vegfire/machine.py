"""The machine that this process runs on: how much memory it may use, and whether all ranks are there."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

#: What each process takes before it computes anything.
PYTHON_BYTES = 280e6
#: Set by launchers that may span machines.
_LAUNCHERS = ("PMI_RANK", "PMIX_RANK", "SLURM_PROCID")


def on_one_machine() -> bool:
    """Whether all ranks are, as far as the launcher's variables tell. MPI need not have started."""
    if size := os.environ.get("OMPI_COMM_WORLD_SIZE"):
        return size == os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE")
    return not any(name in os.environ for name in _LAUNCHERS)


@contextmanager
def without_a_network() -> Iterator[None]:
    """If all ranks are on this machine, an Open MPI that starts within looks for no network, unless the user says so.

    The search takes 0.2 s, and it complains if it finds none. Programs that are started afterwards inherit nothing.
    """
    wanted = {"OMPI_MCA_pml": "ob1"}
    if "OMPI_MCA_btl_tcp_if_exclude" not in os.environ:  # Open MPI refuses the two together
        wanted["OMPI_MCA_btl_tcp_if_include"] = "lo"
    added = {name: value for name, value in wanted.items() if on_one_machine() and name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            del os.environ[name]


def shared_memory() -> float:
    """Bytes for all the ranks on this machine: what it has, or what the batch job's control group allows."""
    return min(float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")), cgroup_limit())


def process_memory() -> float:
    """Bytes for each process, as `ulimit -v` and `ulimit -d` set them."""
    limits = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return min((float(limit) for limit in limits if limit != resource.RLIM_INFINITY), default=math.inf)


def cgroup_limit(root: Path = Path("/")) -> float:
    """The tightest limit of this process's control group and of those above it, under cgroup v1 or v2."""
    limits = [math.inf]
    for file in _limit_files(root):
        with suppress(OSError, ValueError):  # a group without a limit says "max"
            limits.append(float(file.read_text()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        lines = ["0::/", "1:memory:/"]
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            mount, name = root / "sys/fs/cgroup" / controllers, "memory.limit_in_bytes" if controllers else "memory.max"
            own = Path(group.lstrip("/"))
            yield from (mount / folder / name for folder in (own, *own.parents))
