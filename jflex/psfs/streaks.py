"""At night, each small light that stands alone draws the PSF itself (Hu and others 2014)."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from jflex._inputs import Shape
from jflex.psfs.kernels import boxed, normalised

_MOST = 8
_LEVELS = (0.3, 0.1, 0.03, 0.01)  # of the brightest light, at which lights are looked for
_DARK = 0.15  # of a light's peak: all around it must be darker than this


def streaks(values: np.ndarray, usable: np.ndarray, reach: Shape) -> Iterator[np.ndarray]:
    """The longest unclipped lights on a dark ground that go at most `reach` from their centres."""
    ground, found = float(np.median(values[::2, ::2])), {}
    for level in _LEVELS:
        bright = values > ground + level * (1 - ground)
        if bright.mean() > 0.2:
            break
        labels = ndimage.label(bright, np.ones((3, 3)))[0]
        for label, box in enumerate(ndimage.find_objects(labels), 1):
            sides = [part.stop - part.start for part in box]
            inside = all(
                p.start > 2 and p.stop < n - 2 for p, n in zip(box, values.shape, strict=True)
            )
            if inside and max(sides) > 4 and all(np.less_equal(sides, 2 * np.array(reach))):
                wider = tuple(slice(part.start - 3, part.stop + 3) for part in box)
                light = _alone(values[wider], labels[wider] == label)
                if light is not None and usable[wider].all():
                    found[light.sum(), label] = light
    for light in sorted(found.values(), key=lambda light: -np.hypot(*light.shape))[:_MOST]:
        yield boxed(normalised(light), reach)


def _alone(values: np.ndarray, core: np.ndarray) -> np.ndarray | None:
    """A light, less the ground around it; or None if that ground is not dark."""
    own = ndimage.binary_dilation(core)
    around = values[ndimage.binary_dilation(own, iterations=2) & ~own]
    if np.quantile(around, 0.9) > _DARK * values[core].max():
        return None
    return np.where(own, np.maximum(values - np.median(around), 0), 0)
