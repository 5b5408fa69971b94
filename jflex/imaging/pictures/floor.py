"""The least light that a scene can hold. Without that bound, bright points get black rings."""

import numpy as np
from jaxtyping import Array

from jflex.core.inputs import Shape, numpy_for
from jflex.core.numerics import MEDIAN_DEVIATION
from jflex.imaging.pictures.frame import Frame

_SAMPLE = 2**14  # about this many pixels of a channel stand for all in a median
_DEVIATIONS = 5 / MEDIAN_DEVIATION  # five standard deviations, in medians of |noise|


def floor_of(frame: Frame, guess: Array, psf: Array, axes: Shape) -> Array:
    """A lower bound for each channel of x. `guess` is the despeckled image, in the units of x.

    Light adds to a background, which is either zero or the picture's usual level. If the data dip
    below it no further than noise does, their darkest value is the floor. A deeper dip may be a
    dark point that the blur has spread, so the floor leaves room for that point. Signed data and
    dark print then lie well above it.
    """
    xp = numpy_for(frame, guess, psf)
    stride = max(round((np.prod([guess.shape[i] for i in axes]) / _SAMPLE) ** (1 / len(axes))), 1)
    sample = tuple(slice(None, None, stride if i in axes else 1) for i in range(guess.ndim))

    usable = frame.weights.astype(bool)

    def median(values: Array) -> Array:  # of the pixels that count, if a channel has any
        counted = usable[sample] | ~usable[sample].any(axes, keepdims=True)
        return xp.nanmedian(xp.where(counted, values[sample], np.nan), axes, keepdims=True)

    darkest = guess.min(axes, keepdims=True)
    data = frame.signal(xp.where(usable, frame.image, frame.smoothed))
    noise = _DEVIATIONS * median(abs(data - guess))

    def below(background: Array | float) -> Array:
        dip = xp.maximum(background - darkest - noise, 0)
        return xp.minimum(darkest, background) - dip / psf.max().astype(dip.dtype)

    floor = xp.maximum(below(0), below(median(guess)))
    return floor if frame.noise is None else xp.maximum(floor, frame.noise.least_signal)
