"""A picture on the host, where a PSF's size can depend on its values."""

from typing import Any

import jax
import numpy as np

from jflex.core.inputs import is_traced
from jflex.posing.data import unmask


def on_host(image: Any, function: str) -> np.ndarray:
    """`image` as real floats, with NaN where it is masked or not finite."""
    if any(map(is_traced, jax.tree.leaves(image))):
        raise TypeError(
            f"image is traced, but {function} sets the PSF's size from its values, so it cannot "
            f"run under jit, vmap or grad. Call jflex.{function}(image) first, and pass its PSF."
        )
    array, kept = unmask("image", image)
    values = np.asarray(array)
    if np.iscomplexobj(values):
        raise ValueError(
            f"{function} needs a real image, but image is complex. Pass its intensity."
        )
    usable = np.isfinite(values) if kept is None else np.isfinite(values) & kept
    if not usable.any():
        raise ValueError(
            "image holds nothing but NaN, infinity or masked pixels. Check its source."
        )
    return values if usable.all() else np.where(usable, values, np.nan)
