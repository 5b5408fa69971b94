"""Append-only buffers of basis vectors, and their reverse pass.

Because rows are never rewritten, the reverse pass of the loop keeps no copy of a buffer per
step. It replays each step on the *final* buffer. So under reverse differentiation the
operations here read their result back from the buffer instead of writing it, ignore the rows
written later, and add to the buffer's cotangent in place. For that last part every operation
returns the buffer, which the caller must pass on.

A `plain` buffer uses dense JAX operations instead, which any transformation can pass through. So
does one that restarts, since it is small and its rows are rewritten. Those operations also ignore
the rows written later, so the reverse pass keeps one copy of it for each cycle.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jflex.core.batching import put_row
from jflex.core.mesh import varying
from jflex.core.numerics import divide, eps, inner, like, matmul, norm, normalise, times
from jflex.krylov import rows as kernels
from jflex.krylov.restart import Storage
from jflex.krylov.rows import Coefficients, Rows, Vector, entry, first, with_entry

Factor = Inexact[Array, "capacity capacity"]

# A vector counts as dependent if fewer rounding units than this are left of it.
_BREAKDOWN = 32


class Stack(eqx.Module):
    """Vectors stored one to a row."""

    rows: Rows
    storage: Storage = eqx.field(static=True)

    @classmethod
    def empty(cls, capacity: int, vector: Vector, storage: Storage) -> Self:
        """Room for `capacity` vectors like this one."""
        return cls(jnp.zeros((capacity, vector.size), vector.dtype), storage)

    @property
    def append_only(self) -> bool:
        """If so, the loop keeps no earlier copy."""
        return self.storage.memory is None

    @property
    def plain(self) -> bool:
        return self.storage.plain or not self.append_only

    def append(self, k: Array, w: Vector) -> tuple[Self, Vector]:
        """Store w as vector k, and return what was stored."""
        rows = self.rows.at[k].set(w) if self.plain else _append(self.rows, k, w)
        return eqx.tree_at(lambda stack: stack.rows, self, rows), w

    def combine(self, count: Array, y: Coefficients) -> tuple[Self, Vector]:
        """Σ yᵢ vᵢ over the first `count` vectors."""
        if self.plain:
            return self, matmul(first(count, y), self.rows)
        rows, total = _combine(self.rows, count, y)
        return eqx.tree_at(lambda stack: stack.rows, self, rows), total

    def columns(self, count: Array) -> Array:
        """The first `count` vectors as the columns of a matrix, padded with zeros."""
        return first(count, self.rows.T)

    def restricted(self, Q: Array) -> Self:
        """This buffer, holding only the combinations of its vectors that Q's columns name."""
        rows = jnp.pad(matmul(Q.T, self.rows), [(0, len(Q) - Q.shape[1]), (0, 0)])
        return eqx.tree_at(lambda stack: stack.rows, self, rows)


class Basis(Stack):
    """The QR factorisation of the vectors appended so far: Q in `rows`, and R."""

    factor: Factor

    @classmethod
    def empty(cls, capacity: int, vector: Vector, storage: Storage) -> Self:
        rows = Stack.empty(capacity, vector, storage).rows
        return cls(rows, storage, jnp.zeros((capacity, capacity), vector.dtype))

    @classmethod
    def starting_with(cls, capacity: int, w: Vector, storage: Storage) -> tuple[Self, Vector]:
        """A basis that holds w / ‖w‖, and that vector."""
        v, length = normalise(w)
        rows = jnp.pad(v[None], [(0, capacity - 1), (0, 0)])
        return cls(rows, storage, jnp.pad(like(length, w)[None, None], (0, capacity - 1))), v

    def append(self, k: Array, w: Vector) -> tuple[Self, Vector]:
        """Orthonormalise w against the first k vectors, store it as vector k, and return it.

        If w depends on them, that vector is zero: the process has broken down.
        """
        rows, factor, v = (_extend_plainly if self.plain else _extend)(self.rows, self.factor, k, w)
        return type(self)(rows, self.storage, factor), v

    def triangle(self, count: Array) -> Array:
        """R for the first `count` vectors, padded with zeros."""
        return first(count, self.factor)

    def broke_down(self, k: Array | int) -> Array:
        """Whether vector k is zero."""
        return self.factor[k, k] == 0

    def compressed(self, C: Array) -> tuple[Self, Array]:
        """The basis had it been given only those combinations of the appended vectors that C's
        columns name; and its vectors' coefficients in this one."""
        Q, R = factorised(matmul(self.factor, C))
        factor = jnp.pad(R, (0, len(Q) - len(R)))
        return type(self)(self.restricted(Q).rows, self.storage, factor), Q


def factorised(columns: Array) -> tuple[Array, Array]:
    """Q and R for a few columns. Where one depends on the earlier ones, Q's is zero. Unlike
    Householder's, this factorisation then keeps a finite derivative."""
    count = columns.shape[1]
    empty = varying(Basis.empty(count, columns[:, 0], Storage(plain=True)), columns)
    numbered = jnp.arange(count, dtype=jnp.int32), columns.T
    basis, _ = jax.lax.scan(lambda basis, column: basis.append(*column), empty, numbered)
    return basis.rows.T, basis.factor


def _normalised(
    factor: Factor, k: Array, w: Vector, h: Coefficients, length: Array
) -> tuple[Factor, Vector]:
    """The factor with its column k, and vector k."""
    length = jnp.where(length < _BREAKDOWN * eps(w) * norm(h), 0, length)
    return with_entry(factor, k, with_entry(h, k, like(length, h))[:, None]), divide(w, length)


def _extend_plainly(rows: Rows, factor: Factor, k: Array, w: Vector) -> tuple[Rows, Factor, Vector]:
    factor, v = _normalised(factor, k, *kernels.orthogonalise_whole(rows, k, w))
    return rows.at[k].set(v), factor, v


@jax.custom_vjp
def _extend(rows: Rows, factor: Factor, k: Array, w: Vector) -> tuple[Rows, Factor, Vector]:
    factor, v = _normalised(factor, k, *kernels.orthogonalise(rows, k, w))
    return put_row(rows, k, v), factor, v


def _extend_replay(rows: Rows, factor: Factor, k: Array, w: Vector) -> tuple[tuple, tuple]:
    return (rows, factor, entry(rows, k)), (rows, factor, k)


def _extend_reverse(saved: tuple, cotangents: tuple) -> tuple:
    """The adjoint of h = Q⁺w, w′ = w − Qh, β = ‖w′‖, v = w′/β.

    JAX's complex cotangents are the conjugates of gradients, hence the `conj` in and out.
    """
    (rows, factor, k), (d_rows, d_factor, d_v) = saved, cotangents
    v, h, beta = entry(rows, k), factor[:, k], factor[k, k].real
    d_v, d_h = (d_v + entry(d_rows, k)).conj(), d_factor[:, k].conj()
    d_left = divide(d_v - times(inner(v, d_v).real, v), beta) + times(d_h[k].real, v)
    e = first(k, d_h) - kernels.project(rows, k, d_left)
    d_w = (d_left + kernels.combine(rows, k, e)).conj()
    return kernels.add_outer(d_rows, k, (-h, d_w), (e, times(beta, v).conj())), d_factor, None, d_w


_extend.defvjp(_extend_replay, _extend_reverse)


@jax.custom_vjp
def _append(rows: Rows, k: Array, w: Vector) -> Rows:
    return put_row(rows, k, w)


_append.defvjp(lambda rows, k, w: (rows, k), lambda k, d_rows: (d_rows, None, entry(d_rows, k)))


@jax.custom_vjp
def _combine(rows: Rows, count: Array, y: Coefficients) -> tuple[Rows, Vector]:
    return rows, kernels.combine(rows, count, y)


def _combine_replay(rows: Rows, count: Array, y: Coefficients) -> tuple[tuple, tuple]:
    return (rows, kernels.combine(rows, count, y)), (rows, count, y)


def _combine_reverse(saved: tuple, cotangents: tuple) -> tuple:
    (rows, count, y), (d_rows, d_total) = saved, cotangents
    d_y = kernels.project(rows, count, d_total.conj()).conj()
    return kernels.add_outer(d_rows, count, (y, d_total)), None, d_y


_combine.defvjp(_combine_replay, _combine_reverse)
