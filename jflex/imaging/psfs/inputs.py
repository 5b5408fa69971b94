"""From a picture as it is given, to the light on the host that its PSF is found from."""

from typing import Any

import jax
import numpy as np
from scipy import ndimage

from jflex.core.channels import channel_axis_of
from jflex.core.inputs import Shape, is_traced
from jflex.core.shapes import squeezed
from jflex.imaging.pictures.axes import as_axis
from jflex.imaging.pictures.srgb import Srgb
from jflex.imaging.pictures.survey import survey
from jflex.posing.data import unmask

_LUMINANCE = (0.2126, 0.7152, 0.0722)  # a JPEG keeps this sharp, and blurs its colours further
_PLAIN = 0.02  # of the range: the lines of a bar hardly vary by this much
_SPECK = 0.25  # of the range: a lone pixel that stands this far from its neighbours is faulty


def on_host(image: Any, function: str) -> np.ndarray:
    """`image` as real floats, with NaN where it is masked or not finite."""
    if any(map(is_traced, jax.tree.leaves(image))):
        raise TypeError(
            f"image is traced, but {function} sets the PSF's size from its values, so it cannot "
            f"run under jit, vmap or grad. Call jflex.{function}(image) first, and pass its PSF."
        )
    array, kept = unmask("image", image)
    values = np.asarray(array)
    if np.iscomplexobj(values):
        raise ValueError(
            f"{function} needs a real image, but image is complex. Pass its intensity."
        )
    usable = np.isfinite(values) if kept is None else np.isfinite(values) & kept
    if not usable.any():
        raise ValueError(
            "image holds nothing but NaN, infinity or masked pixels. Check its source."
        )
    return values if usable.all() else np.where(usable, values, np.nan)


def grey_picture(image: Any, channel_axis: int | None, srgb: bool) -> tuple[np.ndarray, np.ndarray]:
    """The light, from 0 to 1, and where it was measured."""
    values: Any = on_host(image, "estimate_psf")
    axes = picture_axes(values.shape, channel_axis)
    coding = Srgb.of(image, values, axes) if srgb else None
    planes: Any = np.moveaxis(values, axes, (-2, -1)).reshape(-1, *(values.shape[i] for i in axes))
    if coding and coding.alpha.any():
        planes, coding = planes[:-1], coding._replace(alpha=np.array(False))

    grey, usable = np.zeros(planes.shape[1:]), np.ones(planes.shape[1:], bool)
    shares = _LUMINANCE if coding and len(planes) == 3 else np.ones(len(planes))
    for plane, share in zip(planes, shares, strict=True):
        seen = survey(plane, None, (0, 1), find_clipped=True)
        far = np.abs(plane - seen.smoothed) > _SPECK * np.ptp(seen.smoothed)
        alone = ndimage.uniform_filter(far, 5, np.float32) < 1.5 / 5**2  # and so in no thin streak
        mended: Any = np.where(np.isnan(plane) | (far & alone), seen.smoothed, plane)
        grey += share * (coding.decoded(mended) if coding else mended)
        usable &= ndimage.grey_closing(seen.weights, 2)  # a lone pixel has been mended
    return ((grey - grey.min()) / (np.ptp(grey) or 1)).astype(np.float32), usable


def inside_frame(values: np.ndarray) -> tuple[slice, slice]:
    """The rows and columns of a grey picture within any plain bars that were drawn around it."""
    box = slice(0, values.shape[0]), slice(0, values.shape[1])
    for _ in range(4):  # a bar across the top may hide those at the sides, and a mat a line
        for axis in 0, 1:
            lines = np.moveaxis(values[box], axis, 0)
            inner = slice(box[axis].start + _bar(lines), box[axis].stop - _bar(lines[::-1]))
            if inner.stop - inner.start >= len(lines) // 4:
                box = (inner, box[1]) if axis == 0 else (box[0], inner)
    return box


def _bar(lines: np.ndarray) -> int:
    """How many of the first lines are plain, if the picture then begins with a step. A blurred
    scene has no steps, and JPEG leaves ripples in the last few lines."""
    level, width = np.median(lines[0]), 0
    while width < len(lines) - 1 and np.quantile(np.abs(lines[width] - level), 0.9) < _PLAIN:
        width += 1
    if not width:
        return 0
    steps = np.abs(np.diff(lines[width - 1 : width + 8], axis=0))
    steps = np.quantile(steps, 0.75, axis=1)
    return width + int(steps.argmax()) if steps.max() > _PLAIN + 5 * np.median(steps) else 0


def picture_axes(shape: Shape, channel_axis: int | None) -> Shape:
    """The two axes that are neither channels nor spare."""
    channel = None if channel_axis is None else as_axis(channel_axis, shape)
    axes = [axis for axis, size in enumerate(shape) if size > 1 and axis != channel]
    if channel is None and len(axes) == 3 and (end := channel_axis_of(squeezed(shape))) is not None:
        del axes[end]
    if len(axes) != 2:
        raise ValueError(
            f"image has shape {shape}, but a PSF can be estimated only for one picture. If it has "
            "channels, name their axis with channel_axis. For a signal or a volume, give a psf: "
            "psf_from_bead makes one from a stack of a bead."
        )
    return tuple(axes)
