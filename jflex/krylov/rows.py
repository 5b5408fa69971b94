"""Products with the filled rows of a buffer, at a cost that follows how many are filled.

On a CPU, XLA copies a slice before it multiplies by it, and a product with the whole buffer
reads the empty rows too. So there long rows are read a block at a time by fused loops, which copy
nothing. Those loops have traced lengths and reverse mode cannot pass through them: `basis`
supplies their derivatives. Elsewhere each is one matrix product.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact, PyTree

from jflex.core.batching import anywhere, for_each_item, put_row
from jflex.core.mesh import varying
from jflex.core.numerics import dots, matmul, norm, sum_of

Rows = Inexact[Array, "capacity n"]
Vector = Inexact[Array, " n"]
Coefficients = Inexact[Array, " capacity"]

_BLOCK = 4  # rows that one fused pass reads
# With shorter rows, or a smaller buffer, a loop costs more than reading all of it.
_SHORT, _SMALL = 1024, 2**16


def first(count: Array, values: Array) -> Array:
    """`values`, zero from index `count` of its last axis on."""
    return jnp.where(_indices(values) < count, values, 0)


def with_entry(values: Array, index: Array, new: Array) -> Array:
    """`values`, with `new` at this index of its last axis. For a small array a mask does that in
    less code than an update, above all under `vmap`."""
    return jnp.where(_indices(values) == index, new, values)


def entry(values: Array, index: Array) -> Array:
    """values[index], with the index clamped to the array."""
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def _or_else(whole: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Use the decorated loop for a large buffer on a CPU, and `whole` for any others."""

    def either(loop: Callable[..., Any], rows: Rows, *others: Any) -> Any:
        if rows.shape[1] < _SHORT or rows.size < _SMALL:
            return whole(rows, *others)
        return lax.platform_dependent(rows, *others, cpu=loop, default=whole)

    return lambda loop: jax.jit(functools.partial(either, loop))


def _project_whole(rows: Rows, count: Array, w: Vector) -> Coefficients:
    return first(count, matmul(rows, w.conj()).conj())


@_or_else(_project_whole)
def project(rows: Rows, count: Array, w: Vector) -> Coefficients:
    """The inner products of the first `count` rows with w."""

    def fill(indices: Array, block: list[Vector], h: Coefficients) -> Coefficients:
        return _add_at(h, indices, dots([(row, w) for row in block]))

    return _over_blocks(fill, rows, count, varying(jnp.zeros(len(rows), w.dtype), w))


@_or_else(lambda rows, count, c: matmul(first(count, c), rows))
def combine(rows: Rows, count: Array, c: Coefficients) -> Vector:
    """Σ cᵢ rowsᵢ over the first `count` rows."""

    def add(indices: Array, block: list[Vector], total: Vector) -> Vector:
        own = [jnp.where(i >= 0, entry(c, i), 0) for i in indices]
        return sum((a * row for a, row in zip(own, block, strict=True)), total)

    return _over_blocks(add, rows, count, jnp.zeros_like(rows[0]))


@_or_else(lambda rows, count, *pairs: sum((jnp.outer(first(count, c), w) for c, w in pairs), rows))
def add_outer(rows: Rows, count: Array, *pairs: tuple[Coefficients, Vector]) -> Rows:
    """Add cᵢ w to each of the first `count` rows, for every pair (c, w), in place."""

    def add_row(i: Array, rows: Rows) -> Rows:
        row = entry(rows, i)[None]  # with both axes, or XLA copies it out before adding
        return put_row(rows, i, row + sum_of(entry(c, i) * w[None] for c, w in pairs))

    return lax.fori_loop(0, count, add_row, rows)


def orthogonalise_whole(rows: Rows, count: Array, w: Vector) -> tuple[Vector, Coefficients, Array]:
    """Take from w its part in the span of the first `count` rows, which are orthonormal.

    Returns what remains, the coefficients removed and the norm of what remains. This is
    classical Gram-Schmidt, twice, on the whole buffer.
    """
    h = jnp.zeros(len(rows), w.dtype)
    for _ in range(2):
        c = _project_whole(rows, count, w)
        w, h = w - matmul(c, rows), h + c
    return w, h, norm(w)


@_or_else(orthogonalise_whole)
def orthogonalise(rows: Rows, count: Array, w: Vector) -> tuple[Vector, Coefficients, Array]:
    """`orthogonalise_whole`, reading each filled row from memory about once instead of four times.

    Each block of rows is subtracted straight after its inner products, while it is still in the
    cache. A sweep loses accuracy only if it removes more of w than it leaves, and only then is it
    repeated. Most of w lies along the latest rows, as in the short recurrences of the unweighted
    process, so removing those first, and not counting them, usually saves the repeat.
    """

    def remove(carry: tuple) -> tuple:
        top, w, h, _ = carry
        indices, block = _block(rows, jnp.minimum(top, count))
        c = jnp.where(indices >= 0, dots([(row, w) for row in block]), 0)
        w = sum((-c[i] * row for i, row in enumerate(block)), w)
        return top - _BLOCK, w, _add_at(h, indices, c), jnp.where(top == count, h, carry[3])

    def sweep(carry: tuple) -> tuple:
        w, h, _, sweeps, _ = carry
        _, w, h, early = lax.while_loop(lambda c: c[0] > 0, remove, (count + _BLOCK, w, h, h))
        left = norm(w)
        return w, h, left, sweeps + 1, anywhere(norm(h - early) > left) & (sweeps < 2)

    zeros = for_each_item((jnp.zeros(len(rows), w.dtype), jnp.zeros((), w.real.dtype)), w)
    start = varying((w, *zeros, jnp.array(0), jnp.array(True)))
    return lax.while_loop(lambda carry: carry[-1], sweep, start)[:3]


def _over_blocks(fn: Callable[..., PyTree], rows: Rows, count: Array, start: PyTree) -> PyTree:
    def body(carry: tuple) -> tuple:
        return carry[0] - _BLOCK, fn(*_block(rows, carry[0]), carry[1])

    return lax.while_loop(lambda carry: carry[0] > 0, body, (count, start))[1]


def _block(rows: Rows, top: Array) -> tuple[Array, list[Vector]]:
    """The indices and rows of the block that ends before `top`. Negative indices are padding."""
    return top - 1 - lax.iota(top.dtype, _BLOCK), [entry(rows, top - 1 - i) for i in range(_BLOCK)]


def _add_at(h: Coefficients, indices: Array, c: Array) -> Coefficients:
    return h + jnp.where(_indices(h)[None] == indices[:, None], c[:, None], 0).sum(axis=0)


def _indices(values: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, values.shape, values.ndim - 1)
