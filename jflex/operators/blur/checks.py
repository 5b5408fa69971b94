"""Mistakes that show in a PSF itself."""

import numpy as np

from jflex.core.findings import Finding
from jflex.core.inputs import warn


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
