"""Undo the fading at the edges of a picture that was blurred against a dark surround.

`convolve2d(mode="same")` makes such pictures. Their scene has a step at the frame, which a prior
would smear, and whose misfit would decide λ. Each pixel is therefore divided by the share of its
light that came from inside the frame, after which the picture is like any other.
"""

import numpy as np
from jaxtyping import Array

from jflex.core.inputs import Shape, is_traced, numpy_for
from jflex.imaging.pictures.frame import Frame
from jflex.imaging.pictures.survey import despeckled


def unshaded(frame: Frame, psf: Array, axes: Shape) -> Frame:
    """The frame, with its edges brightened if they fade as a dark surround would make them."""
    sides = [frame.image.shape[axis] for axis in axes]
    real = frame.image.dtype.kind == psf.dtype.kind == "f"
    if len(axes) != 2 or not real or any(map(int.__ge__, psf.shape, sides)):
        return frame
    xp, total = numpy_for(frame, psf), psf.sum()
    shares = psf / xp.where(total == 0, 1, total)
    rows, columns = (_inside(*sizes, psf.dtype) for sizes in zip(sides, psf.shape, strict=True))
    filled = xp.where(frame.weights.astype(bool), frame.image, frame.smoothed)
    picture = xp.moveaxis(filled, axes, (0, 1))
    down = _misfits(picture, rows @ shares.sum(1), psf.shape[0] // 2)
    across = _misfits(picture.swapaxes(0, 1), columns @ shares.sum(0), psf.shape[1] // 2)
    faded, level, falling = down + across
    dark = (2 * faded < xp.minimum(level, falling)) & (shares >= 0).all()
    if not is_traced(dark) and not dark:
        return frame
    others = [i for i in range(picture.ndim) if i not in axes]
    lit = xp.expand_dims(rows @ shares @ columns.T, others).astype(picture.dtype)
    lit = xp.where(dark, lit, 1)
    gain = 1 / xp.where(lit > 0, lit, 1)
    weights = frame.weights.astype(lit.dtype) * lit**2  # the noise is raised too
    smoothed = xp.where(dark, despeckled(gain * filled, axes), frame.smoothed)
    return frame._replace(image=gain * frame.image, smoothed=smoothed, weights=weights)


def _inside(side: int, taps: int, dtype: np.dtype) -> np.ndarray:
    """For each pixel along an axis, which of the PSF's taps bring it light from inside."""
    source = np.subtract.outer(np.arange(side), np.arange(taps) - taps // 2)
    return ((source >= 0) & (source < side)).astype(dtype)


def _misfits(picture: Array, lit: Array, reach: int) -> Array:
    """How far the first and last rows are from the nearest fully lit one: if that fades by `lit`,
    if it stays level, and if it goes on falling, as a glow does. Medians keep a few objects from
    deciding."""
    xp, edges = numpy_for(picture, lit), np.r_[:reach, len(picture) - reach : len(picture)]
    nearest = edges.clip(reach, len(picture) - 1 - reach)
    own, near, far = (
        picture[rows].reshape(2 * reach, picture[0].size)
        for rows in (edges, nearest, 2 * nearest - edges)
    )
    ratio = near / xp.where(far == 0, 1, far)
    guesses = xp.stack([lit[edges, None].astype(near.dtype) * near, near, near * ratio])
    return xp.median(abs(guesses - own[None]), axis=2).sum(axis=1)
