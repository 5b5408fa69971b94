"""Learn about a map from its products: its norm, whether it is linear, and its adjoint."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jflex.core.inputs import Shape, is_traced, warn
from jflex.core.mesh import varying
from jflex.core.numerics import divide, inner, matched, norm, normalise, signs
from jflex.operators.base import Operator, result_dtype
from jflex.operators.blur.convolution import fast_size
from jflex.operators.linearity import TOLERANCE, run_now


def probe(shape: Shape, dtype: Any, seed: int) -> Array:
    """A seeded Gaussian array."""
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *shape))
    return jnp.asarray(real + 1j * imaginary if np.dtype(dtype).kind == "c" else real, dtype)


def dot_test(A: Operator, dtype: Any) -> Array:
    """|⟨Ax, y⟩ − ⟨x, Aᴴy⟩| relative to ‖Ax‖‖y‖, the worse of two trials.

    For a map that is linear over the reals only, the inner products are the real ones.
    """
    real, dtype = dtype, result_dtype(A, A.in_shape, dtype)
    linearity = A.linearity() if dtype.kind == "c" else "complex"
    x = probe(A.in_shape, real if linearity == "real input" else dtype, 0)
    Ax = A(x)

    def error(y: Array) -> Array:
        gap = inner(*matched(Ax, y)) - inner(*matched(x, A.adjoint(y))).astype(dtype)
        return divide(jnp.abs(gap if linearity == "complex" else gap.real), norm(Ax)) / norm(y)

    # A random y is nearly orthogonal to Ax, which hides a wrong adjoint of a large operator.
    aligned = jnp.where(norm(Ax) > 0, divide(Ax, norm(Ax)), 1)
    return jnp.maximum(error(probe(A.out_shape, dtype, 1)), error(aligned))


def estimate_norm(A: Operator, b: Array) -> Array:
    """‖A‖ from below, by ten power iterations from the data plus a random vector."""

    def iterate(y: Array, _: None) -> tuple[Array, Array]:
        return normalise(A(normalise(A.adjoint(y))[0]))

    start = normalise(b)[0] + signs(b.shape, b.dtype) / (2 * b.size**0.5)
    return jax.lax.scan(iterate, varying(start, A), length=10)[1][-1]


def measured(measure: Callable[[], Array]) -> float:
    """`measure()` evaluated now, even under `jit`; zero if it depends on traced values."""
    with jax.ensure_compile_time_eval():
        value = measure()
    return 0.0 if is_traced(value) else float(value)


def relative_gap(a: Array, b: Array) -> Array:
    """‖a − b‖ / (‖a‖ + ‖b‖)."""
    a, b = matched(a, b)
    return divide(norm(a - b), norm(a) + norm(b))


def require_linear(name: str, fn: Callable[[Array], Array], shape: Shape, dtype: Any) -> None:
    """Raise unless fn(x − 3y) = fn(x) − 3 fn(y) on random arrays."""

    def gap() -> Array:
        x, y = probe(shape, dtype, 0), probe(shape, dtype, 1)
        return relative_gap(fn(x - 3 * y), fn(x) - 3 * fn(y))

    error = measured(gap)
    if not error <= TOLERANCE:
        raise ValueError(
            f"{name} is not linear: on random x and y, f(x − 3y) and f(x) − 3 f(y) differ by "
            f"{error:.1e} of their size. Remove any clipping, absolute value or NaN, and subtract "
            "a constant offset from b instead."
        )


def warn_of_wrong_adjoint(error: float, cure: str) -> None:
    """Warn if a supplied adjoint has this error in the dot test, and that is too much."""
    if not error <= TOLERANCE:
        warn(
            f"The adjoint given for A fails the dot test: ⟨Ax, y⟩ and ⟨x, Aᴴy⟩ differ by "
            f"{error:.1e}, so solutions will be off. {cure}"
        )


def impulse_spectrum(gram: Callable[[Array], Array], shape: Shape, dtype: Any) -> Array:
    """`gram_spectrum` of an image, from what AᴴA makes of a point in the middle.

    The response is tapered to zero at the edges, which keeps its spectrum positive.
    """
    point = jnp.zeros(shape, dtype).at[shape[0] // 2, shape[1] // 2].set(1)
    taper = np.outer(*(1 - np.abs(np.arange(n) - n // 2) / (n // 2 + 1) for n in shape))
    grid = [fast_size(n * 5 // 4) for n in shape]
    return jnp.abs(jnp.fft.fft2(gram(point) * jnp.asarray(taper, dtype), grid))


def only_samples(A: Operator, x: Array) -> bool:
    """Whether A is built to pick some of x's entries in an orthogonal basis, as a mask, an FFT or
    the identity does. Traced arrays in it count as ones, so a mask counts as keeping all."""
    kernel = A.convolution_kernel()
    if kernel is not None:
        return kernel.size == 1
    if A.structure().dense:
        return False

    def cosines(A: Operator) -> Array:
        y, other = (normalise(A(signs(x.shape, x.dtype, seed=seed)))[0] for seed in (0, 1))
        return jnp.abs(jnp.stack([inner(y, normalise(A(A.adjoint(y)))[0]), inner(y, other)]))

    found = run_now(cosines, A, lambda a: np.ones(a.shape, a.dtype))
    returned, unrelated = (0, 0) if found is None else np.asarray(found[0])
    return bool(returned > 1 - TOLERANCE > unrelated)  # a matrix of ones returns y too
