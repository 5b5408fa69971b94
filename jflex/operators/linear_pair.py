"""Declare two functions each other's transpose, for every JAX transformation."""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex._inputs import Shape

Linear = Callable[[Array], Array]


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
