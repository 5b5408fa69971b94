"""Tell a map that is linear over the complex numbers from one that is so only over the reals."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jflex.core.inputs import Shape, is_traced
from jflex.core.numerics import signs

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

    def products(fn: Callable[[Array], Array]) -> tuple[Array, Array]:
        x = signs(shape, np.complex64) + signs(shape, np.complex64, seed=1) / 3
        return fn(x), fn(1j * x)

    found = run_now(products, fn, _arbitrary)
    return "real" if found is None else linearity_from(*found)


def run_now(
    compute: Callable[[Any], Any], tree: Any, stand_in: Callable[[Array], np.ndarray]
) -> list[Array] | None:
    """The leaves of `compute(tree)`, even under `jit`.

    Traced values, in `tree` or closed over, cannot be read, so each is replaced by its `stand_in`.
    The result is None if one that is closed over differs between the devices of a `shard_map`.
    """

    def readable(value: Any) -> Any:
        if not is_traced(value):
            return value
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return jnp.broadcast_to(jax.random.key(0, dtype=value.dtype), value.shape)
        return stand_in(value)

    def run() -> list[Array]:
        with jax.core.eval_context():
            arrays, rest = eqx.partition(jax.tree.map(readable, tree), eqx.is_array)
            traced = jax.make_jaxpr(lambda arrays: compute(eqx.combine(arrays, rest)))(arrays)
            values = list(map(readable, traced.consts)), jax.tree.leaves(arrays)
            return jax.jit(lambda c, a: jax.core.eval_jaxpr(traced.jaxpr, c, *a))(*values)

    if not jax.sharding.get_abstract_mesh().manual_axes:
        return run()
    with ThreadPoolExecutor(1) as pool:  # JAX keeps the mesh for each thread, and this has none
        attempt = pool.submit(run)
        return None if attempt.exception() else attempt.result()


def _arbitrary(value: Array) -> np.ndarray:
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return np.ones(value.shape, value.dtype)
    real, imaginary = np.random.default_rng(0).uniform(0.2, 0.8, (2, *value.shape))
    return np.asarray(real + 1j * imaginary if np.iscomplexobj(value) else real, value.dtype)
