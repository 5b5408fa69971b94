"""Small factorisations from Gram matrices, for a few directions that are not orthogonal."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from jflex._numerics import divide, dots, eps, like, matmul, square_root, times
from jflex.krylov.tikhonov import Tikhonov


def gram(vectors: Sequence[Array], weights: Array | None = None) -> Array:
    """The matrix of vᵢᴴ diag(weights) vⱼ, from one pass over the vectors."""
    count = len(vectors)
    weighted = vectors if weights is None else [times(weights, v) for v in vectors]
    pairs = list(itertools.combinations_with_replacement(range(count), 2))
    values = dots([(vectors[i], weighted[j]) for i, j in pairs])
    index = np.array(
        [[pairs.index((min(i, j), max(i, j))) for j in range(count)] for i in range(count)]
    )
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


def standard_form(
    fit: Array, penalty: Array, misfit: Array, slope: Array, lam: Array
) -> tuple[Tikhonov, Array]:
    """min ‖A S y − r‖² + λ‖L (x + S y)‖² in standard form, and the map from there back to y.

    Solving for the step y, and not for the new x, keeps rounding errors as small as the step.

    Args:
        fit: The Gram matrix of the columns of A S, followed by r / ‖r‖.
        penalty: The Gram matrix of the columns of L S.
        misfit: ‖r‖.
        slope: (L S)ᴴ L x.
        lam: The last λ.
    """
    # A direction that the penalty cannot see, such as a constant under TV, gets a faint one.
    # It only shortens the step, and never by much. An empty direction gets any.
    seen, fitted = jnp.diagonal(penalty).real, jnp.diagonal(fit).real[:-1]
    ratio = divide(seen.sum(), fitted.sum())
    faint = eps(seen) * jnp.where(ratio == 0, 1, ratio)
    floor = fitted * jnp.where(lam * faint > 0.01, divide(like(0.01, lam), lam), faint)
    F, P = root(fit), root(penalty, jnp.where((seen == 0) & (floor == 0), 1, floor))
    back = solve_triangular(P, jnp.eye(len(P), dtype=P.dtype))
    rhs, offset = times(misfit, F[:, -1]), matmul(back.T.conj(), slope)
    return Tikhonov.factorise(matmul(F[:, :-1], back), rhs, offset=offset), back
