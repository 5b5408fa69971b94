"""What a picture shows before solving: which pixels to trust, where to start, and its floor."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jflex.core.inputs import Shape, numpy_for
from jflex.core.numerics import MEDIAN_DEVIATION
from jflex.imaging.pictures.frame import Frame

_READ_NOISE = 0.02  # the light, as a share of white, whose shot noise is like a camera's own
_SAMPLE = 2**14  # about this many pixels of a channel stand for all in a median
_FEW = 15  # photons in a pixel
_DEVIATIONS = 5 / MEDIAN_DEVIATION  # five standard deviations, in medians of |noise|


class Survey(NamedTuple):
    weights: Array
    smoothed: Array  # the picture, with its holes filled and its isolated specks removed
    flat: Array  # the channels that hold one value, such as an opaque alpha
    clipped: Array | None  # the pixels that are, apart from specks; None if none were sought


def survey(image: Array, given: Array | None, axes: Shape, find_clipped: bool) -> Survey:
    """Look at each channel of an image, which lies along `axes` and has the weights `given`."""
    xp = numpy_for(image, given)
    usable = xp.isfinite(image) if given is None else xp.isfinite(image) & (given > 0)
    known = xp.where(usable, image, 0)
    count = xp.maximum(usable.sum(axes, keepdims=True), 1).astype(image.dtype)
    x = xp.where(usable, known, known.sum(axes, keepdims=True) / count)

    level = xp.where(usable, known.real, -np.inf)
    top = usable & (level == level.max(axes, keepdims=True))
    flat = (top == usable).all(axes, keepdims=True) & usable.any(axes, keepdims=True)
    flat &= not np.iscomplexobj(image)
    # A flat channel needs no solve, and its perfect fit would pass for an absence of noise.
    usable &= ~flat | flat.all()
    if find_clipped:
        top &= _piled_up(level, top, axes) & ~flat
        usable &= ~top
    weights = usable if given is None else xp.where(usable, given, 0)
    if np.iscomplexobj(x):
        return Survey(weights, x, flat, None)
    smoothed = despeckled(x, axes)
    return Survey(weights, smoothed, flat, top & (smoothed == x) if find_clipped else None)


def shot_weights(seen: Survey) -> Array:
    """Weights for a photograph's light, whose variance grows with it. That of white is near 1."""
    xp = numpy_for(seen)
    return xp.where(seen.weights, seen.weights / (xp.maximum(seen.smoothed, 0) + _READ_NOISE), 0)


def least_outlier(image: Array, psf: Array) -> Array:
    """How far a pixel must stand from its prediction before it is doubted, whatever the noise.

    A narrow PSF lets the scene's own finest detail through. And counts that are few have a long
    tail, which holds much of their light.
    """
    xp = numpy_for(image, psf)
    values = xp.asarray(image).real.ravel()[:: 2 * (image.size // _SAMPLE) + 1]
    values = xp.where(xp.isfinite(values), values, np.nan)
    least, low, middle, high = xp.nanquantile(values, np.array([0, 0.1, 0.5, 0.9], values.dtype))
    steps = xp.diff(xp.sort(values))
    photon = xp.where(steps > 0, steps, np.inf).min(initial=np.inf)
    tail = xp.where((middle - least < _FEW * photon) & (photon < np.inf), _FEW * photon, 0)
    peak = (abs(psf).max() / abs(psf).sum()).astype(values.dtype)
    return xp.nan_to_num(xp.maximum(tail, peak**2 * (high - low) / 6))


def _piled_up(level: Array, top: Array, axes: Shape) -> Array:
    """Whether the highest value is far more common than the next, as only clipping makes it."""
    below = numpy_for(level).where(top, -np.inf, level)
    runners_up = (below == below.max(axes, keepdims=True)).sum(axes, keepdims=True)
    return top.sum(axes, keepdims=True) > 2 * runners_up + 2


def despeckled(x: Array, axes: Shape) -> Array:
    """The median of three neighbours along each axis in turn, which needs no sorting."""
    xp = numpy_for(x)
    for axis in axes:
        a, c = neighbours(x, axis)
        x = xp.minimum(xp.maximum(x, xp.minimum(a, c)), xp.maximum(a, c))
    return x


def neighbours(x: Array, axis: int) -> list[Array]:
    """The entries before and after each one, mirrored at the ends."""
    padded = numpy_for(x).pad(x, [(int(i == axis),) * 2 for i in range(x.ndim)], "reflect")
    return [padded[(slice(None),) * axis + (slice(i, i + x.shape[axis]),)] for i in (0, 2)]


def floor_of(frame: Frame, guess: Array, psf: Array, axes: Shape) -> Array:
    """A lower bound for each channel of x, without which bright points get black rings. `guess` is
    the despeckled image, in the units of x.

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
