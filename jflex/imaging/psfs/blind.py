"""The PSF of a photograph, from the photograph alone, and what its user must be told of it."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from jflex.core.findings import Finding
from jflex.core.inputs import as_count, warn
from jflex.imaging.psfs.inputs import grey_picture, picture_axes
from jflex.imaging.psfs.judging import Verdict, fits_better, judged
from jflex.imaging.psfs.kernels import point
from jflex.imaging.psfs.levelling import lamps_of, trust_by_contrast
from jflex.imaging.psfs.patches import noise_of

_LARGEST = 129  # room for a shake of 100 pixels, whose centre of mass is seldom its middle
# An estimated PSF errs by about this share of the picture's contrast. It was fitted to the picture,
# so held-out data do not show that error, and λ must be raised by as much as it exceeds the noise.
_ERROR, _ERROR_IF_CODED, _MOST_SAFETY = 0.07, 0.011, 32

_REMARKS = {
    Verdict.BLUR: "",
    Verdict.SHARP: "The picture looks sharp, so only its noise was reduced.",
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
    "If dark fringes follow strong edges, leave srgb out.",
)
_CLIPPED = "Some lights are clipped, so they and their surroundings are restored less."
FAULTS_OF_AN_ESTIMATE = (
    "if the camera turned, or the subject moved, the blur varies: deblur a crop of what matters",
    "if dark fringes follow strong edges, or lights ring, try the other value of srgb",
    "if the solution's psf is hazy, pass psf=jflex.estimate_psf(image, size=...) to bound it",
)


class Estimate(NamedTuple):
    psf: np.ndarray
    remark: str = ""  # for the solution's message
    safety: float | None = None  # for `HeldOut`, if the PSF was fitted
    weights: np.ndarray | None = None  # that broadcast to the image, if it has clipped lights


def estimate_psf(
    image: ArrayLike,
    *,
    size: int | None = None,
    channel_axis: int | None = None,
    srgb: bool = False,
) -> np.ndarray:
    """The PSF of a picture that is shaken or out of focus, from the picture alone.

    It is non-negative, sums to 1, and has its centre of mass on index `size // 2`. One PSF stands
    for all of the picture, and for all its channels. That of a sharp picture is a single pixel. So
    is that of a picture with nothing to go on, which also gets a warning. Pixels that are NaN,
    masked or clipped are ignored. It cannot run under `jit`.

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


def estimated(image: Any, size: int | None, channel_axis: int | None, srgb: bool) -> Estimate:
    """`estimate_psf`, with what there is to say of it."""
    size = _LARGEST if size is None else as_count("size", size)
    values, usable = grey_picture(image, channel_axis, srgb)
    if size < 3:
        return Estimate(point())
    reach = tuple(min((size - 1) // 2, n // 4) for n in values.shape)
    verdict, psf, _ = judged(values, usable, reach)
    remark = _REMARKS[verdict]
    if srgb and verdict == Verdict.BLUR:
        as_coded = grey_picture(image, channel_axis, srgb=False)
        remark = _NOT_SRGB if fits_better(psf, as_coded, (values, usable)) else remark
    if remark and verdict != Verdict.SHARP:
        warn(remark)
    if psf.size == 1:
        return Estimate(psf, str(remark))
    if not (lamps_of(values) & ~usable).any():
        return Estimate(psf, str(remark), _safety(values, srgb))
    # Near a clipped light neither the blur model nor the tone curve is right. With full weight such
    # pixels would ring, and would call for a λ that blurs the darker parts.
    weights = trust_by_contrast(values, max(psf.shape))
    axes = picture_axes(np.shape(image), channel_axis)
    spread = weights.reshape([n if i in axes else 1 for i, n in enumerate(np.shape(image))])
    return Estimate(psf, f"{remark} {_CLIPPED}".lstrip(), _safety(values, srgb, weights), spread)


def _safety(values: np.ndarray, srgb: bool, weights: np.ndarray | None = None) -> float:
    even = np.sqrt(values) if srgb else values  # photon noise grows as the root of the light
    contrast = np.average((even - np.average(even, weights=weights)) ** 2, weights=weights) ** 0.5
    # Held-out data do show the errors of a tone curve and of compression, which count toward this.
    unseen = _ERROR_IF_CODED if srgb else _ERROR
    return float(np.clip(unseen * contrast / noise_of(even), 1, _MOST_SAFETY))
