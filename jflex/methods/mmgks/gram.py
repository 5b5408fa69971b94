"""Small factorisations from Gram matrices, for a few directions that are not orthogonal."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jflex.core.numerics import divide, dots, eps, like, matmul, reciprocal, square_root, times
from jflex.krylov.tikhonov import Tikhonov


def gram(vectors: Sequence[Array], weights: Array | None = None) -> Array:
    """The matrix of vᵢᴴ diag(weights) vⱼ, from one pass over the vectors."""
    count = len(vectors)
    weighted = vectors if weights is None else [times(weights, v) for v in vectors]
    pairs = list(itertools.combinations_with_replacement(range(count), 2))
    values = dots([(vectors[i], weighted[j]) for i, j in pairs])
    index = np.zeros((count, count), int)
    index[np.triu_indices(count)] = index.T[np.triu_indices(count)] = range(len(pairs))
    return jnp.where(np.tri(count, k=-1, dtype=bool), values[index].conj(), values[index])


def root(G: Array, floor: Array | float = 0.0) -> Array:
    """An upper triangular R with RᴴR = G, up to a ridge at the level of rounding.

    The ridge keeps R invertible when the vectors behind G depend on each other. Lengths below
    `floor` count as `floor`.
    """
    squares = jnp.maximum(jnp.diagonal(G).real, floor)
    lengths = square_root(squares)
    cosines = divide(divide(G, lengths[:, None]), lengths[None, :])
    identity = jnp.eye(len(G), dtype=G.dtype)
    cosines = jnp.where((identity == 1) | ~jnp.isfinite(cosines), identity, cosines)
    lowest = jnp.linalg.eigvalsh(lax.stop_gradient(cosines))[0]
    ridge = like(8 * len(G) * eps(lengths) + 2 * jnp.maximum(-lowest, 0), G)
    return times(lengths[None, :], jnp.linalg.cholesky(cosines + ridge * identity).T.conj())


class Grams(NamedTuple):
    """The problem min ‖A S y − r‖² + λ‖L (x + S y)‖², for a step y along the columns of S."""

    fit: Array  # the Gram matrix of the columns of A S, followed by r / ‖r‖
    penalty: Array  # and of those of L S
    misfit: Array  # ‖r‖
    slope: Array  # (L S)ᴴ L x


def normal_equations(grams: Grams, lam: Array) -> tuple[Array, Array]:
    """G and the right-hand side for y. Solving for the step, and not for the new x, keeps rounding
    errors as small as the step."""
    fit, penalty, misfit, slope = grams
    share, unit = lam / jnp.maximum(lam, 1), 1 / jnp.maximum(lam, 1)  # so that nothing overflows
    G = times(unit, fit[:-1, :-1]) + times(share, penalty)
    return G, times(unit * misfit, fit[:-1, -1]) - times(share, slope)


def solve_gram(G: Array, rhs: Array) -> Array:
    """G⁻¹ rhs for a Gram matrix, with a ridge at the level of rounding."""
    scale = reciprocal(square_root(jnp.diagonal(G).real))
    ridge = 8 * len(G) * eps(scale)
    cosines = times(scale[:, None], times(scale[None], G)) + ridge * jnp.eye(len(G), dtype=G.dtype)
    inverse = _swept(lax.stop_gradient(cosines), ridge / 2)

    def product(matrix: Array, v: Array) -> Array:
        return jnp.sum(matrix * v[None], axis=1)

    y = lax.custom_linear_solve(
        lambda v: product(cosines, v),
        times(scale, rhs),
        lambda _, v: product(inverse, v),
        lambda _, v: product(inverse.T, v),
    )
    return times(scale, y)


def _swept(G: Array, least: float) -> Array:
    """The inverse, by Gauss-Jordan elimination. A direction whose pivot is below `least` depends on
    the earlier ones, and is left out. LAPACK would take the matrices of a batch one at a time."""
    index = np.arange(len(G))
    table = jnp.concatenate([jnp.where(jnp.isfinite(G), G, 0), jnp.eye(len(G), dtype=G.dtype)], 1)
    for j in index:
        pivot = table[j, j].real
        row = divide(table[j : j + 1], jnp.where(pivot > least, pivot, 0))
        table = jnp.where(index[:, None] == j, row, table - table[:, j : j + 1] * row)
    return table[:, len(G) :]


def standard_form(grams: Grams, lam: Array) -> tuple[Tikhonov, Array]:
    """The problem for any λ, and the map from its solution back to y. `lam` is the last λ."""
    fit, penalty, misfit, slope = grams
    # Standard form inverts the penalty, so a direction in its null space, such as a constant under
    # TV, is given a tiny penalty. That shortens the step by 1% at most. A zero direction gets 1.
    seen, fitted = jnp.diagonal(penalty).real, jnp.diagonal(fit).real[:-1]
    ratio = divide(seen.sum(), fitted.sum())
    faint = eps(seen) * jnp.where(ratio == 0, 1, ratio)
    floor = fitted * jnp.where(lam * faint > 0.01, divide(like(0.01, lam), lam), faint)
    floor = jnp.append(jnp.where((seen == 0) & (floor == 0), 1, floor), 1)
    # In one call: two large batches of LAPACK at once wait on each other for ever on two cores.
    F, P = jax.vmap(root)(jnp.stack([fit, jnp.pad(penalty, (0, 1))]), jnp.stack([0 * floor, floor]))
    P = P[:-1, :-1]
    back = solve_triangular(P, jnp.eye(len(P), dtype=P.dtype))
    rhs, offset = times(misfit, F[:, -1]), matmul(back.T.conj(), slope)
    return Tikhonov.factorise(matmul(F[:, :-1], back), rhs, offset=offset), back
