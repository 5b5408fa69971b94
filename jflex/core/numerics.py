"""Arithmetic that stays finite, with finite slopes, at zero and near the ends of the range."""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from jflex.core.mesh import Devices, varying

Values = TypeVar("Values", Array, np.ndarray)

MEDIAN_DEVIATION = 0.6745  # the median of |e| for Gaussian noise e of standard deviation 1
_FEW = 512  # entries, whose norm one plain loop sums accurately, in a fifth of the kernels


def eps(x: Array) -> float:
    """The rounding unit of x's precision."""
    return float(jnp.finfo(x.dtype).eps)


def real_dtype(dtype: Any) -> np.dtype:
    """float32 for float32 and complex64, float64 for float64 and complex128."""
    return jnp.finfo(dtype).dtype


def like(value: ArrayLike, x: Array) -> Array:
    """`value` in x's dtype."""
    return jnp.asarray(value).astype(x.dtype)


def at_precision(tree: PyTree, dtype: Any) -> PyTree:
    """Every floating array of `tree` at the precision of `dtype`. Real arrays stay real."""
    real = real_dtype(dtype)

    def cast(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jnp.asarray(leaf).astype(np.result_type(real, 1j) if np.iscomplexobj(leaf) else real)

    return jax.tree.map(cast, tree)


def matched(own: Array, x: Array) -> tuple[Array, Array]:
    """An operator's own array and its argument in one dtype, at the argument's precision."""
    own = at_precision(own, x.dtype)
    dtype = np.result_type(own.dtype, x.dtype)
    return own.astype(dtype), x.astype(dtype)


def held_constant(tree: PyTree) -> PyTree:
    """`tree`, with no derivative through its arrays."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def matmul(a: Array, b: Array) -> Array:
    """a @ b at full precision, which accelerators do not use unless asked."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def inner(x: Array, y: Array) -> Array:
    """xᴴy, for arrays of any one shape."""
    return jnp.sum(x.conj() * y.reshape(x.shape))


@jax.custom_jvp
def dots(pairs: list[tuple[Array, Array]]) -> Array:
    """xᴴy for several pairs of arrays of one size, in a single pass over memory.

    The sum is cut into pieces, which gives each thread its own and keeps rounding small.
    """
    products = tuple(_in_pieces(x.conj() * y, pairs[0][0]) for x, y in pairs)
    sums = jnp.stack(_sums(products, [products[0].ndim - 1]))
    return sums.sum(axis=range(1, sums.ndim))


def _sums(arrays: tuple[Array, ...], axes: Sequence[int]) -> tuple[Array, ...]:
    zeros = tuple(np.zeros((), array.dtype) for array in arrays)
    return lax.reduce(arrays, zeros, lambda a, b: tuple(map(lax.add, a, b)), axes)


def _in_pieces(x: Array, model: Array) -> Array:
    """x as a matrix with rows of a few hundred or thousand entries. Padding is slow to read, so
    this looks first for a length that needs none. An array that may be split over devices takes
    the shape of `model` instead, since any other would have it gathered."""
    if model.ndim and Devices.of(model).size > 1:
        return x.reshape(model.shape)
    wanted = max(x.size // (64 if x.size < 2**19 else 1024), 1)
    lengths = (n for n in range(min(2 * wanted, x.size), wanted // 8, -1) if x.size % n == 0)
    length = next(lengths, wanted)
    return jnp.pad(x.ravel(), (0, -x.size % length)).reshape(-1, length)


@dots.defjvp
def _dots_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    both = zip(primals[0], tangents[0], strict=True)
    slopes = [inner(dx, y) + inner(x, dy) for (x, y), (dx, dy) in both]
    return dots(*primals), jnp.stack(slopes)


def abs2(x: Values) -> Values:
    """|x|², without the kink of `abs`."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def square_root(x: Array) -> Array:
    """√x, with a slope of zero at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def times(factor: Array, x: Array) -> Array:
    """factor · x, for a real factor and an x that may be complex."""
    return like(factor, x) * x


@jax.jit
def divide(x: Array, denominator: Array) -> Array:
    """x / denominator, and zero where the denominator is zero."""
    zero = denominator == 0
    return jnp.where(zero, 0, x / like(jnp.where(zero, 1, denominator), x))


def reciprocal(x: Array) -> Array:
    """1 / x, and zero where x is zero."""
    return divide(jnp.ones_like(x), x)


def sum_of(terms: Iterable[Array]) -> Array:
    """The sum of one or more arrays. Python's `sum` would add a zero first."""
    return functools.reduce(operator.add, terms)


@jax.custom_jvp
@jax.jit
def norm(x: Array) -> Array:
    """The 2-norm of all of x. It neither overflows nor underflows, and its slope at 0 is 0."""
    return _norm_of_few(x) if x.size <= _FEW else _norm_of_many(x)


def _norm_of_many(x: Array) -> Array:
    x = x.ravel() if x.size < 4096 else x  # so that those of one size share their kernels
    bound = jnp.sum(jnp.abs(x.real) + jnp.abs(x.imag))  # on a CPU a sum is faster than a maximum
    unit = jnp.where(bound > 0, bound, 1)
    return unit * jnp.sqrt(jnp.sum(abs2(x / like(unit, x))))


@jax.custom_batching.custom_vmap
def _norm_of_few(x: Array) -> Array:
    """Sum the squares at three scales at once, and take the sum that is in range (Blue, 1978)."""
    step = 2.0 ** (jnp.finfo(x.dtype).maxexp // 8)
    squares = tuple(jnp.minimum(jnp.abs(x) * step**n, step**3) ** 2 for n in (5, 0, -5))
    small, usual, large = _sums(squares, range(x.ndim))
    under, over = usual < step**-4, usual >= step**6
    scale = jnp.where(under, like(step**5, usual), jnp.where(over, like(step**-5, usual), 1))
    return jnp.sqrt(jnp.where(under, small, jnp.where(over, large, usual))) / scale


@_norm_of_few.def_vmap
def _norms_of_few(size: int, batched: list[bool], x: Array) -> tuple[Array, bool]:
    """A batch has many entries, and that loop would take them one at a time."""
    return jax.vmap(_norm_of_many)(x), True


@norm.defjvp
def _norm_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    length = norm(x)
    return length, inner(divide(x, length), dx).real


def plain_norm(x: Array) -> Array:
    """`norm` in one pass rather than two, for an x with no units, whose squares are in range."""
    return jnp.sqrt(jnp.sum(abs2(lax.stop_gradient(x))))


def is_shorter(x: Array, length: Array) -> Array:
    """Whether ‖x‖ < length, in one pass. A square that is out of range gives the right answer."""
    return (plain_norm(divide(x, length)) < 1) & (length > 0)


def normalise(x: Array) -> tuple[Array, Array]:
    """x / ‖x‖ and ‖x‖. Zero stays zero."""
    length = norm(x)
    return divide(x, length), length


def typical(values: Array) -> Array:
    """The geometric mean of some positive values, from a sample of them if they are many."""
    sample = values if values.size < 4096 or values.shape[-1] < 32 else values[..., ::7]
    return jnp.exp(jnp.log(jnp.maximum(sample, jnp.finfo(values.dtype).tiny)).mean())


def frequencies_of(grid: tuple[int, ...], x: Array, halved: int | None = None) -> tuple[Array, ...]:
    """The frequencies of an FFT along each axis, in cycles a sample, shaped to broadcast and at the
    precision of x. Along the axis `halved` they are those of a real FFT.

    None is quite zero, so that a penalty on differences never has a spectrum of zero.
    """
    lines = (np.fft.rfftfreq(n) if i == halved else np.fft.fftfreq(n) for i, n in enumerate(grid))
    return tuple(
        like(np.maximum(np.abs(line), 0.25 / n), x.real)
        for line, n in zip(np.ix_(*lines), grid, strict=True)
    )


def filtered(x: Array, gain: Array, grid: Sequence[int], axes: Sequence[int]) -> Array:
    """x with its spectrum multiplied by `gain`, on a periodic grid that may be larger than x. For a
    real x, `gain` is only the half that `rfftn` keeps."""
    real = not jnp.iscomplexobj(x)
    forward, inverse = (jnp.fft.rfftn, jnp.fft.irfftn) if real else (jnp.fft.fftn, jnp.fft.ifftn)
    return inverse(times(gain, forward(x, grid, axes)), grid, axes)[tuple(map(slice, x.shape))]


@jax.custom_jvp
def power(base: Array, exponent: Array) -> Array:
    """base ** exponent for a positive base and a scalar exponent.

    The exponent is traced, so the compiler cannot see that p = 1 needs only square roots. This
    picks the cheaper formula at run time.
    """
    shortcuts: dict[float, Callable[[Array], Array]] = {
        0.0: jnp.ones_like,
        1.0: lambda t: t,
        0.25: lambda t: jnp.sqrt(jnp.sqrt(t)),
        -0.5: lambda t: jnp.sqrt(t) / t,  # 1 / √t becomes a scalar call
    }
    choice = jnp.argmax(jnp.stack([*(exponent == key for key in shortcuts), jnp.array(True)]))
    return lax.switch(choice, [*shortcuts.values(), lambda t: jnp.exp(exponent * jnp.log(t))], base)


power.defjvps(
    lambda d, out, base, exponent: d * (exponent * out / base),
    lambda d, out, base, exponent: d * (out * jnp.log(base)),
)


def random_bits(shape: tuple[int, ...], *, seed: int = 0) -> Array:
    """A fixed uint32 array that looks random. It does not depend on JAX's generator settings."""
    bits = lax.iota(jnp.uint32, int(np.prod(shape))) + np.uint32((seed + 1) * 0x9E3779B9 % 2**32)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # MurmurHash3's mixing constants
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits.reshape(shape)


def signs(shape: tuple[int, ...], dtype: Any, *, seed: int = 0) -> Array:
    """A fixed array of ±1 that looks random."""
    return jnp.where(random_bits(shape, seed=seed) >> 31 == 0, 1, -1).astype(dtype)


def adjoint_of(fn: Callable[[Array], PyTree], shape: tuple[int, ...], y: PyTree) -> Array:
    """The adjoint, applied to y, of a linear function of arrays of that shape.

    This uses `vjp`, because `linear_transpose` cannot pass through `scan`.
    """
    _, pull_back = jax.vjp(fn, varying(jnp.zeros(shape, jax.tree.leaves(y)[0].dtype), y))
    return pull_back(jax.tree.map(jnp.conj, y))[0].conj()


def split_parts(x: Array) -> Array:
    """The real and imaginary parts, on a new first axis."""
    return jnp.stack([x.real, x.imag])


def join_parts(parts: Array) -> Array:
    """The inverse of `split_parts`."""
    return lax.complex(parts[0], parts[1])


def on_parts(fn: Callable[[Array], Array], x: Array) -> Array:
    """A real linear function applied to an x that may be complex."""
    return lax.complex(fn(x.real), fn(x.imag)) if jnp.iscomplexobj(x) else fn(x)
