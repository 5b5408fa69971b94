"""Which axes of an image the PSF lies along, which hold channels, and if those are stains."""

import operator
from typing import Any

import numpy as np
from jaxtyping import Array

from jflex.core.channels import channel_axis_of, may_be_channels
from jflex.core.inputs import Shape, is_traced, warn
from jflex.core.shapes import squeezed

_MOST_AXES = 3  # of a blur
_SIDE = 256  # about this many pixels along an axis stand for all
# Channels are stains if what they do not share is at least this fraction of what wholly independent
# channels would not share.
_UNRELATED = 0.7


def aligned(psf: Array, shape: Shape, channel_axis: Any, own_prior: bool) -> tuple[Array, Shape]:
    """The PSF with an axis for each of the image's, and the axes that it blurs. Along any other
    it has length 1, unless each channel has its own.

    With `own_prior` the caller has chosen a prior, which keeps any axis that the PSF has.
    """
    shapes = f"image has shape {shape} and psf has shape {psf.shape}"
    channel = None if channel_axis is None else as_axis(channel_axis, shape)
    axes = [axis for axis in range(len(shape)) if axis != channel]
    if channel is not None and psf.ndim == len(shape):
        if psf.shape[channel] not in (1, shape[channel]):
            raise ValueError(
                f"{shapes}, but a psf for each channel needs as many as the image has along "
                f"channel_axis={channel_axis}. Put its channels where the image has them."
            )
        sizes = {axis: psf.shape[axis] for axis in axes}
    else:
        sizes = _matched(axes, shape, psf.shape, channel is None, shapes)
        psf = psf.reshape([sizes.get(axis, 1) for axis in range(len(shape))])

    # An axis that is not blurred is one of channels, if it is short enough to be.
    for axis in sorted(sizes, key=shape.__getitem__):
        too_many = len(sizes) > (_MOST_AXES if own_prior else 2)
        short = may_be_channels(shape[axis]) if channel is None else shape[axis] == 1
        if too_many and sizes[axis] == 1 and short:
            del sizes[axis]
    if len(sizes) > _MOST_AXES:
        raise ValueError(
            f"{shapes}, but a blur has at most three axes. If psf holds one for each channel, name "
            "their axis with channel_axis. For a batch, use jax.vmap."
        )
    if channel is None and len(sizes) == _MOST_AXES:
        _warn_of_bands(psf, shape, tuple(sizes), shapes)
    return psf, tuple(sizes)


def as_axis(channel_axis: Any, shape: Shape) -> int:
    """`channel_axis`, checked and counted from the front."""
    ndim = len(shape)
    if not isinstance(channel_axis, int | np.integer) or not -ndim <= channel_axis < ndim:
        raise ValueError(
            f"channel_axis={channel_axis!r} is no axis of an image of shape {shape}. "
            "Pass -1 for channels last, or 0 for channels first."
        )
    return operator.index(channel_axis) % ndim


def _matched(
    axes: list[int], shape: Shape, psf_shape: Shape, finds_colour: bool, shapes: str
) -> dict[int, int]:
    """The PSF's size along those of these axes that it has. Either may have spare ones of length
    1, and the image may have colour at one end."""
    sizes, long = list(psf_shape), [axis for axis in axes if shape[axis] > 1]
    while len(sizes) > len(axes) and 1 in sizes:
        sizes.remove(1)
    if len(sizes) == len(axes) and len(long) == len(squeezed(psf_shape)):
        return dict.fromkeys(axes, 1) | dict(zip(long, squeezed(psf_shape), strict=True))
    while len(axes) > len(sizes):
        lengths = [shape[axis] for axis in axes]
        end = channel_axis_of(lengths) if finds_colour and len(axes) == len(sizes) + 1 else None
        if end is None and 1 not in lengths:
            break
        axes = [axis for axis in axes if axis != axes[lengths.index(1) if end is None else end]]
    if finds_colour and len(axes) == len(sizes) + 1:
        raise ValueError(
            f"{shapes}, and neither end of the image looks like colour. Name the axis that "
            "is not blurred with channel_axis, or for a volume give a 3-D psf."
        )
    if len(axes) != len(sizes):
        raise ValueError(
            f"{shapes}, but psf needs one axis for each of the image's, less any channel_axis. "
            "For a batch of images, use jax.vmap."
        )
    return dict(zip(axes, sizes, strict=True))


def _warn_of_bands(psf: Array, shape: Shape, axes: Shape, shapes: str) -> None:
    """A volume has more than a few slices, and its PSF fades away from the middle one."""

    def has_no_focus(axis: int) -> bool:
        if is_traced(psf) or psf.shape[axis] != shape[axis]:
            return False
        peaks = np.moveaxis(np.abs(psf), axis, 0).reshape(shape[axis], -1).max(axis=1)
        return bool(3 * peaks[[0, -1]].max() > peaks.max())

    for axis in sorted(axes, key=shape.__getitem__):
        blurred = min(shape[axis], psf.shape[axis]) > 1
        if blurred and (may_be_channels(shape[axis]) or has_no_focus(axis)):
            return warn(
                f"{shapes}, so they are taken for a volume, and light moves along axis {axis}. If "
                f"that axis holds bands, colours or stains, pass channel_axis={axis}, with one psf "
                "or one for each. To say that it is a volume, pass image[None] and channel_axis=0."
            )


def are_stains(image: Array, axes: Shape) -> bool:
    """Whether most of the channels' detail is their own. A fourth may be alpha, and is left out.
    A traced image cannot be seen, and is taken for a photograph."""
    count = image.size // int(np.prod([image.shape[axis] for axis in axes]))
    if count == 1 or is_traced(image) or np.iscomplexobj(image):
        return False
    sample = np.moveaxis(np.asarray(image), axes, range(len(axes)))
    sample = sample[tuple(slice(None, None, image.shape[axis] // _SIDE + 1) for axis in axes)]
    sample = sample.reshape(*sample.shape[: len(axes)], count)[..., : 3 if count == 4 else count]
    sample = np.where(np.isfinite(sample), sample, np.nan).astype(float)
    own = _detail(sample - sample.mean(axis=-1, keepdims=True))
    return own > _UNRELATED * (1 - 1 / sample.shape[-1]) * _detail(sample) > 0


def _detail(sample: np.ndarray) -> float:
    """How much more pixels differ when 4 apart than when side by side. White noise adds the same to
    both, so this measures the scene alone."""
    total = 0.0
    for axis in range(sample.ndim - 1):
        lines = np.moveaxis(sample, axis, 0)
        total += np.nansum((lines[4:] - lines[:-4]) ** 2 - (lines[1:-3] - lines[:-4]) ** 2)
    return float(total)
