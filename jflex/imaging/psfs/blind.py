"""The PSF of a photograph, from the photograph alone, and what its user must be told of it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jflex.core.findings import Finding
from jflex.core.inputs import Shape, as_count, warn
from jflex.imaging.pictures.srgb import obstacle_to_srgb
from jflex.imaging.pictures.tone import ENOUGH, srgb_share
from jflex.imaging.psfs.inputs import grey_picture, inside_frame, on_host, picture_axes
from jflex.imaging.psfs.judging import Verdict, judged
from jflex.imaging.psfs.kernels import point
from jflex.imaging.psfs.levelling import lamps_of, trust_by_contrast
from jflex.imaging.psfs.patches import noise_of

_LARGEST = 129  # room for a shake of 100 pixels, whose centre of mass is seldom its middle
# An estimated PSF errs by about this share of the picture's contrast. It was fitted to the picture,
# so held-out data do not show that error, and λ must be raised by as much as it exceeds the noise.
_ERROR, _ERROR_IF_CODED, _MOST_SAFETY = 0.07, 0.011, 32

_SHARP = "The picture looks sharp, so only its noise was reduced."
_FAULTS = {
    Verdict.NOTHING: Finding.of(
        "no-blur",
        "No blur could be found in image, so its PSF is taken to be one pixel. It is sharp, or too "
        "small or plain to tell, or its blur varies.",
        "If it is blurred, give a psf, or a crop with strong edges.",
    ),
    Verdict.DOUBTFUL: Finding.of(
        "doubtful-psf",
        "The PSF found in image is doubtful, since it may hold patterns of the scene. Look at it.",
        "If it is wrong, bound its side with estimate_psf's size, or give another psf.",
    ),
}
_NOT_SRGB = Finding.of(
    "other-tone-curve",
    "The blur of image fits its values better than the light that sRGB makes of them, so its "
    "tone curve may not be sRGB's.",
    "If dark fringes follow strong edges, leave srgb out, or pass srgb=None.",
)
_CLIPPED = "Some lights are clipped, so they and their surroundings are restored less."
FAULTS_OF_AN_ESTIMATE = (
    "if the camera turned, or the subject moved, the blur varies: deblur a crop of what matters",
    "if dark fringes follow strong edges, or lights ring, try the other value of srgb",
    "if the solution's psf is hazy, pass psf=jflex.estimate_psf(image, size=...) to bound it",
)


class Estimate(NamedTuple):
    psf: np.ndarray
    srgb: bool  # whether it blurs the light that sRGB makes of the values
    fault: str = ""  # that was warned of
    remark: str = ""  # what else the solution's message is to say
    safety: float | None = None  # for `HeldOut`, if the PSF was fitted
    # These broadcast to the image. It has the first if lights are clipped, and the second if it
    # lies within plain bars.
    weights: np.ndarray | None = None
    inside: np.ndarray | None = None


def estimate_psf(
    image: ArrayLike,
    *,
    size: int | None = None,
    channel_axis: int | None = None,
    srgb: bool | None = False,
) -> np.ndarray:
    """The PSF of a picture that is shaken or out of focus, from the picture alone.

    It is non-negative, sums to 1, and has its centre of mass on index `size // 2`. One PSF stands
    for all of the picture, and for all its channels. That of a sharp picture is a single pixel. So
    is that of a picture with nothing to go on, which also gets a warning. Pixels that are NaN,
    masked or clipped are ignored, and so are plain bars around the picture.
    It cannot run under `jit`.

    The PSF is fitted to the picture's edges from coarse to fine, after Cho and Lee (2009) and Xu,
    Zheng and Jia (2013). It is kept only if it also explains the picture's power spectrum.

    Args:
        image: A grey or colour picture, of any dtype.
        size: The most that the PSF's side may be. With None, shakes of up to 100 pixels are
            found. The side is never more than half the picture's.
        channel_axis: The axis of colours, as for `deblur`.
        srgb: Whether the image is coded as sRGB, as for `deblur`.
    """
    return estimated(image, size, channel_axis, srgb).psf


def estimated(
    image: Any, size: int | None, channel_axis: int | None, srgb: bool | None
) -> Estimate:
    """`estimate_psf`, with what there is to say of it."""
    size = _LARGEST if size is None else as_count("size", size)
    pixels: Any = on_host(image, "estimate_psf")
    axes = picture_axes(pixels.shape, channel_axis)
    coded = not obstacle_to_srgb(image, pixels) if srgb is None else bool(srgb)
    estimate = _under_curve(image, size, channel_axis, coded)
    psf: Any = estimate.psf.reshape(_along(axes, estimate.psf.shape, pixels.ndim))
    # A PSF that was fitted to the values as they are would hide the curve, so sRGB is tried first.
    blurred = psf.size > 1  # with no blur a curve leaves no trace
    share = srgb_share(image, pixels, estimate.inside, psf, axes) if coded and blurred else 0
    if srgb is None and coded and not share > ENOUGH:
        is_sharp = estimate.remark == _SHARP
        estimate = estimate if is_sharp else _under_curve(image, size, channel_axis, srgb=False)
        estimate = estimate._replace(srgb=False)
    elif coded and blurred and share < ENOUGH / 2 and estimate.weights is None:
        # Lights far brighter than white would hide the curve's trace, but here are none.
        estimate = estimate._replace(fault=estimate.fault or _NOT_SRGB)
    if estimate.fault:
        warn(estimate.fault)
    return estimate


def _under_curve(image: Any, size: int, channel_axis: int | None, srgb: bool) -> Estimate:
    whole, usable = grey_picture(image, channel_axis, srgb)
    if size < 3:
        return Estimate(point(), srgb)
    box = inside_frame(np.sqrt(whole) if srgb else whole)
    values, usable = whole[box], usable[box]
    reach = tuple(min((size - 1) // 2, n // 4) for n in values.shape)
    verdict, psf, _ = judged(values, usable, reach)
    if psf.size == 1:
        return Estimate(psf, srgb, _FAULTS.get(verdict, ""), _SHARP * (verdict == Verdict.SHARP))

    def spread(part: np.ndarray) -> np.ndarray:  # to the image's axes, with zeros in any bars
        margins = [(side.start, n - side.stop) for side, n in zip(box, whole.shape, strict=True)]
        axes = picture_axes(np.shape(image), channel_axis)
        return np.pad(part, margins).reshape(_along(axes, whole.shape, np.ndim(image)))

    inside = None if values.shape == whole.shape else spread(np.ones(values.shape, bool))
    estimate = Estimate(psf, srgb, _FAULTS.get(verdict, ""), inside=inside)
    if not (lamps_of(values) & ~usable).any():
        return estimate._replace(safety=_safety(values, srgb))
    # Near a clipped light neither the blur model nor the tone curve is right. With full weight such
    # pixels would ring, and would call for a λ that blurs the darker parts.
    weights = trust_by_contrast(values, max(psf.shape))
    safety = _safety(values, srgb, weights)
    return estimate._replace(remark=_CLIPPED, safety=safety, weights=spread(weights))


def _along(axes: Shape, sides: Shape, ndim: int) -> list[int]:
    """The shape that has these sides along these axes, and is 1 long along the rest."""
    return [sides[axes.index(axis)] if axis in axes else 1 for axis in range(ndim)]


def _safety(values: np.ndarray, srgb: bool, weights: np.ndarray | None = None) -> float:
    even = np.sqrt(values) if srgb else values  # photon noise grows as the root of the light
    contrast = np.average((even - np.average(even, weights=weights)) ** 2, weights=weights) ** 0.5
    # Held-out data do show the errors of a tone curve and of compression, which count toward this.
    unseen = _ERROR_IF_CODED if srgb else _ERROR
    return float(np.clip(unseen * contrast / noise_of(even), 1, _MOST_SAFETY))
