"""Point spread functions, as NumPy arrays that sum to 1 and are centred on index size // 2."""

import math

import numpy as np

from jflex.problems._arguments import require_positive, require_size


def _offsets(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pixel's x (to the right) and y (up) from the centre."""
    offsets = np.arange(size) - size // 2
    return offsets[None, :], -offsets[:, None]


def gaussian_psf(sigma: float, *, size: int | None = None) -> np.ndarray:
    """A Gaussian of standard deviation `sigma` pixels. By default it is cut at four of those."""
    require_positive(sigma=sigma)
    size = 2 * math.ceil(4 * sigma) + 1 if size is None else size
    require_size(size)
    psf = np.exp(-(np.hypot(*_offsets(size)) ** 2) / (2 * sigma**2))
    return psf / psf.sum()


def disk_psf(radius: float) -> np.ndarray:
    """Defocus: equal weight on the pixels whose centres lie within `radius`."""
    require_positive(radius=radius)
    x, y = _offsets(2 * math.floor(radius) + 1)
    inside = x**2 + y**2 <= radius**2
    return inside / inside.sum()


def motion_psf(length: float, *, angle: float = 0.0) -> np.ndarray:
    """Steady motion over `length` pixels, at `angle` radians anticlockwise from the right."""
    require_positive(length=length)
    x, y = _offsets(2 * math.ceil(length / 2) + 1)
    along = x * math.cos(angle) + y * math.sin(angle)
    across = y * math.cos(angle) - x * math.sin(angle)
    psf = np.clip(1 - np.abs(across), 0, 1) * np.clip(length / 2 + 0.5 - np.abs(along), 0, 1)
    return psf / psf.sum()


def speckle_psf(size: int, *, turbulence: float = 10.0, seed: int = 0) -> np.ndarray:
    """A short exposure through the atmosphere: a round pupil behind a Kolmogorov phase screen.

    Args:
        size: The PSF's side. The pupil is a quarter of it, so speckles are about 4 pixels wide.
        turbulence: The pupil's diameter over the Fried parameter, D / r₀. The halo is about
            4 · turbulence pixels wide.
        seed: Picks the phase screen.
    """
    require_size(size, 8)
    require_positive(turbulence=turbulence)
    x, y = _offsets(size)
    radius, fried = np.hypot(x, y), size / 4 / turbulence
    frequency = np.where(radius > 0, radius / size, np.inf)
    amplitude = np.sqrt(0.023 * fried ** (-5 / 3) * frequency ** (-11 / 3)) / size
    real, imaginary = np.random.default_rng(seed).standard_normal((2, size, size))
    phase = np.fft.fft2(np.fft.ifftshift(amplitude) * (real + 1j * imaginary)).real
    psf = np.fft.fftshift(np.abs(np.fft.fft2((radius <= size / 8) * np.exp(1j * phase))) ** 2)
    psf /= psf.sum()
    # Take out the tilt, which only moves the image.
    return np.roll(psf, (round((psf * y).sum()), -round((psf * x).sum())), axis=(0, 1))
