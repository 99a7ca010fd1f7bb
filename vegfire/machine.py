"""How much memory this process may use."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

#: What each process takes before it computes anything.
PYTHON_BYTES = 280e6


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
