"""The PSF of a photograph, from the photograph alone.

The edges propose a PSF of any shape, the cepstrum a disc and a line, and lone lights their streaks.
The power spectrum then judges between those and no blur at all.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike
from scipy import ndimage

from jflex._inputs import Shape, as_count, warn
from jflex.psfs.alternation import from_edges
from jflex.psfs.grey import grey_picture
from jflex.psfs.kernels import boxed, cleaned, point
from jflex.psfs.levelling import levelled, near_lamps
from jflex.psfs.patches import Picture, noise_of
from jflex.psfs.shapes import simple_shapes
from jflex.psfs.spectrum import Spectrum
from jflex.psfs.streaks import streaks

_LARGEST = 101
_SMALLEST_PICTURE = 32
_CUTS = (0, 0.05, 0.1, 0.2)  # of the peak: a scene's own soft edges leave a haze around the PSF
# Shares of a PSF's light in 3 × 3 pixels. Above the first, the edges are surely sharp. Above the
# second, the PSF is no wider than a good lens's own.
_SURELY_SHARP, _SHARP = 0.85, 0.7
_LEAST_EVIDENCE = 0.004  # nats for each frequency; pure noise gives a quarter of this

# An estimated PSF errs by about this share of the picture's contrast. It was fitted to the picture,
# so held-out data do not show that error, and λ must be raised by as much as it exceeds the noise.
_ERROR, _MOST_SAFETY = 0.022, 16

_NO_BLUR = "The picture looks sharp, so only its noise was reduced."
_NOTHING = (
    "No blur could be found in image, so its PSF is taken to be one pixel. It is sharp, or too "
    "small or plain to tell, or its blur varies. If it is blurred, pass deblur a psf, or a crop "
    "with strong edges."
)
_DOUBTFUL = (
    "The PSF found in image is doubtful, since it may hold patterns of the scene. Look at it. If "
    "it is wrong, bound its side with estimate_psf(image, size=...), or pass deblur another psf."
)
FAULTS_OF_AN_ESTIMATE = (
    "if the camera turned, or the subject moved, the blur varies: deblur a crop of what matters",
    "if dark fringes follow strong edges, or lights ring, try the other value of srgb",
    "if the solution's psf is hazy, pass psf=jflex.estimate_psf(image, size=...) to bound it",
)


class Estimate(NamedTuple):
    psf: np.ndarray
    remark: str = ""  # for the solution's message
    safety: float | None = None  # for `HeldOut`, if the PSF was fitted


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

    Args:
        image: A grey or colour picture, of any dtype.
        size: The most that the PSF's side may be. With None, that is 101 pixels. It is never more
            than half the picture's.
        channel_axis: The axis of colours, as for `deblur`.
        srgb: Whether the image is coded as sRGB, as for `deblur`.
    """
    return estimated(image, size, channel_axis, srgb).psf


def estimated(image: Any, size: int | None, channel_axis: int | None, srgb: bool) -> Estimate:
    """`estimate_psf`, with what there is to say of it."""
    size = _LARGEST if size is None else as_count("size", size)
    values, usable = grey_picture(image, channel_axis, srgb)
    reach = tuple(min((size - 1) // 2, n // 4) for n in values.shape)
    if size < 3:
        return Estimate(point())
    estimate = Estimate(point(), _NOTHING)
    if min(values.shape) >= _SMALLEST_PICTURE and values.any():
        drawn, lamps = list(streaks(values, usable, reach)), near_lamps(values, usable)
        estimate = _judged(levelled(values, lamps), reach, drawn)
        if estimate.psf.size == 1 and lamps.any():  # the lights may be all that there is to see
            second = _judged(levelled(values, np.zeros_like(lamps)), reach, drawn)
            estimate = estimate if second.remark == _NOTHING else second
    if estimate.remark in (_NOTHING, _DOUBTFUL):
        warn(estimate.remark)
    if estimate.psf.size == 1:
        return estimate
    even = np.sqrt(values) if srgb else values  # photon noise grows as the root of the light
    safety = np.clip(_ERROR * even.std() / noise_of(even), 1, _MOST_SAFETY)
    return estimate._replace(safety=float(safety))


def _judged(picture: Picture, reach: Shape, drawn: list[np.ndarray]) -> Estimate:
    free = from_edges(picture, reach)
    if _core(free) > _SURELY_SHARP and not drawn:
        return Estimate(point(), _NO_BLUR)

    spectrum = Spectrum(picture.best_patches(2 * max(reach)))
    # Each number that was fitted to the picture is charged what it would gain by chance.
    psfs = [boxed(cleaned(free, cut), reach) for cut in _CUTS]
    charges = [int(np.count_nonzero(psf)) * spectrum.chance for psf in psfs]
    for psf in (*simple_shapes(spectrum, reach), *drawn):
        psfs.append(psf)
        charges.append(2 * spectrum.chance)
    evidence = [spectrum.gain(psf) - charge for psf, charge in zip(psfs, charges, strict=True)]
    best = int(np.argmax(evidence))

    found = evidence[best] > _LEAST_EVIDENCE
    if _core(psfs[best] if found else free) > _SHARP:
        return Estimate(point(), _NO_BLUR)
    if not found:
        return Estimate(point(), _NOTHING)
    return Estimate(psfs[best], _DOUBTFUL if 3 * charges[best] > evidence[best] else "")


def _core(psf: np.ndarray) -> float:
    """The largest share of its light, less its haze, that any 3 × 3 pixels hold."""
    return float(9 * ndimage.uniform_filter(np.pad(cleaned(psf, 0.1), 1), 3, mode="constant").max())
