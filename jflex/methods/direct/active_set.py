"""min ‖B w − c‖² + 2 Σ kinkᵢ |wᵢ| within bounds, by an active-set method.

It is that of Lawson and Hanson (1974), with zero as one more place at which an entry may be held.
The entries that are not held span a face, on which the objective is quadratic. Each pivot moves
towards the face's minimiser until an entry has to be held. At that minimiser, entries that pull
away are set free. The number of pivots hardly depends on how badly B is conditioned.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jflex.core.mesh import varying
from jflex.core.numerics import divide, eps, like, matmul

# In rounding units: a ridge that keeps every face's triangle invertible, and the singular value
# below which a face counts as singular.
_RIDGE, _SINGULAR = 4, 32


class Boxed(NamedTuple):
    """The problem. B has columns of norm 1, and c a norm of about 1."""

    B: Array
    kink: Array
    lower: Array
    upper: Array


class Face(NamedTuple):
    """Where the search stands."""

    w: Array
    residual: Array  # c − B w. It is updated, so that its rounding errors shrink with the steps
    free: Array
    side: Array  # of zero, ±1, on which each free entry stays
    gain: Array  # the fall of the objective since entries were last set free
    solved: Array
    pivots: Array


def minimise(problem: Boxed, w: Array, residual: Array) -> Face:
    """Pivot from a feasible w until it is the minimiser, or for a few pivots to each entry."""
    free = (problem.lower < w) & (w < problem.upper) & ((w != 0) | (problem.kink == 0))
    start = Face(w, residual, free, jnp.sign(w), like(jnp.inf, w), jnp.array(False), jnp.int32(0))
    return lax.while_loop(
        lambda face: ~face.solved & (face.pivots < 8 * len(w) + 8),
        lambda face: _pivot(problem, face),
        varying(start, problem),
    )


def factorised_face(B: Array, free: Array, residual: Array) -> tuple[Array, Array]:
    """R⁻¹ and Qᵀ residual, where Q R is B on the free columns and the identity on the others."""
    ridge = jnp.diag(jnp.where(free, like(_RIDGE * eps(B), B), 1))
    top = jnp.concatenate([jnp.where(free[None], B, 0), residual[:, None]], axis=1)
    R = jnp.linalg.qr(jnp.concatenate([top, jnp.pad(ridge, [(0, 1), (0, 1)])]), mode="r")
    return solve_triangular(R[:-1, :-1], jnp.eye(len(free), dtype=B.dtype)), R[:-1, -1]


def _pivot(problem: Boxed, face: Face) -> Face:
    (B, kink, lower, upper), (w, residual, free, side, gain, _, pivots) = problem, face
    inverse, along = factorised_face(B, free, residual)
    along -= matmul(jnp.where(free, kink * side, 0), inverse)
    step = jnp.where(free, matmul(inverse, along), 0)

    # A column that depends on the earlier ones is held where it is. If it has a kink, it need not
    # be: the long step along the null space ends where some entry reaches zero.
    singular = free & (kink == 0) & (jnp.linalg.norm(inverse, axis=0) * _SINGULAR * eps(w) > 1)
    dependent = singular & (jnp.arange(len(w)) == jnp.argmax(singular))

    stop = jnp.where(step > 0, upper, lower)
    stop = jnp.where((kink > 0) & (side * step < 0) & (side * stop < 0), 0, stop)
    reach = jnp.where(step == 0, jnp.inf, jnp.maximum(divide(stop - w, step), 0))
    length = jnp.where(singular.any(), 0, jnp.minimum(reach.min(), 1))
    blocked = (reach <= length) & ~singular.any()
    moved = face._replace(
        w=jnp.where(blocked, stop, w + length * step),
        residual=residual - matmul(B, length * step),
        free=free & ~blocked & ~dependent,
        gain=gain + length * (2 - length) * jnp.sum(along**2),
        pivots=pivots + 1,
    )
    pairs = zip(_released(problem, moved), moved, strict=True)
    return Face(*(jnp.where(length < 1, short, arrived) for arrived, short in pairs))


def _released(problem: Boxed, face: Face) -> Face:
    """From the minimiser of a face, free the entries that pull hardest, at most doubling their
    number. The problem is solved once that brings no gain."""
    (B, kink, lower, upper), w = problem, face.w
    pull, size = matmul(face.residual, B), jnp.linalg.norm(face.residual)
    up = jnp.where(w < upper, pull - jnp.where(w < 0, -kink, kink), 0)
    down = jnp.where(w > lower, -pull - jnp.where(w > 0, -kink, kink), 0)
    force = jnp.where(face.free, 0, jnp.maximum(up, down))
    weakest = jnp.sort(force)[-jnp.maximum(face.free.sum(), 1)]
    freed = (force >= weakest) & (force > eps(w) * size)
    side = jnp.where(w != 0, jnp.sign(w), jnp.where(up > down, like(1, w), -1))
    solved = ~(face.gain > eps(w) ** 1.5 * (size**2 + eps(w)))
    free, gain = face.free | (freed & ~solved), jnp.zeros_like(face.gain)
    return face._replace(free=free, side=side, gain=gain, solved=solved)
