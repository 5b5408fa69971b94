"""`deblur`: `solve`, with the choices that suit a photograph or a microscope's stack."""

import dataclasses
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex._data import as_weights, unmask
from jflex._inputs import Shape, as_array, is_traced
from jflex._numerics import like
from jflex._solution import Solution
from jflex._solve import solve
from jflex._survey import survey
from jflex.noise.base import NoiseModel
from jflex.noise.outliers import Outliers
from jflex.operators.blur import MOST_CHANNELS, Blur
from jflex.operators.convolution import extend_from_frame
from jflex.priors.transforms import AbstractTransform
from jflex.priors.tv import TV
from jflex.rules.held_out import HeldOut

_SOFTNESS = 0.07  # a photograph shades gently where a phantom is flat
_SAFETY = 1.7  # a measured PSF is never exact, and x can hide its errors from held-out data


def deblur(
    image: ArrayLike, psf: ArrayLike, *, channel_axis: int | None = None, **options: Any
) -> Solution:
    """Undo a known blur, with nothing to tune.

    This is `solve` with an unknown boundary, total variation and `Outliers`. It ignores pixels
    that are NaN, masked, or clipped at the image's highest value. Those choices may improve
    between releases. The solution's x has the image's shape and units, as floats, and is not
    clipped to any range.

    Args:
        image: A signal, a picture or a volume, of any dtype, with or without channels.
        psf: The blur, with an axis for each of the image's but the channels, and its centre at
            index `size // 2`. It is scaled to sum to 1.
        channel_axis: The axis of colours, which are blurred alike. Alpha is one more of them.
            With None, an image with one axis more than the PSF has its channels last or first,
            if that axis is at most 4 long.
        **options: `boundary` as for `Blur`, and any keyword of `solve`. Arrays that stand for x
            have the image's shape, and a prior that names no axes leaves the channels apart.
            `noise=None` trusts outliers, and `weights` takes the place of the search for
            clipped pixels.
    """
    (image, kept), psf = unmask("image", image), _normalised(as_array("psf", psf))
    axes = _blurred_axes(image.shape, psf.shape, channel_axis)
    A = Blur(psf, image.shape, boundary=options.pop("boundary", "unknown"), axes=axes)
    given = as_weights(options.get("weights"), kept, image.shape)
    seen = survey(image, given, axes, "weights" not in options)
    if not is_traced(seen.weights) and not np.any(seen.weights):
        raise ValueError(
            "image holds nothing but NaN, infinity or ignored pixels. Check its source."
        )
    options["weights"] = seen.weights

    prior, method = options.get("prior"), options.get("method")
    options["prior"] = jax.tree.map(
        lambda node: node.with_default_axes(axes) if _is_transform(node) else node,
        TV(smoothing=_SOFTNESS) if prior is None else prior,
        is_leaf=_is_transform,
    )
    if options.get("lam") is None:
        options["lam"] = HeldOut(safety=_SAFETY)
    if method is None or getattr(method, "takes_noise", False):
        options.setdefault("noise", Outliers())
    noise = options.get("noise")
    signal = noise.signal(seen.start) if isinstance(noise, NoiseModel) else seen.start
    signal = jnp.where(jnp.isfinite(signal), signal, 0)  # `solve` says what is wrong with such data
    if options.get("x0") is None:
        options["x0"] = signal
    options["x0"] = _extended(A, options["x0"])
    if isinstance(bounds := options.get("bounds"), tuple | list):
        options["bounds"] = bounds = tuple(_extended(A, bound) for bound in bounds)
    solution = solve(A, image, **options)
    level = _extended(A, like(signal, solution.x))
    level = (
        jnp.clip(level, *(b if b is None else like(b, level) for b in bounds))
        if bounds is not None
        else level
    )
    x = jnp.where(seen.flat & jnp.isfinite(solution.x), level, solution.x)
    return dataclasses.replace(solution, x=A.crop(x))


def _is_transform(node: Any) -> bool:
    return isinstance(node, AbstractTransform)


def _normalised(psf: Array) -> Array:
    with jax.ensure_compile_time_eval():
        total = psf.sum()
        if not is_traced(total) and np.abs(total) <= 1e-3 * np.abs(psf).sum():
            raise ValueError(
                "psf sums to zero, so it is no blur and cannot be scaled to sum to 1. Check its "
                "source; or, to use it as it is, call solve(Blur(psf, image.shape), image)."
            )
        return psf / total


def _blurred_axes(shape: Shape, psf_shape: Shape, channel_axis: Any) -> Shape:
    ndim, shapes = len(shape), f"image has shape {shape} and psf has shape {psf_shape}"
    if channel_axis is None and ndim == len(psf_shape):
        return tuple(range(ndim))
    if ndim != len(psf_shape) + 1:
        raise ValueError(
            f"{shapes}, but psf needs one axis for each of the image's, less any channel_axis. "
            "For a batch of images, or a PSF for each channel, use jax.vmap."
        )
    if channel_axis is None:
        short = [axis for axis in (-1, 0) if shape[axis] <= MOST_CHANNELS]
        if not short:
            raise ValueError(
                f"{shapes}, and neither end of the image looks like colour. Name the axis that "
                "is not blurred with channel_axis, or for a volume give a 3-D psf."
            )
        channel_axis = short[0]
    if not isinstance(channel_axis, int | np.integer) or not -ndim <= channel_axis < ndim:
        raise ValueError(
            f"channel_axis={channel_axis!r} is no axis of an image of shape {shape}. "
            "Pass -1 for channels last, or 0 for channels first."
        )
    return tuple(axis for axis in range(ndim) if axis != operator.index(channel_axis) % ndim)


def _extended(A: Blur, x: Any) -> Any:
    """An array in the frame's shape, with its edges carried on to the scene's."""
    return extend_from_frame(jnp.asarray(x), A.in_shape) if np.shape(x) == A.out_shape else x
