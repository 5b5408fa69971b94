"""Mistakes that show in a PSF, or in a picture beside it.

A blurred edge fades into black over several pixels. A fill of zeros, such as registration or a
mosaic leaves, ends abruptly, which is called a cliff here.
"""

import numpy as np

from jflex.core.findings import Finding
from jflex.core.inputs import Shape, warn

_RUN = 4  # zeros in a row, and pixels after them over which a blurred edge still rises
_SHARP = 0.4  # a PSF with this share of its light in one row or column can leave a real edge abrupt
_FEWEST = 16  # the fewest ends of runs that are enough to judge by
# The share of those ends that must be followed by nonzero pixels. Sparse photon counts have runs of
# zeros too, but fail this test.
_LIT = 0.98
_RISE = 1.25  # a blurred edge brightens by more than this factor


def check_psf(psf: np.ndarray) -> None:
    """Raise if it can be no PSF, and warn if it is likely not the one that is meant."""
    if not psf.any():
        raise ValueError("psf is all zeros, so it would erase any image. Check its source.")
    if _wraps_around_the_corner(np.abs(psf).squeeze()):
        fault = (
            "psf is brightest at its corners, as if laid out for an FFT, but its centre must "
            "be at index size // 2."
        )
        warn(Finding.of("psf-at-corners", fault, "Pass np.fft.fftshift(psf)."))
    if (share := _pedestal(psf.real.squeeze())) > 0.1:
        fault = (
            f"psf levels off above zero, and that level holds {share:.0%} of its light. If it is a "
            "camera's offset or a background, x will have too much contrast."
        )
        warn(Finding.of("psf-on-a-level", fault, "Subtract it from psf."))


def _wraps_around_the_corner(psf: np.ndarray) -> bool:
    """Whether the PSF is a spot around index 0 that goes on at the far end of each axis."""
    if psf.ndim == 0 or min(psf.shape) < 4:
        return False
    shifted = np.fft.fftshift(psf)
    offsets = np.ix_(*(np.arange(size) - size // 2 for size in psf.shape))
    spread, shifted_spread = (np.sum(p * sum(o**2 for o in offsets)) for p in (psf, shifted))
    corner, middle = psf.flat[0], psf[tuple(size // 2 for size in psf.shape)]
    wraps = all(psf.take(-1, i).sum() > psf.take(1, i).sum() / 5 for i in range(psf.ndim))
    return bool(wraps and corner > max(psf.max() / 2, 10 * middle) and shifted_spread < spread)


def _pedestal(psf: np.ndarray) -> float:
    """The share of the PSF's sum that is a level under its peak. True wings fall off outwards."""
    if psf.ndim == 0 or min(psf.shape) < 7 or psf.sum() <= 0:
        return 0

    def faces(depth: float) -> np.ndarray:
        box = psf[tuple(slice(int(depth * n), n - int(depth * n)) for n in psf.shape)]
        return np.concatenate([box.take([0, -1], axis).ravel() for axis in range(psf.ndim)])

    level, further_in = (float(np.median(faces(depth))) for depth in (0, 1 / 7))
    has_peak = psf.max() > 1.25 * level + 10 * faces(0).std()
    return level * psf.size / psf.sum() if has_peak and abs(further_in - level) < level / 4 else 0


def has_cliffs(image: np.ndarray, psf: np.ndarray, axes: Shape) -> bool:
    """Whether the runs of zeros end more sharply than a PSF along these axes allows."""
    ends = [np.zeros((2, 0))]
    for i, axis in enumerate(axes):
        profile = np.moveaxis(np.abs(psf), i, 0).reshape(psf.shape[i], -1).sum(axis=1)
        if profile.max() < _SHARP * profile.sum():
            lines = np.moveaxis(np.abs(image), axis, 0)
            ends += [_after_zeros(lines), _after_zeros(lines[::-1])]
    first, later = np.concatenate(ends, axis=1)
    if first.size < _FEWEST or np.mean(later > 0) < _LIT:
        return False
    return bool(np.median(later / first) < _RISE)


def _after_zeros(lines: np.ndarray) -> np.ndarray:
    """The first value after each run of zeros along axis 0, and a later one, in two rows."""
    count = max(len(lines) - 2 * _RUN + 1, 0)
    shifted = [lines[i : i + count] for i in range(2 * _RUN)]
    first, later = shifted[_RUN], shifted[-1]
    ends = np.logical_and.reduce([value == 0 for value in shifted[:_RUN]])
    ends &= (first > 0) & (later >= 0)  # NaN stands for an ignored pixel
    return np.stack([first[ends], later[ends]])
