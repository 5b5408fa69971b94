"""Choose a picture's PSF among several candidates, or decide that it has no blur.

The candidates are a PSF of any shape that was fitted to the edges, a disc and a line from the
cepstrum, and the streaks of isolated lights. The one that best explains the power spectrum wins.
"""

import enum
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from jflex.core.inputs import Shape
from jflex.imaging.psfs.alternation import at_next_scale, from_edges
from jflex.imaging.psfs.kernels import boxed, cleaned, point
from jflex.imaging.psfs.levelling import levelled, near_lamps
from jflex.imaging.psfs.patches import Picture
from jflex.imaging.psfs.shapes import simple_shapes
from jflex.imaging.psfs.spectrum import Spectrum
from jflex.imaging.psfs.streaks import streaks

_SMALLEST_PICTURE = 32
_CUTS = (0, 0.05, 0.1, 0.2)  # of the peak: a scene's own soft edges leave a haze around the PSF
_KEPT_FOR_A_PIECE = 0.88  # each separate piece of a PSF multiplies its gain by this
_MOST_PIECES = 5  # a PSF whose bright part falls into more is a pattern of the scene
# Shares of a PSF's light in 3 × 3 pixels. Above the first, the edges are surely sharp. Above the
# second, the PSF is no wider than a good lens's own.
_SURELY_SHARP, _SHARP = 0.85, 2 / 3
# Evidence is the gain in log-likelihood over no blur, for each frequency. Real shakes give 0.05 or
# more.
_LEAST_EVIDENCE, _AMPLE_EVIDENCE = 0.003, 0.02
# The best of many candidates gains by chance about as much as this many free parameters would.
_LUCK = 25
_LONG = 48  # pixels: a longer PSF gets a second look, in the picture shrunk until it is this long


class Verdict(enum.Enum):
    NOTHING = enum.auto()
    SHARP = enum.auto()
    DOUBTFUL = enum.auto()
    BLUR = enum.auto()


class Judgement(NamedTuple):
    finding: Verdict
    psf: np.ndarray
    evidence: float = 0


def judged(values: np.ndarray, usable: np.ndarray, reach: Shape) -> Judgement:
    """For a grey picture, whose PSF goes at most `reach` pixels from its centre."""
    if min(values.shape) < _SMALLEST_PICTURE or not values.any():
        return Judgement(Verdict.NOTHING, point())
    drawn, lamps = list(streaks(values, usable, reach)), near_lamps(values, usable)
    first = _best(levelled(values, lamps), reach, drawn)
    if first.evidence > _AMPLE_EVIDENCE or not lamps.any():
        return first
    second = _best(levelled(values, np.zeros_like(lamps)), reach, drawn)  # only lights may show
    return max(first, second, key=lambda one: (one.evidence, one.finding != Verdict.NOTHING))


def _best(picture: Picture, reach: Shape, drawn: list[np.ndarray]) -> Judgement:
    *scales, free = from_edges(picture, reach)
    if _core(free) > _SURELY_SHARP and not drawn:
        # A long shake in which the camera rested leaves sharp edges too, but coarse scales show it.
        throughout = np.median([_core(psf) for psf in scales]) > _SHARP
        return Judgement(Verdict.SHARP if throughout else Verdict.NOTHING, point())

    spectrum = Spectrum(picture.best_patches(2 * max(reach)))
    fitted = [boxed(cleaned(free, cut), reach) for cut in _CUTS]
    if _is_broken(free):  # noise does that less at a coarser scale, though its PSF is too fat
        fitted += [boxed(at_next_scale(psf), reach) for psf in scales[-2:-1]]
    given = [*simple_shapes(spectrum, reach), *drawn]
    judgement = _likeliest(spectrum, fitted, given)
    if judgement.finding == Verdict.NOTHING and (scale := _LONG / max(free.shape)) < 1:
        # A long blur leaves nothing but noise at most frequencies, and they dilute the evidence.
        coarse = Spectrum(picture.shrunk(scale).best_patches(_LONG), scale)
        second = _likeliest(coarse, fitted, given)
        return second if second.evidence > _AMPLE_EVIDENCE else judgement
    return judgement


def _likeliest(spectrum: Spectrum, fitted: list[np.ndarray], given: list[np.ndarray]) -> Judgement:
    """The best of the candidates. `fitted` holds the PSF from the edges at rising thresholds, and
    `given` the simple shapes and streaks."""
    gains = [_discounted(spectrum, psf) for psf in fitted]
    if gains[0] < 0:  # the fit has picked up the scene, and thresholding will not cure that
        gains = [gains[0]] * len(fitted)
    gains += map(spectrum.gain, given)
    psf, evidence = (fitted + given)[np.argmax(gains)], max(gains) - _LUCK * spectrum.chance

    if _core(psf if evidence > _LEAST_EVIDENCE else fitted[0]) > _SHARP:
        return Judgement(Verdict.SHARP, point())
    if not evidence > _LEAST_EVIDENCE:
        return Judgement(Verdict.NOTHING, point())
    return Judgement(Verdict.DOUBTFUL if _is_broken(psf) else Verdict.BLUR, psf, evidence)


def _discounted(spectrum: Spectrum, psf: np.ndarray) -> float:
    """The gain in likelihood of a PSF that was fitted to the picture, less what overfitting
    explains.

    Each nonzero pixel is a free parameter, and costs what one gains by chance. A camera moves along
    one path, so a pixel costs less in a thin path than in a cloud, and each separate piece costs a
    share of the gain.
    """
    count, gain = int(np.count_nonzero(psf)), spectrum.gain(psf)
    kept = _KEPT_FOR_A_PIECE ** (_pieces(psf > 0) - 1)
    return min(gain, kept * gain) - count**2 / psf.size * spectrum.chance


def _is_broken(psf: np.ndarray) -> bool:
    return _pieces(psf > 0.2 * psf.max()) > _MOST_PIECES


def _pieces(mask: np.ndarray) -> int:
    return int(ndimage.label(mask, np.ones((3, 3)))[1])


def _core(psf: np.ndarray) -> float:
    """The largest share of its light, less its haze, that any 3 × 3 pixels hold."""
    return float(9 * ndimage.uniform_filter(np.pad(cleaned(psf, 0.1), 1), 3, mode="constant").max())
