"""Refuse a solve whose buffers cannot fit, before anything is allocated."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NoReturn

import jax
import numpy as np
from jaxtyping import PyTree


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
    return _host_limit() * math.ceil(devices / jax.local_device_count())


def _host_limit() -> float:
    """The least of the physical memory, the control groups' limits and the process's limits."""
    limits = [math.inf, *cgroup_limits(Path("/"))]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource

        limits += [resource.getrlimit(r)[0] for r in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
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
