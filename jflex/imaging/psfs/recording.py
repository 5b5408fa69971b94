"""Take out of a bead's picture what is not its light: the ground, and the camera's faults."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.optimize import isotonic_regression

from jflex.core.inputs import warn

SURE = 4  # standard deviations, above which a value is light and not noise
# No lens puts this many times more light on a pixel than on most of those beside it; nor, away
# from the focus, the second number more than on those beside it and those above and below.
_SHARPEST, _SHARPEST_IN_DEPTH = 10, 3
_BARE = 0.25  # the share of each slice in which the ground must show, for its shape to be known
_ROUNDS = 12  # of the fit to the ground, each of which drops more of the bead's wings


class Recording(NamedTuple):
    light: np.ndarray  # above the ground
    noise: float  # its standard deviation
    sound: np.ndarray  # the pixels that were measured, and are not faulty


def cleared(values: np.ndarray) -> Recording:
    """For a picture or a stack with its slices first, in which what is missing is NaN."""
    values = values - np.nanmin(values)  # so that a constant leaves no rounding error to be found
    missing = np.isnan(values) | _filled_in(values)
    noise = noise_of(np.where(missing, np.nan, values))
    surface = _surface(values, ~missing, noise)
    ground = _level(values, ~missing, noise) if surface is None else surface
    light = np.where(missing, 0, values - ground)
    faulty = _too_sharp(light, noise)
    if not shows_a_bead(np.where(faulty, 0, light), noise):  # the sharp thing is all there is
        faulty[:] = False
    unknown = missing | faulty
    light[unknown] = 0
    gaps = unknown & ~_in_patches(missing)
    for _ in range(8):  # each round brings the gaps nearer to the mean of their neighbours
        light[gaps] = ndimage.uniform_filter(light, _in_plane(3, light.ndim))[gaps]
    return Recording(light, noise, ~unknown)


def shows_a_bead(light: np.ndarray, noise: float) -> bool:
    """Whether something stands far above the noise, and further than anything lies below it."""
    smooth = ndimage.gaussian_filter(light - np.median(light), 1, mode="constant")
    return bool(smooth.max() > max(2 * SURE * noise * gain(1, light.ndim), -smooth.min()))


def gain(scale: float, ndim: int) -> float:
    """What a Gaussian filter leaves of white noise's standard deviation."""
    return (2 * np.sqrt(np.pi) * scale) ** (-ndim / 2)


def noise_of(values: np.ndarray) -> float:
    """Its standard deviation. The largest second differences are the bead's, and are left out."""
    sizes = np.abs(np.diff(np.diff(values, axis=-1), axis=-2)) / 2
    sizes = sizes[np.isfinite(sizes)]
    # Not a median, which is zero where few photons are counted. 0.657 is this mean for unit noise.
    return float(sizes[sizes <= np.quantile(sizes, 0.9)].mean() / 0.657) if sizes.size else 0.0


def _filled_in(values: np.ndarray) -> np.ndarray:
    """Patches of one value far below the ground, as deskewing or turning leaves in the corners;
    and their rim, which was interpolated. There are none unless a bead stands on that ground."""
    least = np.nanmin(values)
    patches = _in_patches(values == least)
    patches = ndimage.binary_propagation(patches, mask=values == least)
    patches = ndimage.binary_dilation(patches, np.ones((3,) * values.ndim))
    beside = ndimage.binary_dilation(patches) & ~patches & ~np.isnan(values)
    if not beside.any():
        return np.zeros_like(patches)
    level, noise = np.median(values[beside]), noise_of(np.where(patches, np.nan, values))
    rest = np.where(patches | np.isnan(values), 0, values - level)
    return patches & (level - least > SURE * noise > 0 and shows_a_bead(rest, noise))


def _level(values: np.ndarray, known: np.ndarray, noise: float) -> float:
    """The one level that the darkest parts share. In a stack it warns if that may not be enough."""
    smooth = ndimage.gaussian_filter(np.where(known, values, np.median(values[known])), 2)[known]
    level, chance = np.median(smooth), 2.5 * noise * gain(2, values.ndim)
    for _ in range(2 * _ROUNDS):
        level = np.median(smooth[smooth <= level + chance])
    ends = sorted(np.median(np.where(known, values - level, 0)[end]) for end in (0, -1))
    if values.ndim == 3 and ends[1] > 2 * max(ends[0], noise):
        warn(
            "One end of image's stack is far brighter than the other. If its background bleaches, "
            "that cannot be told from the bead's haze, and stays in the PSF. Take a wider view."
        )
    return float(level)


def _surface(values: np.ndarray, known: np.ndarray, noise: float) -> np.ndarray | None:
    """A ground that may slope across the field, and fade or grow from slice to slice; or None if
    it is level, or if in some slice the bead's haze hides it."""
    stack = np.where(known, values, 0).reshape(-1, *values.shape[-2:])
    known = known.reshape(stack.shape)
    depth, down, across = np.ix_(*map(np.arange, stack.shape))
    terms: tuple[np.ndarray, ...] = down, across
    dark = known & (stack <= np.quantile(stack, 0.9, (1, 2), keepdims=True))
    chance = 2.5 * noise * gain(2, 2)
    for _ in range(_ROUNDS):
        counts = dark.sum((1, 2)) + 1e-9
        means = [(dark * term).sum((1, 2)) / counts for term in (*terms, stack)]
        centred = (term - mean[depth] for term, mean in zip((*terms, stack), means, strict=True))
        *columns, heights = (np.broadcast_to(term, stack.shape)[dark] for term in centred)
        rises = np.linalg.lstsq(np.transpose(columns), heights, rcond=None)[0]
        levels = _monotonic(means[-1] - rises @ means[:-1], counts)[depth]
        ground = levels + sum(rise * term for rise, term in zip(rises, terms, strict=True))
        above = ndimage.gaussian_filter(known * (stack - ground), (0, 2, 2))
        dark = known & (above <= max(chance, np.quantile(above[known], 0.2)))
        terms = down, across, (levels - levels.mean()) * down, (levels - levels.mean()) * across
    seen = (known & (np.abs(above) <= chance)).sum((1, 2)) >= _BARE * known.sum((1, 2))
    return ground.reshape(values.shape) if seen.all() and 2 * np.ptp(ground) > noise else None


def _monotonic(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The sequence nearest to these that only rises, or only falls."""
    fits = (isotonic_regression(values, weights=weights, increasing=up).x for up in (False, True))
    return min(fits, key=lambda fit: weights @ (fit - values) ** 2)


def _too_sharp(light: np.ndarray, noise: float) -> np.ndarray:
    """Hot pixels, and the tracks of cosmic rays."""
    least = 2 * SURE * noise
    bright = light > least

    def stands_out(size: tuple[int, ...], factor: float) -> np.ndarray:
        windows = sliding_window_view(np.pad(light, [(n // 2,) for n in size], "reflect"), size)
        usual = np.zeros_like(light)
        usual[bright] = np.median(windows[bright].reshape(-1, np.prod(size)), axis=1)
        return light - usual > np.maximum(factor * usual, least)

    sharp = stands_out(_in_plane(3, light.ndim), _SHARPEST)
    if light.ndim == 2:
        return sharp
    alone = stands_out((1, 5, 5), _SHARPEST_IN_DEPTH) & stands_out((3, 1, 1), _SHARPEST_IN_DEPTH)
    focus, body = np.zeros_like(sharp), ndimage.grey_erosion(light, 2)  # what is not thin
    focus.flat[ndimage.gaussian_filter(body, 1).argmax()] = True
    alone &= ~ndimage.maximum_filter(focus, 3)
    # A hot pixel is in every slice, though in some the bead's light hides it.
    return sharp | alone | (sharp.mean(axis=0) > 0.25)


def _in_patches(mask: np.ndarray) -> np.ndarray:
    return ndimage.binary_opening(mask, np.ones(_in_plane(3, mask.ndim)))


def _in_plane(side: int, ndim: int) -> tuple[int, ...]:
    return (1, side, side)[-ndim:]
