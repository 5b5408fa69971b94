"""Convolution with a point spread function."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex._inputs import (
    Axes,
    Shape,
    as_array,
    as_axes,
    as_choice,
    as_shape,
    is_traced,
    resolve_axes,
)
from jflex._numerics import at_precision
from jflex.operators.base import Operator
from jflex.operators.convolution import PAD_MODES, convolution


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
        self.boundary = as_choice("boundary", boundary, PAD_MODES)
        if not 1 <= self.psf.ndim <= min(3, len(self.in_shape)) or self.psf.size == 0:
            raise ValueError(
                f"psf has shape {self.psf.shape}, which cannot blur an image of shape "
                f"{self.in_shape}. Give a PSF with 1 to 3 axes, and the image's own shape, not "
                "a flattened one."
            )
        if not is_traced(self.psf) and not np.any(np.asarray(self.psf)):
            raise ValueError("psf is all zeros, so it would erase any image. Check its source.")
        self.axes = resolve_axes(as_axes(axes) or tuple(range(self.psf.ndim)), self.in_shape)
        if len(self.axes) != self.psf.ndim:
            raise ValueError(
                f"axes={axes} does not fit a psf of shape {self.psf.shape}. "
                "Name one image axis for each axis of the PSF."
            )

    def __call__(self, x: ArrayLike) -> Array:
        return _product(self, self._input(x), adjoint=False)

    def adjoint(self, y: ArrayLike) -> Array:
        return _product(self, self._output(y), adjoint=True)

    def _kernel(self) -> Array:
        """The PSF with one axis for each of the image's."""
        kernel = self.psf.reshape(self.psf.shape + (1,) * (len(self.in_shape) - self.psf.ndim))
        return jnp.moveaxis(kernel, tuple(range(self.psf.ndim)), self.axes)

    def _prepared(self) -> Operator:
        return convolution(self._kernel(), self.in_shape, self.boundary)


@eqx.filter_jit
def _product(blur: Blur, x: Array, *, adjoint: bool) -> Array:
    ready = at_precision(blur, x.dtype)._prepared()
    return ready.adjoint(x) if adjoint else ready(x)
