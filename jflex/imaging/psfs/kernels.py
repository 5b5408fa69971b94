"""Small tools for a 2-D kernel with odd sides, whose centre is its middle pixel."""

from collections.abc import Sequence

import numpy as np
import scipy.fft
from scipy import ndimage

from jflex.core.inputs import Shape

_LEAST_PART = 0.02  # of the light: a part that lies apart and holds less is noise


def point() -> np.ndarray:
    """The kernel that does not blur."""
    return np.ones((1, 1), np.float32)


def disc(radius: float) -> np.ndarray:
    """A defocus."""
    offsets = _offsets(int(abs(radius) + 0.5))
    return normalised(np.clip(abs(radius) + 0.5 - np.hypot(*np.ix_(offsets, offsets)), 0, 1))


def line(down: float, across: float) -> np.ndarray:
    """A straight motion at constant speed."""
    times = (np.arange(256) + 0.5) / 256 - 0.5
    rows, columns = (_tents(int(abs(way) / 2 + 1), way * times) for way in (down, across))
    return normalised(rows @ columns.T)


def normalised(kernel: np.ndarray) -> np.ndarray:
    return (kernel / kernel.sum()).astype(np.float32)


def enlarged(kernel: np.ndarray, factor: float) -> np.ndarray:
    """On pixels that are `factor` times smaller, of which one lies on its centre of mass."""
    rows, columns = (
        _tents(size // 2, _offsets(int((size // 2 + 2) * factor)) / factor + centre - round(centre))
        for size, centre in zip(kernel.shape, ndimage.center_of_mass(kernel), strict=True)
    )
    return normalised(rows.T @ kernel @ columns)


def cleaned(kernel: np.ndarray, cut: float) -> np.ndarray:
    """Without the pixels below `cut` times its peak, or the small fragments that this leaves."""
    kernel = np.where(kernel > cut * kernel.max(), kernel, 0)
    parts = ndimage.label(kernel > 0, np.ones((3, 3)))[0]
    light = np.bincount(parts.ravel(), kernel.ravel())
    return normalised(kernel * (light[parts] >= min(_LEAST_PART * light.sum(), light.max())))


def boxed(kernel: np.ndarray, reach: Sequence[int], margin: int = 0) -> np.ndarray:
    """The kernel in a box around its centre of mass. The box holds all of it and a margin, but goes
    at most `reach` pixels from the centre."""
    for axis, most in enumerate(reach):
        profile = kernel.sum(axis=1 - axis)
        centre = round(float(profile @ np.arange(len(profile)) / profile.sum()))
        distances = np.abs(np.flatnonzero(profile) - centre)
        if distances.min() > most:  # the box would fall between its parts
            centre = int(profile.argmax())
        half = min(int(distances.max()) + margin, most)
        padded = np.pad(kernel, [(half * (i == axis),) * 2 for i in range(2)])
        kernel = padded.take(range(centre, centre + 2 * half + 1), axis)
    return normalised(kernel)


def transfer(kernel: np.ndarray, grid: Shape) -> np.ndarray:
    """Its `rfft2` on a periodic grid, with its centre at index 0."""
    wound = np.zeros(grid, np.float32)
    wound[_around_zero(kernel.shape, grid)] = kernel
    return scipy.fft.rfft2(wound)


def response_at(kernel: np.ndarray, down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """Its Fourier transform at each pair of these frequencies, which are in cycles a pixel."""
    rows, columns = (
        np.exp(-2j * np.pi * np.outer(frequencies, _offsets(size // 2))).astype(np.complex64)
        for frequencies, size in zip((down, across), kernel.shape, strict=True)
    )
    return rows @ (kernel.astype(np.float32) @ columns.T)


def central_lags(spectrum: np.ndarray, grid: Shape, shape: Shape) -> np.ndarray:
    """The inverse of `transfer`, for a kernel of this shape."""
    return scipy.fft.irfft2(spectrum, grid)[_around_zero(shape, grid)]


def _around_zero(shape: Shape, grid: Shape) -> tuple[np.ndarray, ...]:
    return np.ix_(*(_offsets(size // 2) % n for size, n in zip(shape, grid, strict=True)))


def _offsets(reach: int) -> np.ndarray:
    return np.arange(-reach, reach + 1)


def _tents(reach: int, places: np.ndarray) -> np.ndarray:
    """The share of each place that linear interpolation gives to each pixel."""
    return np.maximum(1 - np.abs(_offsets(reach)[:, None] - places), 0)
