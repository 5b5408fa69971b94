"""Lower the contrast of the parts of a picture that would mislead the search for its PSF.

A clipped light has sharp edges whatever the blur, and one lamp can hold more contrast than all of a
night scene. So the gradients are scaled by a gain, and the picture is put together again from them
(Fattal and others 2002). The gain changes slowly, so the result has nearly the same blur.
"""

import numpy as np
import scipy.fft
from scipy import ndimage

from jflex.imaging.psfs.alternation import divergence
from jflex.imaging.psfs.patches import Picture, noise_of

_LAMP = 3  # a lamp is this many times brighter than the picture's 90th percentile
# Averaging over 4 × 4 pixels lowers the power of an edge's gradients by at most this factor. Where
# it falls by more, the picture has fine stripes.
_STRIPED = 6


def lamps_of(values: np.ndarray) -> np.ndarray:
    """The pixels that are far brighter than the picture."""
    return values > _LAMP * np.quantile(values[::2, ::2], 0.9)


def near_lamps(values: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Where a pixel is close to a lamp, or to one that is unusable."""
    return ndimage.maximum_filter(~usable | lamps_of(values), 4 * _nearness(values) + 1)


def levelled(values: np.ndarray, muted: np.ndarray) -> Picture:
    """The picture with its contrast evened out, and hardly any left where it is `muted`."""
    down = np.diff(values, axis=0, append=values[-1:])
    across = np.diff(values, axis=1, append=values[:, -1:])
    near, squares = _nearness(values), down**2 + across**2
    gain = 1 - 0.99 * _smoothed(muted, near + 1)

    # The slopes of fine stripes cancel over a few pixels, and those of an edge do not.
    lasting = np.add(*(ndimage.uniform_filter(slopes, 4) ** 2 for slopes in (down, across)))
    lasting = _smoothed(lasting, near + 1)
    fall = _smoothed(squares, near + 1) / (lasting + noise_of(values) ** 2)
    gain /= np.maximum(fall / _STRIPED, 1)

    power = _smoothed(gain**2 * squares, 4 * near - 1)
    gain /= np.sqrt(1 + power / power.mean())
    values = _integrated(gain * down, gain * across)
    return Picture(values, noise_of(values))


def trust_by_contrast(values: np.ndarray, side: int) -> np.ndarray:
    """Weights that are near 1 in most of a picture, and fall steeply wherever a PSF of this side
    reaches slopes far above the picture's mean."""
    power = _smoothed(np.add(*np.square(np.gradient(values))), side)
    return 1 / (1 + power / power.mean()) ** 2


def _nearness(values: np.ndarray) -> int:
    """About the radius of a shake, which spans more pixels in a larger picture."""
    return max(8, min(values.shape) // 100)


def _smoothed(values: np.ndarray, size: int) -> np.ndarray:
    once = ndimage.uniform_filter(values, size, np.float32)
    return np.maximum(ndimage.uniform_filter(once, size), 0)


def _integrated(down: np.ndarray, across: np.ndarray) -> np.ndarray:
    """The picture whose gradients are nearest to these."""
    sources = divergence(np.stack([down, across]))
    waves = (np.linspace(0, np.pi / 2, n, False, dtype=np.float32) for n in sources.shape)
    laplacian = np.add.outer(*(4 * np.sin(wave) ** 2 for wave in waves))
    laplacian[0, 0] = np.inf
    return scipy.fft.idctn(scipy.fft.dctn(sources) / laplacian)
