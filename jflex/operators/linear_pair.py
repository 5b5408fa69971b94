"""Declare two functions each other's transpose, for every JAX transformation."""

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
    `custom_linear_solve` has every rule needed, but only for square maps, so it is handed the
    square map (x, y) ↦ (0, forward(x)) as its "solver". Values the functions close over get
    no derivative.
    """

    def there(_: Any, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.zeros_like(pair[0]), forward(pair[0])

    def back(_: Any, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        return transpose(pair[1]), jnp.zeros_like(pair[1])

    return lax.custom_linear_solve(lambda v: v, (x, jnp.zeros(out_shape, x.dtype)), there, back)[1]
