"""Guess what lies behind clipped pixels, which the solve does not see.

A small lamp clips a patch as wide as the PSF. If x started from that patch, its middle would stay
as a blot, since few data reach it. And a prior would wipe out a lamp that no datum reaches.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from jflex.core.inputs import Shape, is_traced, numpy_for
from jflex.imaging.pictures.survey import neighbours
from jflex.operators.blur.convolution import fast_size

_ROUNDING = 1e-4  # more than an FFT leaves in a share


class Highlights(NamedTuple):
    start: Array  # for x
    peaks: Array | None = None  # where x is known to be no darker than that

    def restored(self, x: Array) -> Array:
        if self.peaks is None:
            return x
        xp = numpy_for(x, self)
        return xp.where(self.peaks, xp.maximum(x, self.start.astype(x.dtype)), x)


def highlights_of(guess: Array, clipped: Array | None, psf: Array, axes: Shape) -> Highlights:
    """`guess` is the picture in the units of x.

    Each pixel of x casts some share of its light on clipped data. Where that share has a peak there
    is a light. The rest of a patch starts from the data that it does reach, if those are nearer to
    black than to white. If they are not, the patch is an area that is itself bright, like a sky.
    """
    if clipped is None or np.iscomplexobj(psf) or not (is_traced(clipped) or clipped.any()):
        return Highlights(guess)
    xp, gathered = numpy_for(guess, clipped, psf), _gathering(abs(psf), guess, axes)
    highest = hidden = gathered(clipped)
    for axis in axes:
        highest = xp.maximum(highest, xp.maximum(*neighbours(highest, axis)))
    peaks = clipped & (hidden > 1 / 2) & (hidden > highest - _ROUNDING)
    reaches = clipped & ~peaks & (hidden < 1 - 10 * _ROUNDING)
    around = gathered(xp.where(clipped, 0, guess)) / xp.where(reaches, 1 - hidden, 1)
    dark = 2 * around < guess + guess.min(axes, keepdims=True)
    return Highlights(xp.where(reaches & dark, around, guess), peaks)


def _gathering(psf: Array, model: Array, axes: Shape) -> Callable[[Array], Array]:
    """For pictures like `model`: the mean over where each pixel's light falls."""
    margins = {axis: (n // 2, (n - 1) // 2) for axis, n in zip(axes, psf.shape, strict=True)}
    grid = [fast_size(model.shape[axis] + sum(margins[axis])) for axis in axes]
    kernel = (psf / psf.sum()).reshape([sum(margins.get(i, ())) + 1 for i in range(model.ndim)])
    transfer = numpy_for(psf).fft.rfftn(kernel.astype(model.dtype), grid, axes).conj()

    def gathered(picture: Array) -> Array:
        xp, widths = numpy_for(picture, psf), [margins.get(i, (0, 0)) for i in range(model.ndim)]
        spectrum = xp.fft.rfftn(xp.pad(picture.astype(model.dtype), widths, "edge"), grid, axes)
        whole = xp.fft.irfftn(transfer * spectrum, grid, axes)
        return whole[tuple(map(slice, model.shape))].astype(model.dtype)

    return gathered
