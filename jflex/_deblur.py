"""`deblur`: `solve`, with the choices that suit a photograph or a microscope's stack."""

import dataclasses
import operator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex._data import as_weights, unmask
from jflex._inputs import Shape, as_array, broadcasts, is_traced
from jflex._numerics import like
from jflex._solution import Solution
from jflex.noise.base import NoiseModel
from jflex.operators.blur import MOST_CHANNELS
from jflex.operators.convolution import crop_to_frame
from jflex.pictures.defaults import fitted, ignores_layout, with_defaults
from jflex.pictures.frame import Frame, Restorer
from jflex.pictures.planning import obstacle_to_tiles, tilings
from jflex.pictures.survey import survey
from jflex.pictures.tiled import restore_in_tiles


def deblur(
    image: ArrayLike,
    psf: ArrayLike,
    *,
    channel_axis: int | None = None,
    tile: int | bool | None = None,
    **options: Any,
) -> Solution:
    """Undo a known blur, with nothing to tune.

    This is `solve` with an unknown boundary, `Outliers` and total variation, to which a picture
    adds the pretrained `FieldOfExperts`. It ignores pixels that are NaN, masked, or clipped at the
    image's highest value. Those choices may improve between releases. The solution's x has the
    image's shape and units, as floats, and is not clipped to any range.

    Args:
        image: A signal, a picture or a volume, of any dtype, with or without channels.
        psf: The blur, with an axis for each of the image's but the channels, and its centre at
            index `size // 2`. It is scaled to sum to 1.
        channel_axis: The axis of colours, which are blurred alike. Alpha is one more of them.
            With None, an image with one axis more than the PSF has its channels last or first,
            if that axis is at most 4 long.
        tile: The largest side of the overlapping tiles to work in, or False for none. With None,
            an image from about a megapixel up is tiled if the options allow. The tiles share one
            λ, which four parts of the image choose. `steps` is then the most that a tile took, and
            the norms in the solution are estimates.
        **options: `boundary` as for `Blur`, and any keyword of `solve`. Arrays that stand for x
            have the image's shape, and a prior that names no axes leaves the channels apart.
            `prior=TV()` is the fast way. `noise=None` trusts outliers, and `weights` takes the
            place of the search for clipped pixels. `progress` counts tiles if there are any, and
            in a terminal it does so unasked.
    """
    (image, kept), psf = unmask("image", image), _normalised(as_array("psf", psf))
    axes = _blurred_axes(image.shape, psf.shape, channel_axis)
    given = as_weights(options.get("weights"), kept, image.shape)
    seen = survey(image, given, axes, "weights" not in options)
    if not is_traced(seen.weights) and not np.asarray(seen.weights).any():
        raise ValueError(
            "image holds nothing but NaN, infinity or ignored pixels. Check its source."
        )
    start = _signal(options.get("noise"), seen.start)
    boundary = options.pop("boundary", "unknown")
    options = with_defaults(options, [image.shape[axis] for axis in axes])
    x0, bounds = options.pop("x0", None), _like_image(options.pop("bounds", None), image.shape)
    options.pop("weights", None)
    frame = Frame(image, seen.weights, start, x0, bounds)

    obstacle = obstacle_to_tiles(frame, axes, boundary, options)
    turned = len(axes) < image.ndim and not obstacle and ignores_layout(options["prior"])
    order = (*(i for i in range(image.ndim) if i not in axes), *axes) if turned else None
    if order is not None:  # FFTs are twice as fast with the channels first
        frame, axes = _transposed(frame, image.shape, order), tuple(range(1, image.ndim))
    options["prior"] = fitted(options["prior"], axes, frame.start)

    restore = Restorer(psf, axes, boundary, options)
    if plan := tilings(tile, frame.image.shape, dict(zip(axes, psf.shape, strict=True)), obstacle):
        solution = restore_in_tiles(restore, frame, *plan, options.pop("progress", None))
    else:
        solution = restore(frame)
    x = _finished(solution.x, order, seen.flat, start, bounds)
    return dataclasses.replace(solution, x=x)


def _signal(noise: Any, start: Array) -> Array:
    if not isinstance(noise, NoiseModel) or (signal := noise.signal(start)) is start:
        return start
    return jnp.where(jnp.isfinite(signal), signal, 0)  # `solve` says what is wrong with such data


def _like_image(bounds: Any, shape: Shape) -> Any:
    """The bounds, with any array that broadcasts to the image in its shape."""

    def spread(bound: Any) -> Any:
        fits = np.ndim(bound) > 0 and broadcasts(np.shape(bound), shape)
        return jnp.broadcast_to(as_array("bounds", bound, finite=False), shape) if fits else bound

    return tuple(map(spread, bounds)) if isinstance(bounds, tuple | list) else bounds


@eqx.filter_jit
def _transposed(frame: Frame, shape: Shape, order: Shape) -> Frame:
    return jax.tree.map(lambda a: a.transpose(order) if np.shape(a) == shape else a, frame)


@eqx.filter_jit
def _finished(x: Array, order: Shape | None, flat: Array, level: Array, bounds: Any) -> Array:
    """x in the image's own layout, with its flat channels as they came."""
    x = x if order is None else x.transpose(np.argsort(order).tolist())
    level = like(level, x)
    for bound, clip in zip(bounds or (), (jnp.maximum, jnp.minimum), strict=False):
        if bound is not None:
            level = clip(level, _under_frame(like(bound, x), x.shape))
    return jnp.where(flat & jnp.isfinite(x), level, x)


def _under_frame(bound: Array, shape: Shape) -> Array:
    """A bound that may be the scene's, in the frame's shape."""
    bound = bound.reshape((1,) * (len(shape) - bound.ndim) + bound.shape)
    return jnp.broadcast_to(crop_to_frame(bound, tuple(map(min, bound.shape, shape))), shape)


def _normalised(psf: Array) -> Array:
    if is_traced(psf):
        return psf / psf.sum()
    host = np.asarray(psf)
    if np.abs(host.sum()) <= 1e-3 * np.abs(host).sum():
        raise ValueError(
            "psf sums to zero, so it is no blur and cannot be scaled to sum to 1. Check its "
            "source; or, to use it as it is, call solve(Blur(psf, image.shape), image)."
        )
    return as_array("psf", host / host.sum())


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
