"""`deblur`: `solve`, with the choices that suit a photograph or a microscope's stack."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex._data import as_weights, unmask
from jflex._inputs import Shape, as_array, broadcasts, is_traced, numpy_for
from jflex._solution import Solution
from jflex._solve import check_choices
from jflex.noise.base import NoiseModel
from jflex.operators.blur import MOST_CHANNELS
from jflex.operators.convolution import crop_to_frame
from jflex.pictures.defaults import fitted, with_defaults
from jflex.pictures.frame import Frame, Restorer
from jflex.pictures.planning import ignores_layout, obstacle_to_reshaping, tiling_for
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

    This is `solve` by `ADMM`, with an unknown boundary, `Outliers` and total variation. For a
    picture the pretrained `FieldOfExperts` joins for the last few steps. It ignores pixels that
    are NaN, masked, or clipped at the image's highest value. Those choices may improve between
    releases. The solution's x has the image's shape and units, as floats, and is not clipped to
    any range.

    Args:
        image: A signal, a picture or a volume, of any dtype, with or without channels.
        psf: The blur, with an axis for each of the image's but the channels, and its centre at
            index `size // 2`. It is scaled to sum to 1.
        channel_axis: The axis of colours, which are blurred alike. Alpha is one more of them.
            With None, an image with one axis more than the PSF has its channels last or first,
            if that axis is at most 4 long.
        tile: The largest side of the overlapping tiles to work in, or False for none. With None,
            an image from about half a megapixel up is tiled if the options allow. The tiles share
            one λ, which a few of them choose. `steps` is then the most that a tile took, and the
            norms in the solution are estimates.
        **options: `boundary` as for `Blur`, and any keyword of `solve`. Arrays that stand for x
            have the image's shape, and a prior that names no axes leaves the channels apart.
            `noise=None` trusts outliers, and `weights` takes the place of the search for clipped
            pixels. `progress` counts tiles if there are any, and in a terminal it does so unasked.
    """
    (image, kept), psf = unmask("image", image), _normalised(as_array("psf", psf))
    shape, axes = image.shape, _blurred_axes(image.shape, psf.shape, channel_axis)
    check_choices(*map(options.get, ("prior", "method", "noise")))
    find_clipped, given = "weights" not in options, options.pop("weights", None)
    boundary = options.pop("boundary", "unknown")
    options = with_defaults(options, [shape[axis] for axis in axes])
    options["bounds"] = _like_image(options.get("bounds"), shape)
    obstacle = obstacle_to_reshaping(shape, axes, boundary, options)
    x0, x_true = (_optional(name, options.pop(name, None)) for name in ("x0", "x_true"))
    frame = Frame(image, as_weights(given, kept, shape), None, x0, x_true, options.pop("bounds"))

    order = tuple(range(len(shape)))
    if not obstacle and ignores_layout(options):  # FFTs are twice as fast with the channels first
        order = (*(i for i in order if i not in axes), *axes)
    frame, axes = frame.each(lambda a: _transposed(a, order)), tuple(map(order.index, axes))

    seen = survey(frame.image, frame.weights, axes, find_clipped)
    if not is_traced(seen.weights) and not seen.weights.any():
        raise ValueError(
            "image holds nothing but NaN, infinity or ignored pixels. Check its source."
        )
    frame = frame._replace(weights=seen.weights, start=_signal(options.get("noise"), seen.start))
    options["prior"] = fitted(options["prior"], axes, frame.start)

    padded = not obstacle and options.get("method") is None and options["prior"].is_stationary()
    restore = Restorer(psf, axes, boundary, options, padded)
    obstacle = obstacle or ("" if frame.x_true is None else "x_true")
    sizes = dict(zip(axes, psf.shape, strict=True))
    if tiling := tiling_for(tile, frame.image.shape, sizes, obstacle):
        solution = restore_in_tiles(restore, frame, tiling, options.pop("progress", None))
    else:
        solution = restore(frame)
    x = _with_flat_channels(solution.x, seen.flat, frame)
    solution = dataclasses.replace(solution, x=_transposed(x, np.argsort(order).tolist()))
    return solution if is_traced(x) else jax.device_put(solution)


def _optional(name: str, value: Any) -> Array | None:
    return None if value is None else as_array(name, value)


def _signal(noise: NoiseModel | None, start: Array) -> Array:
    if noise is None or (signal := noise.signal(start)) is start:
        return start
    xp = numpy_for(signal)
    return xp.where(xp.isfinite(signal), signal, 0)  # `solve` says what is wrong with such data


def _like_image(bounds: Any, shape: Shape) -> Any:
    """The bounds, with any array that broadcasts to the image in its shape."""

    def spread(bound: Any) -> Any:
        if np.ndim(bound) == 0 or not broadcasts(np.shape(bound), shape):
            return bound
        return numpy_for(bound).broadcast_to(as_array("bounds", bound, finite=False), shape)

    return tuple(map(spread, bounds)) if isinstance(bounds, tuple | list) else bounds


def _transposed(array: Array, order: Sequence[int]) -> Array:
    xp = numpy_for(array)
    return xp.asarray(array).transpose(order).copy()


def _with_flat_channels(x: Array, flat: Array, frame: Frame) -> Array:
    """x, with its flat channels as they came."""
    if not is_traced(flat) and not flat.any():
        return x
    xp, level = numpy_for(x, flat, frame), frame.start.astype(x.dtype)
    for bound, clip in zip(frame.bounds or (), (xp.maximum, xp.minimum), strict=False):
        if bound is not None:
            level = clip(level, _under_frame(xp.asarray(bound).astype(x.dtype), x.shape))
    return xp.where(flat & xp.isfinite(x), level, x)


def _under_frame(bound: Array, shape: Shape) -> Array:
    """A bound that may be the scene's, in a shape that broadcasts to the frame's."""
    bound = bound.reshape((1,) * (len(shape) - bound.ndim) + bound.shape)
    return crop_to_frame(bound, tuple(map(min, bound.shape, shape)))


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
