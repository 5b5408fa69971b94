"""Refuse a solve whose buffers cannot fit, before anything is allocated."""

import contextlib
import math
import os
from pathlib import Path

import jax
from jaxtyping import PyTree

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def require_room(buffers: PyTree, max_steps: int) -> None:
    """Raise if arrays of these shapes and dtypes exceed the memory there is."""
    needed = sum(math.prod(a.shape) * a.dtype.itemsize for a in jax.tree.leaves(buffers))
    limit = memory_limit()
    if needed > limit:
        raise ValueError(
            f"max_steps={max_steps} needs {needed / 1e9:.1f} GB for the basis and the rest of the "
            f"solver's state, but the device's memory holds {limit / 1e9:.1f} GB. Lower max_steps, "
            "pass float32 data, or use method=jflex.MMGKS(), whose memory does not grow with the "
            "steps."
        )


def memory_limit() -> float:
    """Bytes on all devices together, since a basis may be sharded over them."""
    stats = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] * jax.device_count()
    return _host_limit() * jax.process_count()


def _host_limit() -> float:
    """The least of the physical memory, the container's limit and the process's limits."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        limits += [resource.getrlimit(r)[0] for r in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)
