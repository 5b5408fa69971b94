"""Keep branches and loops cheap under `vmap`, by deciding once for the whole batch."""

import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.custom_batching.custom_vmap
def batch_max(x: Array) -> Array:
    """x itself; under `vmap`, its maximum over the batch, as a value that is not batched."""
    return x


@batch_max.def_vmap
def _batch_max_vmap(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    return batch_max(jnp.max(x, axis=0) if batched[0] else x), False


def anywhere(flag: Array) -> Array:
    """Whether `flag` holds for any item of a batch.

    A `cond` or `while_loop` on this stays a real branch under `vmap`. On a batched flag it
    would run both sides and copy every buffer it carries.
    """
    return batch_max(flag)


@jax.custom_batching.custom_vmap
def unless_alone(flag: Array) -> Array:
    """`flag` under `vmap`; else a constant true, so that the compiler drops what it selects."""
    return jnp.ones_like(flag)


@unless_alone.def_vmap
def _unless_alone_vmap(size: int, batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return flag, batched[0]
