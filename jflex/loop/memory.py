"""Refuse a solve whose buffers cannot fit, before anything is allocated."""

import math
from typing import NoReturn

import jax
import numpy as np
from jaxtyping import PyTree

from jflex.core.memory import host_limit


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
