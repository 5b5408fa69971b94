"""Tell black from a fill of zeros, such as registration or a mosaic leaves in a picture.

A blurred edge fades into black over several pixels. A fill ends abruptly, which is called a cliff
here.
"""

import numpy as np

from jflex.core.inputs import Shape

_RUN = 4  # zeros in a row, and pixels after them over which a blurred edge still rises
_SHARP = 0.4  # a PSF with this share of its light in one row or column can leave a real edge abrupt
_FEWEST = 16  # the fewest ends of runs that are enough to judge by
# The share of those ends that must be followed by nonzero pixels. Sparse photon counts have runs of
# zeros too, but fail this test.
_LIT = 0.98
_RISE = 1.25  # a blurred edge brightens by more than this factor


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
