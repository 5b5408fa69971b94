"""Convolution with a point spread function."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import scipy.fft
from jax import lax
from jaxtyping import Array, ArrayLike

from jflex._inputs import (
    Axes,
    Shape,
    as_array,
    as_axes,
    as_choice,
    as_shape,
    resolve_axes,
)
from jflex._numerics import adjoint_of, at_precision, on_parts
from jflex.operators.base import Operator, matched

_PAD_MODES = {"reflect": "symmetric", "periodic": "wrap", "zero": "constant"}


class Blur(Operator):
    """Convolution with a point spread function, equal to `scipy.ndimage.convolve`.

    Args:
        psf: The kernel, in 1 to 3 dimensions, centred on index `size // 2`. It is used as
            given, so one that does not sum to 1 scales the solution.
        shape: The shape of the image.
        boundary: What lies outside the image: "reflect", "periodic" (SciPy's "wrap") or "zero"
            (SciPy's "constant").
        axes: The image axes that the PSF's axes lie along. The default is the first
            `psf.ndim`, so that the channels of an (H, W, 3) image are blurred alike.
    """

    psf: Array
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    boundary: str = eqx.field(static=True)
    axes: Shape = eqx.field(static=True)

    def __init__(
        self,
        psf: ArrayLike,
        shape: int | Sequence[int],
        *,
        boundary: str = "reflect",
        axes: Axes = None,
    ) -> None:
        self.psf = as_array("psf", psf)
        self.in_shape = self.out_shape = as_shape("shape", shape)
        self.boundary = as_choice("boundary", boundary, _PAD_MODES)
        if not 1 <= self.psf.ndim <= min(3, len(self.in_shape)) or self.psf.size == 0:
            raise ValueError(
                f"psf has shape {self.psf.shape}, which cannot blur an image of shape "
                f"{self.in_shape}. Give a PSF with 1 to 3 axes, and the image's own shape, not "
                "a flattened one."
            )
        self.axes = resolve_axes(as_axes(axes) or tuple(range(self.psf.ndim)), self.in_shape)
        if len(self.axes) != self.psf.ndim:
            raise ValueError(
                f"axes={axes} does not fit a psf of shape {self.psf.shape}. "
                "Name one image axis for each axis of the PSF."
            )

    def __call__(self, x: ArrayLike) -> Array:
        x = self._input(x)
        return at_precision(self, x.dtype)._prepared()(x)

    def adjoint(self, y: ArrayLike) -> Array:
        y = self._output(y)
        return at_precision(self, y.dtype)._prepared().adjoint(y)

    def _kernel(self) -> Array:
        """The PSF with one axis for each of the image's."""
        kernel = self.psf.reshape(self.psf.shape + (1,) * (len(self.in_shape) - self.psf.ndim))
        return jnp.moveaxis(kernel, tuple(range(self.psf.ndim)), self.axes)

    def _prepared(self) -> Operator:
        return _FourierBlur(self._kernel(), self.in_shape, self.boundary, tuple(sorted(self.axes)))


class _FourierBlur(Operator):
    """Extend the image, convolve it circularly on a grid with no wrap-around, and crop."""

    transfer: Array
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    margins: tuple[tuple[int, int], ...] = eqx.field(static=True)
    grid: Shape = eqx.field(static=True)
    axes: Shape = eqx.field(static=True)
    boundary: str = eqx.field(static=True)
    real: bool = eqx.field(static=True)

    def __init__(self, kernel: Array, shape: Shape, boundary: str, axes: Shape) -> None:
        self.in_shape = self.out_shape = shape
        self.boundary, self.axes, self.real = boundary, axes, not jnp.iscomplexobj(kernel)
        self.margins = tuple(((size - 1) // 2, size // 2) for size in kernel.shape)
        self.grid = tuple(
            scipy.fft.next_fast_len(shape[axis] + kernel.shape[axis] - 1, real=True)
            for axis in axes
        )
        self.transfer = self._fft(kernel)

    def __call__(self, x: ArrayLike) -> Array:
        def blur(x: Array) -> Array:
            starts = [sum(margin) for margin in self.margins]
            return _crop(self._filter(self._extend(x), self.transfer), starts, self.in_shape)

        return self._apply(blur, x)

    def adjoint(self, y: ArrayLike) -> Array:
        def blur(y: Array) -> Array:
            y = jnp.pad(y, [(sum(margin), 0) for margin in self.margins])
            extended = _crop(self._filter(y, self.transfer.conj()), [0] * y.ndim, y.shape)
            return adjoint_of(self._extend, self.in_shape, extended)

        return self._apply(blur, y)

    def _apply(self, blur: Callable[[Array], Array], x: Any) -> Array:
        return on_parts(blur, x) if self.real else blur(matched(self.transfer, x)[1])

    def _extend(self, x: Array) -> Array:
        return jnp.pad(x, self.margins, _PAD_MODES[self.boundary])

    def _fft(self, x: Array) -> Array:
        return (jnp.fft.rfftn if self.real else jnp.fft.fftn)(x, self.grid, self.axes)

    def _filter(self, x: Array, transfer: Array) -> Array:
        inverse = jnp.fft.irfftn if self.real else jnp.fft.ifftn
        return inverse(self._fft(x) * transfer, self.grid, self.axes)


def _crop(x: Array, starts: Sequence[int], shape: Shape) -> Array:
    return lax.slice(x, starts, [start + size for start, size in zip(starts, shape, strict=True)])
