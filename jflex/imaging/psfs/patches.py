"""A grey picture at several scales, and the parts of it that say most about its blur."""

from typing import NamedTuple

import numpy as np
import scipy.fft
from scipy import ndimage

from jflex.core.numerics import MEDIAN_DEVIATION

_SIDE = 256  # of a patch, unless the blur needs more
_MOST_PIXELS = 6 * _SIDE**2
_BLOCK = 32  # patches begin at multiples of this
LEAST_NOISE = 3e-4  # of the range: no model of a blur is better than this


def noise_of(values: np.ndarray) -> float:
    """The noise's standard deviation. A blurred picture's fourth differences hold little else."""
    rows = values[: len(values) // 3 * 3].reshape(-1, 3, values.shape[1])
    fourth = np.diff(rows[:, 0] - 2 * rows[:, 1] + rows[:, 2], 2)  # 6 times as large
    noise = float(np.median(np.abs(fourth))) / MEDIAN_DEVIATION / 6
    return max(noise, LEAST_NOISE * float(np.ptp(values)))


class Picture(NamedTuple):
    """A grey picture, or patches of one along a first axis; and its noise's standard deviation."""

    values: np.ndarray
    noise: float

    def shrunk(self, scale: float) -> "Picture":
        """With `scale` times as many pixels along each axis."""
        return self if scale == 1 else Picture(_resampled(self.values, scale), self.noise * scale)

    def best_patches(self, blur: int) -> "Picture":
        """All of a small picture; or those parts of a large one with edges in every direction.
        `blur` is the side of the PSF that they must show."""
        if self.values.size <= _MOST_PIXELS:
            return Picture(self.values[None], self.noise)
        blocks = [min(max(_SIDE, 4 * blur), n) // _BLOCK for n in self.values.shape]
        worth = self._worth(blocks)
        windows: list[tuple[slice, ...]] = []
        while worth.max() >= 0 and len(windows) < _MOST_PIXELS // (np.prod(blocks) * _BLOCK**2):
            corner = list(zip(np.unravel_index(worth.argmax(), worth.shape), blocks, strict=True))
            windows.append(tuple(slice(i * _BLOCK, (i + n) * _BLOCK) for i, n in corner))
            worth[tuple(slice(max(i - n + 1, 0), i + n) for i, n in corner)] = -1
        return Picture(np.stack([self.values[window] for window in windows]), self.noise)

    def _worth(self, blocks: list[int]) -> np.ndarray:
        """For each place of a patch, how much it varies in the direction in which it does least."""
        smooth, (rows, columns) = ndimage.uniform_filter(self.values), self.values.shape
        down, across = np.gradient(smooth)

        def total(squares: np.ndarray) -> np.ndarray:
            whole = squares[: rows - rows % _BLOCK, : columns - columns % _BLOCK]
            each = whole.reshape(rows // _BLOCK, _BLOCK, -1, _BLOCK).sum(axis=(1, 3))
            return np.lib.stride_tricks.sliding_window_view(each, blocks).sum(axis=(2, 3))

        a, b, c = total(down**2), total(across**2), total(down * across)
        return np.maximum(a + b - np.hypot(a - b, 2 * c), 0)


def _resampled(values: np.ndarray, scale: float) -> np.ndarray:
    """By dropping cosines. Those that stay are tapered, so that edges hardly ring."""
    for _ in range(2):
        size = values.shape[1]
        kept = round(size * scale)
        taper = np.exp(-(np.linspace(0, 1, kept, False, dtype=np.float32) ** 2)) * (kept / size)
        values = scipy.fft.idct(scipy.fft.dct(values)[:, :kept] * taper).T
    return values
