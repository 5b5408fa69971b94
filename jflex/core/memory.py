"""How much of the host's memory this process may take."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def host_limit(*, free: bool = False) -> int:
    """The least of the physical memory, or its `free` part, and this process's own limits."""
    import psutil

    memory = psutil.virtual_memory()
    limits = [memory.available if free else memory.total, *cgroup_limits(Path("/"))]
    if hasattr(psutil, "RLIMIT_AS"):  # Linux and FreeBSD
        limits += [psutil.Process().rlimit(r)[0] for r in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


def cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limit of this process's control group and of each group above it.

    Slurm, systemd and Kubernetes set theirs on a nested group.
    """
    groups = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        groups += (root / "proc/self/cgroup").read_text().splitlines()
    for line in groups:
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        path = PurePosixPath(group.lstrip("/"))
        for folder in (path, *path.parents):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                yield int((root / "sys/fs/cgroup" / mount / folder / name).read_text())
