"""Thick restarts: a full basis is compressed to the results of its last two cycles."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

KEPT = 2  # directions


class Storage(NamedTuple):
    """How the buffers of a process are used.

    Attributes:
        plain: Whether to use only dense operations, which JAX itself can differentiate.
        memory: The number of directions at which the process restarts, or None if it never does.
    """

    plain: bool
    memory: int | None = None

    def column(self, k: Array) -> Array:
        """Where step k stores its direction."""
        if self.memory is None:
            return k
        return jnp.where(k < KEPT, k, KEPT + (k - KEPT) % (self.memory - KEPT))

    def restarts(self, k: Array) -> Array:
        """Whether step k begins with a restart."""
        return self.column(k) < self.column(k - 1)

    def cycle(self, k: Array) -> Array:
        """The number of restarts before step k."""
        assert self.memory is not None
        return jnp.maximum(k - 1 - KEPT, 0) // (self.memory - KEPT)


def kept_columns(y: Array) -> Array:
    """The coefficients of the directions to keep: the iterate y, and the first direction, which is
    the iterate of the restart before."""
    return jnp.stack([y, jnp.zeros_like(y).at[0].set(1)], axis=1)
