"""How much memory a solve may take, and the refusal of one that cannot fit."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NoReturn

import jax
import numpy as np
from jaxtyping import PyTree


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


def has_room(buffers: PyTree, devices: int) -> bool:
    """Whether arrays of these shapes and dtypes fit in the memory of that many devices."""
    return _bytes(buffers) <= memory_limit(devices)


def _bytes(buffers: PyTree) -> int:
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(buffers))


def refuse(buffers: PyTree, max_steps: int | None, devices: int) -> NoReturn:
    """Say that they do not fit. `max_steps` is None if they do not grow with it."""
    needed, limit, leaves = _bytes(buffers), memory_limit(devices), jax.tree.leaves(buffers)
    cures = ["Split the problem into smaller ones" if max_steps is None else "Lower max_steps"]
    if any(a.dtype in (np.float64, np.complex128) for a in leaves):
        cures.append("pass float32 data")
    if max_steps is not None:
        cures.append("give the method memory=10, or use jflex.MMGKS(), whose memory is fixed")
    raise ValueError(
        f"{'b' if max_steps is None else f'max_steps={max_steps}'} needs {needed / 1e9:.1f} GB for "
        f"the solver's state, but the device's memory holds {limit / 1e9:.1f} GB. "
        f"{', or '.join(cures)}."
    )


def memory_limit(devices: int) -> float:
    """The bytes that a state split over so many devices may take."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] * devices
    return host_limit() * math.ceil(devices / jax.local_device_count())
