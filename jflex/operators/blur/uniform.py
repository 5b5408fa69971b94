"""Convolution with a point spread function."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core import inputs
from jflex.core.channels import channel_axis_of
from jflex.core.findings import AtTheEdge
from jflex.core.inputs import Axes, Shape, as_array, as_axes, as_shape, resolve_axes, warn
from jflex.core.numerics import at_precision
from jflex.operators.base import ComplexLinear, Operator
from jflex.operators.blur.checks import check_psf, has_cliffs
from jflex.operators.blur.convolution import PAD_MODES, convolution, crop_to_frame
from jflex.operators.structure import Structure

FAULTS_OF_A_PICTURE = (
    "if the PSF is too wide, which leaves ringing, or is flipped or of another shape, correct psf",
    "if the picture is a JPEG, use its raw file, or jflex.deblur with srgb=True",
)


class FramedBlur(ComplexLinear):
    """A blur whose output is a frame, past which the scene x may go on."""

    def __call__(self, x: ArrayLike) -> Array:
        return _product(self, self._input(x), adjoint=False)

    def adjoint(self, y: ArrayLike) -> Array:
        return _product(self, self._output(y), adjoint=True)

    def crop(self, x: ArrayLike) -> Array:
        """The part of x under the frame. That is all of it, unless the boundary is unknown."""
        return crop_to_frame(self._input(x), self.out_shape)

    def _for_one_product(self) -> Operator:
        return self.for_many_products()


class Blur(FramedBlur):
    """Convolution with a point spread function, equal to `scipy.ndimage.convolve`.

    Args:
        psf: The kernel, in 1 to 3 dimensions, centred on index `size // 2`. It is used as
            given, so one that does not sum to 1 scales the solution.
        shape: The shape of the blurred image, which is `out_shape`.
        boundary: What lies outside the image: "reflect", "periodic" (SciPy's "wrap"), "zero"
            (SciPy's "constant") or "unknown". Use "unknown" for a measured picture, whose scene
            goes on past the frame. Then x is larger than `shape` by the PSF's size less one,
            the product is `scipy.signal.convolve(x, psf, "valid")`, and `crop` gives the frame.
        axes: The image axes that the PSF's axes lie along. The default is the first
            `psf.ndim`, so that the channels of an (H, W, 3) image are blurred alike.
    """

    psf: Array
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
        self.out_shape = as_shape("shape", shape)
        self.boundary = inputs.as_choice("boundary", boundary, (*PAD_MODES, "unknown"))
        if not 1 <= self.psf.ndim <= min(3, len(self.out_shape)) or self.psf.size == 0:
            raise ValueError(
                f"psf has shape {self.psf.shape}, which cannot blur an image of shape "
                f"{self.out_shape}. Give a PSF with 1 to 3 axes, and the image's own shape, not "
                "a flattened one."
            )
        if not inputs.is_traced(self.psf):
            check_psf(np.asarray(self.psf))
        self.axes = resolve_axes(as_axes(axes) or tuple(range(self.psf.ndim)), self.out_shape)
        if len(self.axes) != self.psf.ndim:
            raise ValueError(
                f"axes={axes} does not fit a psf of shape {self.psf.shape}. "
                "Name one image axis for each axis of the PSF."
            )
        reach = dict(zip(self.axes, self.psf.shape, strict=True)) if boundary == "unknown" else {}
        self.in_shape = tuple(n + reach.get(axis, 1) - 1 for axis, n in enumerate(self.out_shape))
        if axes is None:
            _warn_of_channels_first(self.psf.shape, self.out_shape)

    def structure(self) -> Structure:
        return Structure(
            gram_diagonal=lambda weights: _ready(self, weights).gram_diagonal(weights),
            gram_spectrum=lambda: self.for_many_products().gram_spectrum(),
            convolution_kernel=lambda: self._kernel(),
            periodic_kernel=lambda: self.for_many_products().periodic_kernel(),
            unmeasured=lambda b: b == 0 if has_cliffs(b, np.asarray(self.psf), self.axes) else None,
            likely_faults=lambda: faults_of_a_blur(self.boundary, self.psf.ndim),
            region_of_interest=lambda x: self.crop(x),
        )

    def for_many_products(self) -> Operator:
        return convolution(self._kernel(), self.out_shape, self.boundary)

    def _kernel(self) -> Array:
        kernel = self.psf.reshape(self.psf.shape + (1,) * (len(self.in_shape) - self.psf.ndim))
        return jnp.moveaxis(kernel, tuple(range(self.psf.ndim)), self.axes)


def faults_of_a_blur(boundary: str, ndim: int) -> tuple[str, ...]:
    """`likely_faults` for a blur with this boundary, along so many axes."""
    edge = AtTheEdge("if x goes on past the edge of the data, pass boundary='unknown'")
    return FAULTS_OF_A_PICTURE[:ndim] + (() if boundary == "unknown" else (edge,))


@eqx.filter_jit
def _product(blur: FramedBlur, x: Array, *, adjoint: bool) -> Array:
    return _ready(blur, x).adjoint(x) if adjoint else _ready(blur, x)(x)


def _ready(blur: FramedBlur, x: Array) -> Operator:
    return at_precision(blur, x.dtype)._for_one_product()


def _warn_of_channels_first(psf_shape: Shape, shape: Shape) -> None:
    extra = len(shape) - len(psf_shape)
    if extra and psf_shape[0] > 1 and channel_axis_of(shape) == 0:
        warn(
            f"shape={shape} looks like channels first, but the PSF lies along the first axes and "
            f"so blurs across them. Pass axes={tuple(range(extra, len(shape)))}; or, if that blur "
            f"is meant, axes={tuple(range(len(psf_shape)))}."
        )
