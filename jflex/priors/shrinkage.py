"""The proximal map of a power of a magnitude."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jflex.core.batching import anywhere
from jflex.core.mesh import varying
from jflex.core.numerics import divide, like, norm

_NEWTON_STEPS = 30


@jax.custom_jvp
def shrink(a: Array, t: Array, p: Array) -> Array:
    """The u ≥ 0 that minimises ½(u − a)² + t uᵖ, for a ≥ 0 and t ≥ 0 of one shape."""
    soft = jnp.maximum(a - t, 0)
    return lax.cond(
        anywhere(p != 1), lambda: jnp.where(p == 1, soft, _newton(a, t, p)), lambda: soft
    )


def _newton(a: Array, t: Array, p: Array) -> Array:
    """Solve v + τ p v^(p−1) = 1 for v = u / a.

    In log v the left side is convex, so Newton's method descends to the largest root from any
    point above it.
    """
    tau = t * jnp.where(a > 0, a, 1) ** (p - 2)
    # For p < 1 the minimiser jumps to zero once τ passes this value.
    q = jnp.minimum(p, 1)
    jump = (2 * (1 - q)) ** (1 - q) / (2 - q) ** (2 - q)
    alive = (a > 0) & ((p > 1) | (tau < jump))
    slope = jnp.where(alive, tau * p, 0)

    def improve(_: Array, log_v: Array) -> Array:
        v, pull = jnp.exp(log_v), slope * jnp.exp((p - 1) * log_v)
        return log_v - divide(v + pull - 1, v + (p - 1) * pull)

    start = jnp.where(p > 1, divide(-jnp.log(jnp.maximum(slope, 1)), p - 1), 0)
    return jnp.where(alive, a * jnp.exp(lax.fori_loop(0, _NEWTON_STEPS, improve, start)), 0)


@shrink.defjvp
def _shrink_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """Differentiate u − a + t p u^(p−1) = 0 where u > 0."""
    (_, t, p), (da, dt, dp) = primals, tangents
    u = shrink(*primals)
    safe = jnp.where(u > 0, u, 1)
    pull = safe ** (p - 1)
    gain = jnp.where(u > 0, divide(safe, safe + t * p * (p - 1) * pull), 0)
    return u, gain * (da - p * pull * dt - t * pull * (1 + p * jnp.log(safe)) * dp)


def shrink_within(s: Array, t: Array, p: Array, lower: Array, upper: Array) -> Array:
    """The u between the bounds that minimises ½(u − s)² + t |u|ᵖ, for a real s."""

    def clip(u: Array) -> Array:
        return jnp.clip(u, lower, upper)

    convex, least = clip(jnp.sign(s) * shrink(jnp.abs(s), t, p)), clip(jnp.zeros_like(s))

    def cost(u: Array) -> Array:
        return lax.stop_gradient((u - s) ** 2 / 2 + t * jnp.abs(u) ** p)

    def descend(u: Array, _: None) -> tuple[Array, None]:
        pull = t * p * jnp.where(least == 0, 1, jnp.abs(u)) ** (p - 1)
        return clip(jnp.sign(s) * jnp.maximum(jnp.abs(s) - pull, 0)), None

    def best_valley() -> Array:
        # For p < 1 there are two valleys, and the bounds may favour the one that `shrink` did not.
        outer = lax.scan(descend, clip(s), length=4 * _NEWTON_STEPS)[0]
        u = jnp.where((least != 0) & (cost(outer) < cost(convex)), outer, convex)
        return jnp.where(cost(least) < cost(u), least, u)

    return lax.cond(
        anywhere(p < 1), lambda: jnp.where(p < 1, best_valley(), convex), lambda: convex
    )


def typical_curvature(prox: Callable[[Array, Array], Array], s: Array) -> Array:
    """The c for which c‖s‖² shrinks s as far as this proximal map does, at the step size that takes
    s a tenth of the way to where a huge one would. It is 1 if no step size does that."""
    s = lax.stop_gradient(s)

    def moved(level: Array) -> Array:
        return lax.stop_gradient(divide(norm(s - prox(s, jnp.exp2(level))), norm(s)))

    top = like(64, s.real)
    aim = moved(top) / 10

    def bisect(level: Array, reach: Array) -> tuple[Array, None]:
        return jnp.where(moved(level) > aim, level - reach, level + reach), None

    level = lax.scan(bisect, varying(0 * top, aim), top / 2 ** like(np.arange(1, 11), top))[0]
    return jnp.where(jnp.abs(level) < top - 1, aim / jnp.exp2(level + 1), 1)
