"""The disc and the straight line that best explain a picture's spectrum.

With one or two numbers to find, they need no clean edges, and bear far more noise than a PSF of any
shape does. The cepstrum says where to look.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

from jflex.core.inputs import Shape
from jflex.imaging.psfs.kernels import boxed, disc, line
from jflex.imaging.psfs.spectrum import Spectrum

_GUESSES = 3
_SHORTEST = 3  # pixels from end to end


def simple_shapes(spectrum: Spectrum, reach: Shape) -> Iterator[np.ndarray]:
    """PSFs that go at most `reach` pixels from their centres along each axis."""
    down, across = np.ix_(*(np.arange(-2 * most, 2 * most + 1) for most in reach))
    cepstrum, lengths = spectrum.cepstrum((down.size, across.size)), np.hypot(down, across)

    one_half = (down > 0) | ((down == 0) & (across > 0))
    ends = _deepest(cepstrum, one_half & (lengths >= _SHORTEST)) - 2 * np.array(reach)
    if len(ends):
        yield _refined(spectrum, lambda *way: boxed(line(*way), reach), ends, 0.5)

    # A disc's rim makes a ring, which lies a little inside its diameter.
    rings = np.bincount(np.round(2 * lengths).astype(int).ravel(), cepstrum.ravel())
    diameters = np.arange(len(rings)) / 2
    rings = ndimage.gaussian_filter1d(rings, 1) / np.sqrt(diameters + 0.5)
    found = _deepest(rings, (diameters >= _SHORTEST) & (diameters <= 2 * min(reach)))
    if len(found):
        yield _refined(spectrum, lambda r: boxed(disc(r), reach), diameters[found] / 2 + 0.1, 0.25)


def _deepest(values: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    dips = allowed & (values == ndimage.minimum_filter(values, 3))
    return np.argwhere(dips)[np.argsort(values[dips])[:_GUESSES]]


def _refined(
    spectrum: Spectrum, shape: Callable[..., np.ndarray], guesses: np.ndarray, step: float
) -> np.ndarray:
    """The best guess, with each of its numbers moved for as long as that helps."""
    fits = ((spectrum.fit(shape(*g), spectrum.unblurred.parameters), g) for g in guesses)
    best, numbers = min(fits, key=lambda pair: pair[0].misfit)
    for move in np.kron(step * np.array([[1], [-1], [0.5], [-0.5]]), np.eye(len(numbers))):
        for _ in range(4):
            trial = spectrum.fit(shape(*numbers + move), best.parameters, steps=1)
            if trial.misfit >= best.misfit:
                break
            best, numbers = trial, numbers + move
    return shape(*numbers)
