"""The two ways to apply a blur: directly for a small kernel, and by FFT for a large one.

Both extend the image by the boundary rule, and keep the part of the convolution that the kernel
overlaps entirely. With an unknown boundary the image arrives extended.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import lax
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Shape, numpy_for
from jflex.core.mesh import varying
from jflex.core.numerics import abs2, adjoint_of, eps, like, matched, on_parts, sum_of
from jflex.core.tracing import sealed
from jflex.operators.base import ComplexLinear, Operator
from jflex.operators.linear_pair import apply_family
from jflex.operators.structure import Structure

PAD_MODES = {"reflect": "symmetric", "periodic": "wrap", "zero": "constant"}

_MOST_TAPS = 36  # with more, the FFT is about as fast, and far quicker to compile


def margins_of(kernel_shape: Shape) -> tuple[tuple[int, int], ...]:
    """How far past each end of each axis the kernel reaches."""
    return tuple(((size - 1) // 2, size // 2) for size in kernel_shape)


def crop_to_frame(x: Array, frame: Shape) -> Array:
    """The part of a scene that lies under the frame."""
    margins = margins_of(tuple(n - size + 1 for n, size in zip(x.shape, frame, strict=True)))
    return x[tuple(slice(m[0], m[0] + size) for m, size in zip(margins, frame, strict=True))]


def extend_from_frame(x: Array, scene: Shape, mode: str = "edge") -> Array:
    """A frame, with its edges carried on to the scene's; or with zeros, for mode="constant"."""
    margins = margins_of(tuple(n - size + 1 for n, size in zip(scene, x.shape, strict=True)))
    return numpy_for(x).pad(x, margins, mode)


def continued(x: Array, margins: tuple[tuple[int, int], ...], boundary: str) -> Array:
    """x, continued by the boundary rule. Under an unknown boundary it arrives so."""
    return x if boundary == "unknown" else jnp.pad(x, margins, PAD_MODES[boundary])


def above_rounding(diagonal: Array) -> Array:
    """An FFT leaves rounding errors where a diagonal is small, and may leave them negative."""
    return jnp.maximum(diagonal, 16 * eps(diagonal) * diagonal.max())


def fast_size(size: int) -> int:
    """The least size from this one up whose FFT is fast."""
    return scipy.fft.next_fast_len(size, real=True)


def convolution(kernel: Array, shape: Shape, boundary: str) -> Operator:
    """The faster way for this kernel, which has one axis for each of the output's `shape`."""
    margins = margins_of(kernel.shape)
    extended = tuple(n + sum(margin) for n, margin in zip(shape, margins, strict=True))
    in_shape = extended if boundary == "unknown" else shape
    layout = in_shape, shape, margins, boundary, not jnp.iscomplexobj(kernel), kernel
    if kernel.size <= _MOST_TAPS:
        return _Direct(*layout, kernel)
    grid, axes = _grid(kernel, shape)
    wraps = all(kernel.shape[i] <= shape[i] == n for i, n in zip(axes, grid, strict=True))
    if boundary == "periodic" and wraps:
        centred = _wrapped(kernel, shape, [size // 2 for size in kernel.shape])
        return _Periodic(*layout, _fft(centred, grid, axes), grid, axes)
    grid, axes = _grid(kernel, extended)
    return _Fourier(*layout, _fft(kernel, grid, axes), grid, axes)


class _Convolution(ComplexLinear):
    margins: tuple[tuple[int, int], ...] = eqx.field(static=True)
    boundary: str = eqx.field(static=True)
    real: bool = eqx.field(static=True)
    taps: Array
    kernel: Array

    @abc.abstractmethod
    def _shrink(self, extended: Array) -> Array:
        """The convolution of an extended image, in the image's own shape."""

    @abc.abstractmethod
    def _spread(self, y: Array) -> Array:
        """The adjoint of `_shrink`."""

    @sealed
    def __call__(self, x: ArrayLike) -> Array:
        return self._apply(lambda x: self._shrink(self._extend(x)), x)

    @sealed
    def adjoint(self, y: ArrayLike) -> Array:
        return self._apply(lambda y: self._fold(self._spread(y)), y)

    def structure(self) -> Structure:
        return Structure(
            gram_diagonal=self._gram_diagonal,
            gram_spectrum=self._gram_spectrum,
            convolution_kernel=lambda: self.taps,
            periodic_kernel=self._periodic_kernel,
            region_of_interest=lambda x: crop_to_frame(x, self.out_shape),
        )

    def _gram_diagonal(self, weights: Array) -> Array:
        squares = convolution(abs2(self.taps), self.out_shape, self.boundary)
        return above_rounding(squares.adjoint(weights))

    def _gram_spectrum(self) -> Array | None:
        axes = tuple(axis for axis, size in enumerate(self.taps.shape) if size > 1)
        if not axes or any(self.taps.shape[axis] > self.in_shape[axis] for axis in axes):
            return None
        # Unless the image wraps around, a gap keeps its opposite edges apart.
        sizes = [self.in_shape[axis] for axis in axes]
        grid = sizes if self.boundary == "periodic" else [fast_size(n + 8) for n in sizes]
        return abs2(jnp.fft.fftn(self.taps, grid, axes))

    def _periodic_kernel(self) -> Array | None:
        if self.boundary == "periodic":
            return _wrapped(self.taps, self.in_shape, [size // 2 for size in self.taps.shape])
        if self.boundary == "unknown":
            grid = tuple(map(fast_size, self.in_shape))
            return _wrapped(self.taps, grid, [size - 1 for size in self.taps.shape])
        return None

    def _apply(self, fn: Callable[[Array], Array], x: Any) -> Array:
        return on_parts(fn, x) if self.real else fn(matched(self.kernel, x)[1])

    def _extend(self, x: Array) -> Array:
        return continued(x, self.margins, self.boundary)

    def _fold(self, extended: Array) -> Array:
        """The adjoint of `_extend`."""
        if extended.shape == self.in_shape:
            return extended
        return adjoint_of(self._extend, self.in_shape, extended)


class _Direct(_Convolution):
    def _shrink(self, extended: Array) -> Array:
        return _direct(like(self.kernel, extended), extended)

    def _spread(self, y: Array) -> Array:
        return _direct(jnp.flip(like(self.kernel, y)).conj(), _surround(self.kernel, y))


def _direct(kernel: Array, x: Array) -> Array:
    return apply_family(_sum_shifts, _sum_shifts_transposed, _by_fft, *varying((kernel, x)))


def _surround(kernel: Array, y: Array) -> Array:
    return jnp.pad(y, [(size - 1, size - 1) for size in kernel.shape])


def _overlap(kernel: Array, x: Array) -> Shape:
    return tuple(n - size + 1 for n, size in zip(x.shape, kernel.shape, strict=True))


@sealed  # fused with its neighbours, the sum is also 20 times slower
def _sum_shifts(kernel: Array, x: Array) -> Array:
    flipped, one, shape = jnp.flip(kernel), (1,) * kernel.ndim, _overlap(kernel, x)
    return sum_of(_crop(flipped, j, one) * _crop(x, j, shape) for j in np.ndindex(kernel.shape))


def _sum_shifts_transposed(kernel: Array, y: Array) -> Array:
    return _sum_shifts(jnp.flip(kernel), _surround(kernel, y))


def _by_fft(kernel: Array, x: Array) -> Array:
    """The same as `_sum_shifts`, with a far cheaper derivative in the kernel."""
    grid, axes = _grid(kernel, x.shape)
    full = _filter(x, _fft(kernel, grid, axes), grid, axes)
    return _crop(full, [size - 1 for size in kernel.shape], _overlap(kernel, x))


class _Fourier(_Convolution):
    """Its `kernel` is the transfer function, on a grid large enough that nothing wraps around."""

    grid: Shape = eqx.field(static=True)
    axes: Shape = eqx.field(static=True)

    def _shrink(self, extended: Array) -> Array:
        starts = [sum(margin) for margin in self.margins]
        return _crop(_filter(extended, self.kernel, self.grid, self.axes), starts, self.out_shape)

    def _spread(self, y: Array) -> Array:
        y = jnp.pad(y, [(sum(margin), 0) for margin in self.margins])
        return _crop(_filter(y, self.kernel.conj(), self.grid, self.axes), [0] * y.ndim, y.shape)


class _Periodic(_Fourier):
    """Its grid is the image's own, which wraps around as the boundary does."""

    def _extend(self, x: Array) -> Array:
        return x

    def _shrink(self, extended: Array) -> Array:
        return _filter(extended, self.kernel, self.grid, self.axes)

    def _spread(self, y: Array) -> Array:
        return _filter(y, self.kernel.conj(), self.grid, self.axes)


def _wrapped(kernel: Array, grid: Shape, centre: Sequence[int]) -> Array:
    """The kernel wound onto a periodic grid, with `centre` at index 0. Axes of length 1 stay so."""
    for axis, (size, period) in enumerate(zip(kernel.shape, grid, strict=True)):
        if size > 1:
            padding = [(0, -size % period * (i == axis)) for i in range(kernel.ndim)]
            turns = jnp.split(jnp.pad(kernel, padding), -(-size // period), axis)
            kernel = jnp.roll(sum_of(turns), -centre[axis], axis)
    return kernel


def _grid(kernel: Array, extended: Sequence[int]) -> tuple[Shape, Shape]:
    """Fast FFT sizes, and the axes they are for."""
    axes = tuple(axis for axis, size in enumerate(kernel.shape) if size > 1) or (0,)
    return tuple(fast_size(extended[axis]) for axis in axes), axes


def _fft(x: Array, grid: Shape, axes: Shape) -> Array:
    return (jnp.fft.fftn if jnp.iscomplexobj(x) else jnp.fft.rfftn)(x, grid, axes)


def _filter(x: Array, transfer: Array, grid: Shape, axes: Shape) -> Array:
    inverse = jnp.fft.ifftn if jnp.iscomplexobj(x) else jnp.fft.irfftn
    return inverse(_fft(x, grid, axes) * transfer, grid, axes)


def _crop(x: Array, starts: Sequence[int], shape: Shape) -> Array:
    return lax.slice(x, starts, [start + size for start, size in zip(starts, shape, strict=True)])
