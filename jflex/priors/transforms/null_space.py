"""Projections onto the part of x that a transform cannot see."""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jflex.core.inputs import Shape
from jflex.core.numerics import divide, eps, matmul, norm, signs, times

Projection = Callable[[Array], Array]  # also a pytree

_SEARCHED_WHOLE = 128  # unknowns; an SVD of that width takes milliseconds


class Mean(eqx.Module):
    """Onto arrays that are constant along some axes."""

    axes: Shape = eqx.field(static=True)

    keeps_constants = True

    def __call__(self, x: Array) -> Array:
        return jnp.broadcast_to(x.mean(self.axes, keepdims=True), x.shape)


class Plane(eqx.Module):
    """Onto arrays that are affine along some axes."""

    axes: Shape = eqx.field(static=True)

    keeps_constants = True

    def __call__(self, x: Array) -> Array:
        mean = Mean(self.axes)
        total = mean(x)
        for axis in self.axes:
            ramp = jax.lax.broadcasted_iota(x.real.dtype, x.shape, axis) - (x.shape[axis] - 1) / 2
            total += times(divide(ramp, mean(ramp**2)), mean(times(ramp, x)))
        return total


class Span(eqx.Module):
    """Onto the span of some rows, each of which is zero or of length one."""

    rows: Array

    def __call__(self, x: Array) -> Array:
        return matmul(matmul(self.rows.conj(), x.ravel()), self.rows).reshape(x.shape)


def find_null_space(transform: Callable[[Array], Array], x: Array) -> Span:
    """The null space of a transform of arrays like x, as far as a short search finds it.

    Small problems are searched whole. In others the candidates are what differences of up to
    third order lose: polynomials of degree two.
    """
    rows = jnp.eye(x.size, dtype=x.dtype) if x.size <= _SEARCHED_WHOLE else _quadratics(x)
    images = jax.vmap(lambda row: transform(row.reshape(x.shape)).ravel())(rows)
    missing = max(len(rows) - images.shape[1], 0)
    images = jax.lax.stop_gradient(jnp.pad(images, [(0, 0), (0, missing)]))
    U, sigma, _ = jnp.linalg.svd(jnp.nan_to_num(images), full_matrices=False)
    gain = jax.lax.stop_gradient(norm(transform(signs(x.shape, x.dtype)))) / math.sqrt(x.size)
    lost = sigma <= 32 * eps(sigma) * gain
    return Span(jnp.where(lost[:, None], matmul(U.T.conj(), rows), 0))


def _quadratics(x: Array) -> Array:
    """An orthonormal basis, one flattened polynomial to a row."""
    lines = [np.linalg.qr(np.vander(np.linspace(-1, 1, n), min(n, 3), True))[0].T for n in x.shape]
    outer = functools.partial(jnp.tensordot, axes=0)
    degrees = (d for d in np.ndindex(*map(len, lines)) if sum(d) <= 2)
    factors = ([jnp.asarray(f[i], x.dtype) for f, i in zip(lines, d, strict=True)] for d in degrees)
    rows = [functools.reduce(outer, each) for each in factors]
    return jnp.stack(rows).reshape(len(rows), -1)
