"""A PSF from a picture or stack of one bead."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy
from jaxtyping import ArrayLike
from scipy import ndimage

from jflex.core.channels import may_be_channels
from jflex.core.findings import Finding
from jflex.core.inputs import as_numbers, warn
from jflex.imaging.psfs.inputs import on_host
from jflex.imaging.psfs.recording import SURE, cleared, gain, shows_a_bead

_SCALES = (1, 2, 4, 8)  # in pixels, over which fainter and fainter wings are averaged
# A share of the peak. Light above it at the frame means that the bead is cut off, and a separate
# spot above it is another bead.
_FAINT = 0.1
_TRIMMED = 1e-3  # the share of the light that the box may leave out along each axis


def psf_from_bead(
    image: ArrayLike,
    *,
    spacing: ArrayLike | Sequence[float] | None = None,
    to_spacing: ArrayLike | Sequence[float] | None = None,
) -> np.ndarray:
    """The PSF that a picture or stack of one bead, or of one star, shows.

    The ground, which may slope or bleach, and the noise around the bead are removed. So are hot
    pixels, cosmic rays and corners of zeros. The bead is centred to a fraction of a pixel, on index
    `size // 2` of a box just large enough for it. The result is non-negative and sums to 1. The
    bead's own size stays in it, so take one well below the resolution. It warns if the bead is
    saturated, if the frame cuts it, or if there are several. It cannot run under `jit`.

    Args:
        image: One channel, in two or three dimensions, with the slices of a stack first.
        spacing: The size of its pixels: one number, or one for each axis.
        to_spacing: The size of the specimen's pixels in the same units, to resample the PSF to.
    """
    values = on_host(image, "psf_from_bead").astype(float)
    steps = _steps(spacing, to_spacing, values.shape)
    long = np.array(values.shape) > 1
    values = _as_picture_or_stack(values)
    light, noise, sound = cleared(values)
    if not shows_a_bead(light, noise):
        fault = "image shows no bright bead above its noise. Expose for longer, or average frames."
        cure = "If the bead is dark on a bright field, pass -image."
        raise ValueError(Finding.of("no-bead", fault, cure))
    smooth = ndimage.gaussian_filter(light, 1, mode="constant")
    peak = np.unravel_index(smooth.argmax(), smooth.shape)
    own = _nearest_to(peak, smooth, SURE * noise * gain(1, values.ndim))
    _warn_of_saturation(np.where(sound, values, values[sound].min()), noise)
    _warn_of_the_frame(np.where(own, smooth, 0))

    psf = _joined_to(peak, _above_the_noise(np.where(own, light, 0), noise))
    centre = ndimage.center_of_mass(psf**2)  # squared, so that the core decides and not the wings
    for axis, step in enumerate(steps[long]):
        psf = _trimmed(_rebinned(psf, axis, centre[axis], step), axis)
    psf = np.expand_dims(np.maximum(psf, 0), tuple(np.flatnonzero(~long)))
    return (psf / psf.sum()).astype(np.float32)


def _as_picture_or_stack(values: np.ndarray) -> np.ndarray:
    squeezed = values.squeeze()
    if squeezed.ndim not in (2, 3) or may_be_channels(min(squeezed.shape)):
        raise ValueError(
            f"image has shape {values.shape}, but must be one channel of a picture or a stack, "
            "more than a few pixels along each axis. Pass each channel in turn."
        )
    return squeezed


def _steps(spacing: Any, to_spacing: Any, shape: tuple[int, ...]) -> np.ndarray:
    """How many of the bead's pixels make one of the specimen's, along each axis."""

    def each(name: str, value: Any) -> np.ndarray:
        sizes = np.asarray(as_numbers(name, value, lambda size: size > 0, "positive"))
        if sizes.shape not in ((), (len(shape),)):
            raise ValueError(
                f"{name}={value} does not fit an image of shape {shape}. Give one number, or one "
                "for each axis."
            )
        return np.broadcast_to(sizes, len(shape))

    if spacing is None and to_spacing is not None:
        raise ValueError("to_spacing needs spacing too. Give the size of the bead's own pixels.")
    own = each("spacing", 1 if spacing is None else spacing)
    steps = (own if to_spacing is None else each("to_spacing", to_spacing)) / own
    if np.any((steps < 0.1) | (steps > np.maximum(shape, 10))):
        raise ValueError(
            f"to_spacing={to_spacing} is too far from spacing={spacing} for this image to show "
            "the PSF. Give both in the same units."
        )
    return steps


def _nearest_to(peak: tuple[Any, ...], smooth: np.ndarray, chance: float) -> np.ndarray:
    """Where no other bead is nearer than the brightest. If there is another, this warns."""
    # An aberration leaves faint lobes along the axis and rings around it. Seen from above, and
    # with its rings filled, one bead is still one spot.
    above = smooth.max(axis=tuple(range(smooth.ndim - 2)))
    for view, share in ((above, _FAINT), (above, 0.25), (above, 0.5), (smooth, 0.5)):
        bright = ndimage.binary_fill_holes(view > share * view.max())
        spots, count = ndimage.label(bright, np.ones((3,) * view.ndim))
        heights = ndimage.maximum(view, spots, np.arange(count + 1))
        spots = np.where(heights[spots] > 1.25 * share * view.max() + chance, spots, 0)
        if (count := len(np.unique(spots[spots > 0]))) > 1:
            warn(
                f"image holds several beads ({count} or more). The PSF is that of the brightest, "
                "and may hold light from the others. Crop image around one that stands alone."
            )
            nearest = ndimage.distance_transform_edt(spots == 0, return_indices=True)[1]
            own = spots[tuple(nearest)] == spots[peak[-view.ndim :]]
            return np.broadcast_to(own, smooth.shape)
    return np.ones(smooth.shape, bool)


def _warn_of_saturation(values: np.ndarray, noise: float) -> None:
    top = values.max()
    count = np.count_nonzero(values == top)
    ties = 2 if noise > 1e-3 * np.ptp(values) else 2**values.ndim  # by chance, or by symmetry
    if count > ties or (count > 1 and top in 2.0 ** np.arange(8, 17) - 1):
        warn(
            f"The bead in image is saturated: {count} pixels hold its highest value, {top:g}. The "
            "PSF is then too wide, and will leave ringing. Take the bead with less light."
        )


def _warn_of_the_frame(smooth: np.ndarray) -> None:
    for axis in range(smooth.ndim):
        if (share := smooth.take([0, -1], axis).max() / smooth.max()) > _FAINT:
            return warn(
                f"The frame of image cuts the bead along axis {axis}, where it is still at "
                f"{share:.0%} of its peak. Part of the PSF is missing. Take a wider or deeper view."
            )


def _above_the_noise(rest: np.ndarray, noise: float) -> np.ndarray:
    """The bead's light, denoised: unsmoothed in the bright core, and in the faint wings averaged as
    widely as it takes to stand above the noise."""
    light = np.where(ndimage.gaussian_filter(rest, 1) > noise, rest, 0)
    for scale in _SCALES:
        smooth = ndimage.gaussian_filter(rest - light, scale)
        light += np.where(smooth > SURE * noise * gain(scale, rest.ndim), smooth, 0)
    return light


def _joined_to(peak: tuple[Any, ...], light: np.ndarray) -> np.ndarray:
    parts = ndimage.label(ndimage.binary_dilation(light > 0, iterations=2))[0]
    return np.where(parts == parts[peak], light, 0)


def _rebinned(psf: np.ndarray, axis: int, centre: float, step: float) -> np.ndarray:
    """The light in pixels `step` wide, of which the middle one lies on `centre`."""
    psf = np.pad(np.moveaxis(psf, axis, 0), [(3, 3)] + [(0, 0)] * (psf.ndim - 1))
    edges = np.arange(len(psf)) - 2.5
    so_far = scipy.interpolate.make_interp_spline(edges, psf.cumsum(axis=0), k=5)
    reach = int(max(centre + 1, len(psf) - 6 - centre) / step + 1)
    edges = centre + step * (np.arange(-reach, reach + 2) - 0.5)
    return np.moveaxis(np.diff(so_far(edges.clip(-2.5, len(psf) - 3.5)), axis=0), 0, axis)


def _trimmed(psf: np.ndarray, axis: int) -> np.ndarray:
    profile = np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).sum(axis=1)
    outside = (profile + profile[::-1]).cumsum() / profile.sum()
    cut = min(int(np.argmax(outside > _TRIMMED)), len(profile) // 2)
    return psf.take(range(cut, len(profile) - cut), axis)
