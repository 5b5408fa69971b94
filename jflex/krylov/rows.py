"""Products with the filled rows of a buffer, at a cost that follows how many are filled.

The loops here have traced lengths, so reverse mode cannot pass through them. `basis` supplies
their derivatives.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

from jflex._numerics import inner, matmul, norm

Rows = Inexact[Array, "capacity n"]
Vector = Inexact[Array, " n"]
Coefficients = Inexact[Array, " capacity"]

_BLOCK = 8  # rows that one fused pass reads
_SHORT = 1024  # with shorter rows a loop costs more than reading the whole buffer


def first(count: Array, values: Array) -> Array:
    """`values`, zero from index `count` of its last axis on."""
    return jnp.where(
        lax.broadcasted_iota(count.dtype, values.shape, values.ndim - 1) < count, values, 0
    )


def entry(values: Array, index: Array) -> Array:
    """values[index], or the last entry if the index is past the end."""
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def project(rows: Rows, count: Array, w: Vector) -> Coefficients:
    """The inner products of the first `count` rows with w."""
    return first(count, matmul(rows, w.conj()).conj())


def combine(rows: Rows, count: Array, c: Coefficients) -> Vector:
    """Σ cᵢ rowsᵢ over the first `count` rows."""
    c = first(count, c)
    if rows.shape[1] < _SHORT:
        return matmul(c, rows)
    c = jnp.pad(c, (0, _BLOCK))

    def add_block(block: Array, total: Vector) -> Vector:
        indices = [block * _BLOCK + i for i in range(_BLOCK)]
        return sum((entry(c, i) * entry(rows, i) for i in indices), total)

    return lax.fori_loop(0, (count + _BLOCK - 1) // _BLOCK, add_block, jnp.zeros_like(rows[0]))


def add_outer(rows: Rows, count: Array, *pairs: tuple[Coefficients, Vector]) -> Rows:
    """Add cᵢ w to each of the first `count` rows, for every pair (c, w), in place."""
    if rows.shape[1] < _SHORT:
        return sum((jnp.outer(first(count, c), w) for c, w in pairs), rows)

    def add_row(i: Array, rows: Rows) -> Rows:
        row = sum((entry(c, i) * w for c, w in pairs), entry(rows, i))
        return lax.dynamic_update_index_in_dim(rows, row, i, 0, allow_negative_indices=False)

    return lax.fori_loop(0, count, add_row, rows)


def orthogonalise(rows: Rows, count: Array, w: Vector) -> tuple[Vector, Coefficients, Array]:
    """Take from w its part in the span of the first `count` rows, which are orthonormal.

    Returns what remains, the coefficients removed and the norm of what remains.

    A Gram-Schmidt pass loses accuracy only if it removes more than it leaves, and is then
    repeated. Most of w lies along the last two rows, as in the short recurrences of the
    unweighted process. Removing those first usually saves the repeat.
    """
    h = jnp.zeros(len(rows), w.dtype)
    for back in (2, 1):
        index = jnp.maximum(count - back, 0)
        row = entry(rows, index)
        c = jnp.where(count >= back, inner(row, w), 0)
        w, h = w - c * row, jnp.where(jnp.arange(len(h), dtype=index.dtype) == index, h + c, h)

    def sweep(carry: tuple) -> tuple:
        w, h, _, sweeps, _ = carry
        c = project(rows, count, w)
        w = w - combine(rows, count, c)
        left = norm(w)
        return w, h + c, left, sweeps + 1, (norm(c) > left) & (sweeps < 2)

    start = w, h, jnp.zeros((), w.real.dtype), 0, jnp.array(True)
    return lax.while_loop(lambda carry: carry[-1], sweep, start)[:3]
