"""Declare two functions each other's transpose, for every JAX transformation."""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

from jflex.core.inputs import Shape
from jflex.core.numerics import sum_of

Linear = Callable[[Array], Array]
Family = Callable[[PyTree, Array], Array]  # (parameters, x), linear in x


def apply_linear(forward: Linear, transpose: Linear, x: Array, out_shape: Shape) -> Array:
    """forward(x), differentiated in x by calling `forward` and `transpose`, never by tracing them.

    `custom_vjp` would rule out forward mode, and `linear_call` cannot be batched.
    `custom_linear_solve` has every rule needed, but only for square maps, so its "solver" is
    `forward` padded with zeros to a square. Values the functions close over get no derivative.
    """
    size = max(x.size, math.prod(out_shape))

    def padded(array: Array) -> Array:
        return jnp.pad(array.ravel(), (0, size - array.size))

    def cropped(vector: Array, shape: Shape) -> Array:
        return vector[: math.prod(shape)].reshape(shape)

    def square(fn: Linear, shape: Shape) -> Callable[[Any, Array], Array]:
        return lambda _, vector: padded(fn(cropped(vector, shape)))

    there, back = square(forward, x.shape), square(transpose, out_shape)
    return cropped(lax.custom_linear_solve(lambda v: v, padded(x), there, back), out_shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def apply_family(
    forward: Family, transpose: Family, smooth: Family, parameters: PyTree, x: Array
) -> Array:
    """forward(parameters, x), differentiated in x as by `apply_linear`.

    In the parameters JAX differentiates `smooth`, which computes the same as `forward`.
    """
    return forward(parameters, x)


@functools.partial(apply_family.defjvp, symbolic_zeros=True)
def _apply_family_jvp(
    forward: Family, transpose: Family, smooth: Family, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    (parameters, x), (d_parameters, dx) = primals, tangents
    y, terms = apply_family(forward, transpose, smooth, parameters, x), []
    if not isinstance(dx, SymbolicZero):
        there, back = (functools.partial(fn, parameters) for fn in (forward, transpose))
        terms.append(apply_linear(there, back, dx, y.shape))
    moving = jax.tree.map(lambda d: not isinstance(d, SymbolicZero), d_parameters)
    if any(jax.tree.leaves(moving)):
        (own, fixed), d_own = eqx.partition(parameters, moving), eqx.filter(d_parameters, moving)
        terms.append(jax.jvp(lambda p: smooth(eqx.combine(p, fixed), x), (own,), (d_own,))[1])
    return y, sum_of(terms)
