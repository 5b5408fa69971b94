"""Solve H x = rhs for an implicit gradient, given products with H and its diagonal.

Both work on the system scaled to a unit diagonal, until its residual has fallen to a `tolerance`.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.mesh import varying
from jflex.core.numerics import divide, eps, inner, matmul, norm, normalise
from jflex.krylov.rows import orthogonalise_whole

Product = Callable[[Array], Array]

_MOST_STEPS = 5000
_CYCLE = 40  # steps of GMRES between restarts


def conjugate_gradients(H: Product, rhs: Array, diagonal: Array, tolerance: Array) -> Array:
    """For a symmetric H. It stops short of a direction along which H is not positive."""
    scale = lax.rsqrt(diagonal)
    r, length = normalise(scale * rhs)

    def step(carry: tuple) -> tuple:
        x, r, d, square, k = carry
        Hd = scale * H(scale * d)
        t = jnp.maximum(divide(square, inner(d, Hd)), 0)
        r = jnp.where(t > 0, r - t * Hd, 0)
        return x + t * d, r, r + divide(inner(r, r), square) * d, inner(r, r), k + 1

    def unfinished(carry: tuple) -> Array:
        return (carry[3] > tolerance**2) & (carry[4] < _MOST_STEPS)

    start = varying((jnp.zeros_like(r), r, r, inner(r, r), jnp.int32(0)), tolerance)
    return length * scale * lax.while_loop(unfinished, step, start)[0]


def restarted_gmres(H: Product, rhs: Array, diagonal: Array, tolerance: Array) -> Array:
    """For any H."""
    scale, size = lax.rsqrt(diagonal), min(_CYCLE, rhs.size)
    b, length = normalise((scale * rhs).ravel())

    def product(v: Array) -> Array:
        return (scale * H(scale * v.reshape(rhs.shape))).ravel()

    def arnoldi(k: Array, carry: tuple) -> tuple:
        V, hessenberg = carry
        w, h, left = orthogonalise_whole(V, k + 1, product(V[k]))
        left = jnp.where(left < eps(w) * norm(h), 0, left)
        return V.at[k + 1].set(divide(w, left)), hessenberg.at[:, k].set(h.at[k + 1].set(left))

    def cycle(carry: tuple) -> tuple:
        x, r, _, k = carry
        v, beta = normalise(r)
        start = jnp.pad(v[None], [(0, size), (0, 0)]), jnp.zeros((size + 1, size), v.dtype)
        V, hessenberg = lax.fori_loop(0, size, arnoldi, varying(start))
        y = beta * jnp.linalg.pinv(jnp.nan_to_num(hessenberg), rtol=eps(v))[:, 0]
        x = x + matmul(y, V[:-1])
        return x, b - product(x), beta, k + size

    def unfinished(carry: tuple) -> Array:
        _, r, before, k = carry
        return (norm(r) > tolerance) & (norm(r) < 0.999 * before) & (k < _MOST_STEPS)

    start = varying((jnp.zeros_like(b), b, jnp.full((), 2, b.dtype), jnp.int32(0)), tolerance)
    return length * scale * lax.while_loop(unfinished, cycle, start)[0].reshape(rhs.shape)
