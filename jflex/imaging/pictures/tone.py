"""Whether a picture's blur mixed the light that sRGB makes of its values, or the values themselves.

A camera's own tone curve may be near either. The picture is sharpened roughly as if it were linear,
which leaves a residual. If sRGB is right, part of that residual is known: it is what the curve
changes in the blur of the sharp picture. Least squares say how much of that part is there.
"""

from typing import Any

import numpy as np
from jaxtyping import Array

from jflex.core.inputs import Shape, numpy_for
from jflex.imaging.pictures.srgb import Srgb, obstacle_to_srgb
from jflex.imaging.pictures.survey import survey
from jflex.imaging.pictures.tiling import Tiling, cut
from jflex.operators.blur.convolution import fast_size

_SIDE = 1024  # of the part that is looked at, unless the PSF needs more
# The share above which a picture is decoded. It is over a half, since to decode wrongly sets dark
# fringes beside strong edges, and to leave it out wrongly does less harm.
ENOUGH = 0.6
_SMOOTHING = 0.01  # of the rough sharpening: enough for a JPEG under a PSF that was estimated


def srgb_share(source: Any, image: Array, known: Any, psf: Array, axes: Shape) -> Any:
    """Near 1 for sRGB, and near 0 for linear values. `image` is `source` as floats, and is `known`
    where that is true or None. The PSF has an axis for each of its, and sums to 1 along `axes`."""
    if len(axes) != 2 or np.iscomplexobj(psf) or obstacle_to_srgb(source, image):
        return 0.0
    xp, coding = numpy_for(image, known, psf), Srgb.of(source, image, axes)
    image = xp.asarray(image) if known is None else xp.where(known, image, np.nan)
    part = _most_detailed(image, {axis: max(_SIDE, 6 * psf.shape[axis]) for axis in axes})
    seen = survey(part, None, axes, find_clipped=True)

    # On a periodic grid, with room for the scene that the PSF reaches.
    grid = [fast_size(part.shape[axis] + 2 * psf.shape[axis]) for axis in axes]
    margins = [(0, 0)] * image.ndim
    for axis, side in zip(axes, grid, strict=True):
        margins[axis] = psf.shape[axis], side - part.shape[axis] - psf.shape[axis]
    usable = xp.pad(seen.weights, margins)
    b = xp.pad(xp.where(xp.isfinite(part), part, seen.smoothed), margins, "edge")
    inside = xp.pad(xp.isfinite(part), margins)
    blur, laplacian = _spectra(psf.astype(b.dtype), grid, axes)
    kept = abs(blur) ** 2 / (abs(blur) ** 2 + _SMOOTHING * laplacian)

    def filtered(x: Array, response: Array) -> Array:
        spectrum = xp.fft.rfft2(x, axes=axes)
        return xp.fft.irfft2(spectrum * response.astype(spectrum.dtype), grid, axes)

    filled = b
    for response in blur, kept, kept, kept:  # what was not measured must look blurred too
        filled = xp.where(inside, b, filtered(filled, response))
    inverse = blur.conj() / (abs(blur) ** 2 + _SMOOTHING * laplacian).astype(blur.dtype)
    sharp = filtered(filled, inverse).clip(0, coding.white)
    linear = filtered(sharp, blur)
    change = xp.where(inside, coding.coded(filtered(coding.decoded(sharp), blur)) - linear, 0)

    # Neither model holds within reach of the frame's edge, or of a clipped light.
    trusted = filtered((~usable).astype(b.dtype), abs(blur) ** 4) < 1e-3
    expected = xp.where(trusted, filtered(change, 1 - kept), 0) / coding.white
    residual, rounding = (b - linear) / coding.white, 1e-9 * expected.size * 255.0**-2
    in_range = (b > 2 * coding.white).mean() < 0.05  # of a traced image that is not known yet
    return xp.where(in_range, (expected * residual).sum() / ((expected**2).sum() + rounding), 0)


def _most_detailed(image: Array, sides: dict[int, int]) -> Array:
    """The part with these sides that varies most."""
    xp, tiling = numpy_for(image), Tiling.of(image.shape, sides, dict.fromkeys(sides, 0))
    sample = tuple(slice(None, None, 8 if axis in sides else 1) for axis in range(image.ndim))

    def detail(corner: Array) -> Array:
        values = cut(image, corner, tiling.shape)[sample]
        steps = (xp.diff(values, axis=axis) for axis in sides)
        return xp.stack([xp.where(xp.isfinite(step), step**2, 0).sum() for step in steps]).sum()

    best = xp.stack([*map(detail, tiling.corners)]).argmax()
    return cut(image, xp.asarray(tiling.corners)[best], tiling.shape)


def _spectra(psf: Array, grid: list[int], axes: Shape) -> tuple[Array, np.ndarray]:
    """Of the blur, and of DᵀD for the gradient D, laid out as by `rfft2` along those axes."""
    xp, (down, across) = numpy_for(psf), axes
    margins = [(0, 0)] * psf.ndim
    for axis, side in zip(axes, grid, strict=True):
        margins[axis] = 0, side - psf.shape[axis]
    wound = xp.roll(xp.pad(psf, margins), [-(psf.shape[axis] // 2) for axis in axes], axes)
    lines = {down: np.fft.fftfreq(grid[0]), across: np.fft.rfftfreq(grid[1])}
    waves = np.meshgrid(*(lines.get(axis, 0) for axis in range(psf.ndim)), indexing="ij")
    laplacian = np.sum(4 * np.sin(np.pi * np.array(waves)) ** 2, axis=0)
    return xp.fft.rfft2(wound, axes=axes), laplacian.astype(psf.dtype)
