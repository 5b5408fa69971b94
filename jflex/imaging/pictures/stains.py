"""Tell unrelated channels, such as stains, from the colours of a photograph."""

import numpy as np
from jaxtyping import Array

from jflex.core.inputs import Shape, is_traced

_SIDE = 256  # about this many pixels along an axis stand for all
# Channels are stains if what they do not share is at least this fraction of what wholly independent
# channels would not share.
_UNRELATED = 0.7


def are_stains(image: Array, axes: Shape) -> bool:
    """Whether most of the channels' detail is their own. A fourth may be alpha, and is left out.
    A traced image cannot be seen, and is taken for a photograph."""
    count = image.size // int(np.prod([image.shape[axis] for axis in axes]))
    if count == 1 or is_traced(image) or np.iscomplexobj(image):
        return False
    sample = np.moveaxis(np.asarray(image), axes, range(len(axes)))
    sample = sample[tuple(slice(None, None, image.shape[axis] // _SIDE + 1) for axis in axes)]
    sample = sample.reshape(*sample.shape[: len(axes)], count)[..., : 3 if count == 4 else count]
    sample = np.where(np.isfinite(sample), sample, np.nan).astype(float)
    own = _detail(sample - sample.mean(axis=-1, keepdims=True))
    return own > _UNRELATED * (1 - 1 / sample.shape[-1]) * _detail(sample) > 0


def _detail(sample: np.ndarray) -> float:
    """How much more pixels differ when 4 apart than when side by side. White noise adds the same to
    both, so this measures the scene alone."""
    total = 0.0
    for axis in range(sample.ndim - 1):
        lines = np.moveaxis(sample, axis, 0)
        total += np.nansum((lines[4:] - lines[:-4]) ** 2 - (lines[1:-3] - lines[:-4]) ** 2)
    return float(total)
