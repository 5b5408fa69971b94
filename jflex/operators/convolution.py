"""The two ways to apply a blur: directly for a small kernel, and by FFT for a large one.

Both extend the image by the boundary rule, and keep the part of the convolution that the kernel
overlaps entirely.
"""

import abc
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import lax
from jaxtyping import Array, ArrayLike

from jflex._inputs import Shape
from jflex._numerics import adjoint_of, like, on_parts
from jflex.operators.base import Operator, matched

PAD_MODES = {"reflect": "symmetric", "periodic": "wrap", "zero": "constant"}

# Past these sizes the FFT is faster to run or to compile.
_MOST_TAPS = 121
_MOST_TAPS_IN_A_ROW = 16


def convolution(kernel: Array, shape: Shape, boundary: str) -> Operator:
    """The faster way for this kernel, which has one axis for each of the image's."""
    margins = tuple(((size - 1) // 2, size // 2) for size in kernel.shape)
    layout = shape, shape, margins, boundary, not jnp.iscomplexobj(kernel)
    if kernel.size <= _MOST_TAPS and max(kernel.shape) <= _MOST_TAPS_IN_A_ROW:
        return _Direct(*layout, kernel)
    axes = tuple(axis for axis, size in enumerate(kernel.shape) if size > 1)
    grid = tuple(scipy.fft.next_fast_len(shape[i] + kernel.shape[i] - 1, real=True) for i in axes)
    transfer = (jnp.fft.fftn if jnp.iscomplexobj(kernel) else jnp.fft.rfftn)(kernel, grid, axes)
    return _Fourier(*layout, transfer, grid, axes)


class _Convolution(Operator):
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    margins: tuple[tuple[int, int], ...] = eqx.field(static=True)
    boundary: str = eqx.field(static=True)
    real: bool = eqx.field(static=True)
    kernel: Array

    @abc.abstractmethod
    def _shrink(self, extended: Array) -> Array:
        """The convolution of an extended image, in the image's own shape."""

    @abc.abstractmethod
    def _spread(self, y: Array) -> Array:
        """The adjoint of `_shrink`."""

    def __call__(self, x: ArrayLike) -> Array:
        return self._apply(lambda x: self._shrink(self._extend(x)), x)

    def adjoint(self, y: ArrayLike) -> Array:
        return self._apply(lambda y: adjoint_of(self._extend, self.in_shape, self._spread(y)), y)

    def _apply(self, fn: Callable[[Array], Array], x: Any) -> Array:
        return on_parts(fn, x) if self.real else fn(matched(self.kernel, x)[1])

    def _extend(self, x: Array) -> Array:
        return jnp.pad(x, self.margins, PAD_MODES[self.boundary])


class _Direct(_Convolution):
    def _shrink(self, extended: Array) -> Array:
        return _correlate(extended, jnp.flip(self.kernel))

    def _spread(self, y: Array) -> Array:
        return _correlate(jnp.pad(y, [(sum(m), sum(m)) for m in self.margins]), self.kernel.conj())


def _correlate(x: Array, kernel: Array) -> Array:
    """Σ kernel[j] x[i + j], a fused pass for each row of the kernel along its longest axis."""
    shape = tuple(n - size + 1 for n, size in zip(x.shape, kernel.shape, strict=True))
    axis = kernel.ndim - 1 - int(np.argmax(kernel.shape[::-1]))
    rows = jnp.moveaxis(like(kernel, x), axis, -1).reshape(-1, kernel.shape[axis])
    corners = np.array(list(np.ndindex(*kernel.shape[:axis], 1, *kernel.shape[axis + 1 :])))
    window = functools.partial(lax.dynamic_slice, allow_negative_indices=False)

    def add_row(total: Array, row_and_corner: tuple[Array, Array]) -> tuple[Array, None]:
        row, corner = row_and_corner
        strip = window(x, list(corner), (*shape[:axis], x.shape[axis], *shape[axis + 1 :]))
        shifts = (lax.slice_in_dim(strip, j, j + shape[axis], axis=axis) for j in range(len(row)))
        return sum((row[j] * shifted for j, shifted in enumerate(shifts)), total), None

    return lax.scan(
        jax.checkpoint(add_row, prevent_cse=False), jnp.zeros(shape, x.dtype), (rows, corners)
    )[0]


class _Fourier(_Convolution):
    """Its `kernel` is the transfer function, on a grid large enough that nothing wraps around."""

    grid: Shape = eqx.field(static=True)
    axes: Shape = eqx.field(static=True)

    def _shrink(self, extended: Array) -> Array:
        starts = [sum(margin) for margin in self.margins]
        return _crop(self._filter(extended, self.kernel), starts, self.in_shape)

    def _spread(self, y: Array) -> Array:
        y = jnp.pad(y, [(sum(margin), 0) for margin in self.margins])
        return _crop(self._filter(y, self.kernel.conj()), [0] * y.ndim, y.shape)

    def _filter(self, x: Array, transfer: Array) -> Array:
        fft, ifft = (jnp.fft.rfftn, jnp.fft.irfftn) if self.real else (jnp.fft.fftn, jnp.fft.ifftn)
        return ifft(fft(x, self.grid, self.axes) * transfer, self.grid, self.axes)


def _crop(x: Array, starts: Sequence[int], shape: Shape) -> Array:
    return lax.slice(x, starts, [start + size for start, size in zip(starts, shape, strict=True)])
