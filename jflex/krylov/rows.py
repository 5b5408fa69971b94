"""Products with the filled rows of a buffer, at a cost that follows how many are filled.

On a CPU, XLA copies a slice before it multiplies by it, and a product with the whole buffer
reads the empty rows too. So long rows are read a block at a time by fused loops, which copy
nothing. Those loops have traced lengths and reverse mode cannot pass through them: `basis`
supplies their derivatives.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from jflex.core.mesh import varying
from jflex.core.numerics import dots, matmul, norm, sum_of

Rows = Inexact[Array, "capacity n"]
Vector = Inexact[Array, " n"]
Coefficients = Inexact[Array, " capacity"]

_BLOCK = 4  # rows that one fused pass reads
_SHORT = 1024  # with shorter rows a loop costs more than reading the whole buffer


def first(count: Array, values: Array) -> Array:
    """`values`, zero from index `count` of its last axis on."""
    index = lax.broadcasted_iota(count.dtype, values.shape, values.ndim - 1)
    return jnp.where(index < count, values, 0)


def entry(values: Array, index: Array) -> Array:
    """values[index], with the index clamped to the array."""
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def project(rows: Rows, count: Array, w: Vector) -> Coefficients:
    """The inner products of the first `count` rows with w."""
    if len(w) < _SHORT:
        return _project_whole(rows, count, w)

    def fill(number: Array, h: Coefficients) -> Coefficients:
        indices, block = _block(rows, count, number)
        return _add_at(h, indices, dots([(row, w) for row in block]))

    return lax.fori_loop(0, _blocks(count), fill, varying(jnp.zeros(len(rows), w.dtype), w))


def combine(rows: Rows, count: Array, c: Coefficients) -> Vector:
    """Σ cᵢ rowsᵢ over the first `count` rows."""
    if rows.shape[1] < _SHORT:
        return matmul(first(count, c), rows)

    def add(number: Array, total: Vector) -> Vector:
        indices, block = _block(rows, count, number)
        return _add_rows(total, jnp.where(indices >= 0, c[indices], 0), block)

    return lax.fori_loop(0, _blocks(count), add, jnp.zeros_like(rows[0]))


def add_outer(rows: Rows, count: Array, *pairs: tuple[Coefficients, Vector]) -> Rows:
    """Add cᵢ w to each of the first `count` rows, for every pair (c, w), in place."""
    if rows.shape[1] < _SHORT:
        return sum((jnp.outer(first(count, c), w) for c, w in pairs), rows)

    def add_row(i: Array, rows: Rows) -> Rows:
        update = sum_of(entry(c, i) * w for c, w in pairs)
        row = lax.dynamic_slice_in_dim(rows, i, 1, allow_negative_indices=False) + update[None]
        return lax.dynamic_update_slice_in_dim(rows, row, i, 0, allow_negative_indices=False)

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


def orthogonalise(rows: Rows, count: Array, w: Vector) -> tuple[Vector, Coefficients, Array]:
    """`orthogonalise_whole`, reading each filled row from memory about once instead of four times.

    Each block of rows is subtracted straight after its inner products, while it is still in the
    cache. A sweep loses accuracy only if it removes more of w than it leaves, and only then is it
    repeated. Most of w lies along the latest rows, as in the short recurrences of the unweighted
    process, so removing those first usually saves the repeat.
    """
    if len(w) < _SHORT:
        return orthogonalise_whole(rows, count, w)

    def remove(number: Array, carry: tuple) -> tuple:
        w, early, swept = carry
        indices, block = _block(rows, count, jnp.maximum(number, 0))
        c = jnp.where(indices >= 0, dots([(row, w) for row in block]), 0)
        removed = _add_at(jnp.zeros_like(swept), indices, c)
        early, swept = (
            jnp.where(number < 0, early + removed, early),
            jnp.where(number < 0, 0, swept + removed),
        )
        return _add_rows(w, -c, block), early, swept

    def sweep(carry: tuple) -> tuple:
        w, h, _, sweeps, _ = carry
        w, h, swept = lax.fori_loop(-1, _blocks(count), remove, (w, h, h))
        left = norm(w)
        return w, h + swept, left, sweeps + 1, (norm(swept) > left) & (sweeps < 2)

    zero = jnp.zeros((), w.real.dtype)
    start = varying((w, jnp.zeros(len(rows), w.dtype), zero, jnp.array(0), jnp.array(True)))
    return lax.while_loop(lambda carry: carry[-1], sweep, start)[:3]


def _project_whole(rows: Rows, count: Array, w: Vector) -> Coefficients:
    return first(count, matmul(rows, w.conj()).conj())


def _blocks(count: Array) -> Array:
    return lax.div(count + _BLOCK - 1, jnp.asarray(_BLOCK, count.dtype))


def _block(rows: Rows, count: Array, number: Array) -> tuple[Array, list[Vector]]:
    """A block's indices and rows, counting back from the last. Negative indices are padding."""
    last = count - 1 - number * _BLOCK
    return last - lax.iota(last.dtype, _BLOCK), [entry(rows, last - i) for i in range(_BLOCK)]


def _add_rows(total: Vector, c: Array, block: list[Vector]) -> Vector:
    return sum((c[i] * row for i, row in enumerate(block)), total)


def _add_at(h: Coefficients, indices: Array, c: Array) -> Coefficients:
    position = lax.iota(indices.dtype, len(h))
    return sum((jnp.where(position == indices[i], c[i], 0) for i in range(_BLOCK)), h)
