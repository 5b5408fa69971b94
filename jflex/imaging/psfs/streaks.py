"""At night, each small light that stands alone draws the PSF itself (Hu and others 2014)."""

from collections.abc import Iterator

import numpy as np
import scipy
from scipy import ndimage

from jflex.core.inputs import Shape
from jflex.imaging.psfs.kernels import boxed, cleaned

_LEVELS = (0.3, 0.1, 0.03, 0.01)  # of the brightest light, at which lights are looked for
_BRIGHTEST = 10  # lights at each level are compared
_DARK = 0.25  # of a light's peak: all around it must be darker than this
_ALIKE = 0.85  # the correlation of two lights that drew one shape
_RIM = 3  # pixels around a light


def streaks(values: np.ndarray, usable: np.ndarray, reach: Shape) -> Iterator[np.ndarray]:
    """The shapes that three or more unclipped lights share. A single light may have a shape of its
    own, as the moon does."""
    ground = float(np.median(values[::2, ::2]))
    for level in _LEVELS:
        bright = values > ground + level * (1 - ground)
        if bright.mean() > 0.2:  # these are no longer lights on a dark ground
            return
        lights = sorted(_lights(values, usable, bright, reach), key=np.sum)[-_BRIGHTEST:]
        groups = (
            [p for one in lights if (p := _laid_on(model, one)) is not None] for model in lights
        )
        if len(alike := max(groups, key=len, default=[])) >= 3:
            yield boxed(cleaned(np.median(alike, axis=0), 0.03), reach)


def _lights(
    values: np.ndarray, usable: np.ndarray, bright: np.ndarray, reach: Shape
) -> Iterator[np.ndarray]:
    """Each one that has dark all around it, less that ground."""
    labels = ndimage.label(bright, np.ones((3, 3)))[0]
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        sides = [part.stop - part.start for part in box]
        if max(sides) < 5 or any(side > 2 * most for side, most in zip(sides, reach, strict=True)):
            continue
        box = tuple(slice(part.start - _RIM, part.stop + _RIM) for part in box)
        if values[box].shape != tuple(side + 2 * _RIM for side in sides) or not usable[box].all():
            continue
        own = ndimage.binary_dilation(labels[box] == label)
        light, around = values[box], ndimage.binary_dilation(own, iterations=_RIM - 1) & ~own
        light = light - np.median(light[around])
        if light[around].max() < _DARK * light[own].max():
            yield np.where(own, np.maximum(light, 0), 0)


def _laid_on(model: np.ndarray, light: np.ndarray) -> np.ndarray | None:
    """The light, of norm 1 and moved to where it matches the model; or None if it does not."""
    light = light / np.linalg.norm(light)
    matches = scipy.signal.fftconvolve(light, np.flip(model)) / np.linalg.norm(model)
    if matches.max() < _ALIKE:
        return None
    top, left = np.unravel_index(matches.argmax(), matches.shape)
    padded = np.pad(light, [(size - 1, size - 1) for size in model.shape])
    return padded[top : top + model.shape[0], left : left + model.shape[1]]
