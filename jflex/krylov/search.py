"""Roots and minima in λ, found on a frozen problem and differentiated implicitly.

The unknown is t = log(λ / scale), between a λ too small to matter and one that leaves nothing.
Every search has a fixed cost and no branches, so a batch pays no more than its items.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.mesh import varying
from jflex.core.numerics import divide, eps, reciprocal


class Searched(Protocol):
    """What a search asks of the projected problem."""

    @property
    def scale(self) -> Array:
        """The unit of λ."""

    def frozen(self) -> Self:
        """A copy that is cheap to evaluate many times."""


# f(projected, λ, parameter). All that is traced must arrive through these arguments.
Function = Callable[[Any, Array, Array], Array]

_SECTIONS = 16  # each round of a root search shrinks the bracket by this factor
_GRID = 128  # points at which a function is sampled to find its lowest valley


def find_root(f: Function, projected: Searched, parameter: Array) -> Array:
    """The least λ at which f turns positive: zero if it starts so, and huge if it never does."""
    at = _frozen(f, projected, parameter)
    low, high = _range(parameter)
    t, starts_positive, turns = _first_crossing(at, low, high)
    t = _implicit(f, projected, parameter, t, turns & ~starts_positive)
    return jnp.where(starts_positive, 0, projected.scale * jnp.exp(t))


def find_minimum(f: Function, projected: Searched, parameter: Array) -> Array:
    """The λ at which f is least. It may be zero, or huge."""
    grid = jnp.linspace(*_range(parameter), _GRID)
    values = jax.vmap(_frozen(f, projected, parameter))(grid)
    best = jnp.argmin(values)
    # Towards either end f is flat, and a dip of a few rounding units is no valley.
    near = values <= values[best] * (1 + 64 * eps(values))
    slope = functools.partial(_slope, f)
    low, high = grid[jnp.maximum(best - 1, 0)], grid[jnp.minimum(best + 1, _GRID - 1)]
    t, starts_positive, turns = _first_crossing(_frozen(slope, projected, parameter), low, high)
    found = turns & ~starts_positive & ~near[0] & ~near[-1]
    t = jnp.where(found, t, jnp.where(near[-1], grid[-1], grid[best]))
    t = _implicit(slope, projected, parameter, t, found)
    return jnp.where(near[0], 0, projected.scale * jnp.exp(t))


def _range(parameter: Array) -> tuple[Array, Array]:
    digits = -math.log(eps(parameter))
    return jnp.asarray(-2 * digits, parameter.dtype), jnp.asarray(digits, parameter.dtype)


def _slope(f: Function, projected: Searched, lam: Array, parameter: Array) -> Array:
    """∂f / ∂log λ."""
    return jax.jvp(lambda lam: f(projected, lam, parameter), (lam,), (lam,))[1]


def _frozen(f: Function, projected: Searched, parameter: Array) -> Callable[[Array], Array]:
    projected, parameter = projected.frozen(), lax.stop_gradient(parameter)
    scale = projected.scale
    return lambda t: f(projected, scale * jnp.exp(t), parameter)


def _first_crossing(f: Callable[[Array], Array], low: Array, high: Array) -> tuple[Array, ...]:
    """Where f first turns positive, whether it is so at `low`, and whether it is anywhere."""
    fractions = jnp.linspace(0, 1, _SECTIONS + 1, dtype=low.dtype)

    def narrow(bracket: Array, _: None) -> tuple[Array, Array]:
        t = bracket[0] + fractions * (bracket[1] - bracket[0])
        values = jax.vmap(f)(t)
        positive = values > 0
        upper = jnp.maximum(jnp.argmax(positive.at[-1].set(True)), 1)
        ends = lax.dynamic_slice_in_dim(jnp.stack([t, values]), upper - 1, 2, axis=1)
        return ends.ravel(), jnp.stack([positive[0], positive.any()])

    # The rounds find half of the digits, and the closing secant step the other half.
    rounds = math.ceil(math.log(100 / math.sqrt(eps(low)), _SECTIONS))
    start = varying(jnp.stack([low, high, low, high]), f(low))
    (low, high, f_low, f_high), flags = lax.scan(narrow, start, length=rounds)
    fraction = jnp.clip(divide(f_low, f_low - f_high), 0, 1)
    return low + fraction * (high - low), flags[0, 0], flags[0, 1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(f: Function, projected: Searched, parameter: Array, t: Array, found: Array) -> Array:
    """t itself, which where `found` moves with the problem so that f stays zero."""
    return t


@_implicit.defjvp
def _implicit_jvp(f: Function, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    projected, parameter, _, found = primals
    t = _implicit(f, *primals)
    safe = jnp.where(found, t, 0)

    def at(projected: Searched, parameter: Array, t: Array) -> Array:
        return f(projected, projected.scale * jnp.exp(t), parameter)

    slope = jax.jvp(lambda t: at(projected, parameter, t), (safe,), (jnp.ones_like(t),))[1]
    push = jax.jvp(lambda p, q: at(p, q, safe), primals[:2], tangents[:2])[1]
    return t, push * -reciprocal(jnp.where(found, slope, 0))
