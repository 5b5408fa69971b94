"""Tell a map that is linear over the complex numbers from one that is so only over the reals."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jflex._inputs import Shape, is_traced
from jflex._numerics import signs

Linearity = Literal["complex", "real input", "real"]

# Loose enough for a map that works in single precision behind a double-precision interface.
TOLERANCE = 1e-3


def linearity_from(of_real: Any, of_imaginary: Any) -> Linearity:
    """The kind of map that takes a real x to `of_real`, and ix to `of_imaginary`."""
    of_real, of_imaginary = (np.asarray(y, complex) for y in (of_real, of_imaginary))
    bound = TOLERANCE * np.linalg.norm(of_real)
    if np.linalg.norm(of_imaginary - 1j * of_real) <= bound:
        return "complex"
    return "real input" if not of_imaginary.any() else "real"


def probe_linearity(fn: Callable[[Array], Array], shape: Shape) -> Linearity:
    """The kind of a JAX function, known even under `jit`. If the probe gives NaN the answer is
    "real", which is true of every map."""

    def products() -> tuple[Array, Array]:
        x = signs(shape, np.complex64) + signs(shape, np.complex64, seed=1) / 3
        return fn(x), fn(1j * x)

    return linearity_from(*run_now(products, _arbitrary))


def run_now(compute: Callable[[], Any], stand_in: Callable[[Array], np.ndarray]) -> list[Array]:
    """The leaves of `compute()`, even under `jit`. Traced values that it closes over cannot be
    read, so each is replaced by its `stand_in`."""
    traced = jax.make_jaxpr(compute)()
    values = [stand_in(value) if is_traced(value) else value for value in traced.consts]
    with jax.core.eval_context():
        return jax.jit(lambda values: jax.core.eval_jaxpr(traced.jaxpr, values))(values)


def _arbitrary(value: Array) -> np.ndarray:
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return np.ones(value.shape, value.dtype)
    real, imaginary = np.random.default_rng(0).uniform(0.2, 0.8, (2, *value.shape))
    return np.asarray(real + 1j * imaginary if np.iscomplexobj(value) else real, value.dtype)
