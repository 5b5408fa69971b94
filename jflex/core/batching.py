"""Keep branches and loops cheap under `vmap`, by deciding once for the whole batch."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree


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


def for_each_item(tree: PyTree, data: Array) -> PyTree:
    """`tree`, batched under `vmap` if the data are. JAX traces a loop again for each part of its
    carry that turns out to be batched."""
    flag = data[(0,) * data.ndim] == 0
    return jax.tree.map(lambda a: lax.select(flag, a, a), tree)


def put_row(rows: Array, index: Array, row: Array, axis: int = 0) -> Array:
    """`rows.at[index].set(row)`, with no derivative. Under `vmap` it is still one update in place,
    where JAX would scatter."""

    @jax.custom_batching.custom_vmap
    def put(rows: Array, index: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, index, axis, allow_negative_indices=False)

    @put.def_vmap
    def _(
        size: int, batched: list[bool], rows: Array, index: Array, row: Array
    ) -> tuple[Array, bool]:
        assert not batched[1], "the items of a batch step together"
        rows = rows if batched[0] else lax.broadcast(rows, (size,))
        row = row if batched[2] else lax.broadcast(row, (size,))
        return put_row(rows, index, row, axis + 1), True

    return put(rows, index, row)
