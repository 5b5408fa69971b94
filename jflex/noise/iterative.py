"""The noise level, from products with A alone.

Both iterations have fixed coefficients, unlike a Krylov method, so their result and its
derivative are not at the mercy of rounding.
"""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex._numerics import abs2, anywhere, divide, inner, norm, signs, times, varying
from jflex.operators.base import Operator
from jflex.operators.probing import estimate_norm

_DEPTH = 10.0  # the filter damps what A sees by cosh of this, about 10⁴
_ROUND = 20  # the lasso takes up to this many rounds of this many steps
_THRESHOLD = 1.4  # in noise deviations: near the minimax choice when 1 in 20 is not zero


def from_null_space(A: Operator, b: Array, gain: Array, degree: int) -> tuple[Array, Array]:
    """‖e‖ from the part of b that A can hardly produce, and the dimension of that part.

    A Chebyshev polynomial in A Aᴴ filters out the rest. What the same filter leaves of random
    signs says what share of white noise gets through.
    """
    edge, ceiling = math.tanh(_DEPTH / (2 * degree)) ** 2, 1.1 * gain

    def shifted(y: Array) -> Array:
        product = divide(A(divide(A.adjoint(y), ceiling)), ceiling)
        return ((1 + edge) * y - 2 * product) / (1 - edge)

    def filtered_norm(y: Array) -> Array:
        def recur(pair: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], None]:
            older, newer = pair
            product = shifted(newer)
            return (newer, jnp.where(j == 0, product, 2 * product - older)), None

        last = lax.scan(jax.checkpoint(recur), varying((y, y), b), jnp.arange(degree))[0][1]
        return norm(last) / math.cosh(_DEPTH)

    probes = min(max(8192 // b.size, 1), 16)
    vectors = jnp.stack([b, *(signs(b.shape, b.dtype, seed=seed) for seed in range(probes))])
    norms = (jax.vmap(filtered_norm) if probes > 1 else lambda v: lax.map(filtered_norm, v))(
        vectors
    )
    dimension = jnp.mean(norms[1:] ** 2)

    count = jnp.clip(dimension, 0.5, b.size * (1 - 1e-3))
    margin = jnp.sqrt((1 / count - 1 / b.size) * (1 + 1 / probes) / 2)
    margin += 4 * (1 / count - 1 / b.size) / count  # a handful of samples can all be small
    level = norms[0] * jnp.sqrt(b.size / count) * (1 + margin)
    return jnp.where(dimension < 0.5, jnp.inf, level), dimension


def from_sparse_fit(A: Operator, b: Array) -> Array:
    """‖e‖ from the residual of a lasso, whose degrees of freedom are its nonzero coefficients.

    The threshold follows the residual down, as in the scaled lasso. Alone among the estimators,
    this needs neither smooth data nor small singular values.
    """
    gain, m = 1.05 * estimate_norm(A, b), b.size
    samples = A.adjoint(signs(b.shape, b.dtype))
    column = divide(norm(samples), gain) / math.sqrt(samples.size)

    def step(carry: tuple, _: None) -> tuple[tuple, None]:  # FISTA on A / gain, with restarts
        s, r, ahead, r_ahead, age = carry
        z = ahead + divide(A.adjoint(r_ahead), gain)
        threshold = _THRESHOLD * column * norm(r) / math.sqrt(m)
        new = times(divide(jnp.maximum(jnp.abs(z) - threshold, 0), jnp.abs(z)), z)
        new_r = b - divide(A(new), gain)
        age = jnp.where(inner(ahead - new, new - s).real > 0, 0, age + 1)
        push = age / (age + 3)
        return (new, new_r, new + times(push, new - s), new_r + times(push, new_r - r), age), None

    def round_of_steps(carry: tuple) -> tuple[tuple, Array]:
        new = lax.scan(step, carry, length=_ROUND)[0]
        return new, norm(new[1]) < 0.98 * norm(carry[1])

    @jax.checkpoint
    def while_falling(state: tuple[tuple, Array], _: None) -> tuple[tuple[tuple, Array], None]:
        carry, falling = state
        new = lax.cond(anywhere(falling), round_of_steps, lambda _: state, carry)
        return jax.tree.map(lambda a, b: jnp.where(falling, a, b), new, state), None

    zero = jnp.zeros_like(samples)
    start = (zero, b, zero, b, jnp.zeros_like(gain)), jnp.array(True)
    (s, r, *_), _ = lax.scan(while_falling, varying(start), length=_ROUND)[0]
    spare = m - jnp.sum(abs2(s) > 0).astype(gain.dtype)
    margin = 0.05 + 1 / jnp.sqrt(jnp.maximum(spare, 1))  # it runs a few percent low on CT
    level = norm(r) * jnp.sqrt(m / jnp.maximum(spare, 1)) * (1 + margin)
    return jnp.where(spare < 0.1 * m, jnp.inf, level)
