"""The coding of ordinary photographs (IEC 61966-2-1). A blur mixes light, and not its code."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jflex.core.findings import Finding
from jflex.core.inputs import Shape, as_array, is_traced, numpy_for
from jflex.imaging.pictures.frame import Frame

# Up to the knee, light is the code over the slope. Above it, it is a power of the shifted code.
_KNEE, _SLOPE, _SHIFT, _POWER = 0.04045, 12.92, 0.055, 2.4


class Srgb(NamedTuple):
    """Converts between an image's own units and light, of which white is 1."""

    white: float
    alpha: np.ndarray  # true for a channel that is not coded

    @classmethod
    def of(cls, source: Any, image: Array, axes: Shape) -> Self:
        """For `image`, which is `source` as floats and is blurred along these axes."""
        if obstacle := obstacle_to_srgb(source, image):
            raise ValueError(obstacle)
        channels = [1 if axis in axes else size for axis, size in enumerate(image.shape)]
        alpha = np.zeros(channels, bool)
        alpha.flat[-1] = alpha.size in (2, 4)
        return cls(_white_of(source), alpha if alpha.any() else np.array(False))

    def decoded(self, values: Array) -> Array:
        """The light for these values."""
        xp = numpy_for(values)
        code = xp.asarray(values) / self.white
        power = ((xp.maximum(code, _KNEE) + _SHIFT) / (1 + _SHIFT)) ** _POWER
        return xp.where(self.alpha, code, xp.where(code > _KNEE, power, code / _SLOPE))

    def as_light(self, frame: Frame) -> Frame:
        """With all that is in the image's units decoded."""

        def decoded(name: str, values: Any) -> Any:
            if values is None:
                return None
            values = as_array(name, values, finite=False)
            if self.alpha.any() and values.ndim == 0:
                values = numpy_for(values).broadcast_to(values, frame.image.shape)
            return self.decoded(values)

        light = {name: decoded(name, getattr(frame, name)) for name in ("image", "x0", "x_true")}
        return frame._replace(**light, bounds=tuple(decoded("bounds", a) for a in frame.bounds))

    def coded(self, light: Array) -> Array:
        """The values for this light. Any below zero is black."""
        xp = numpy_for(light)
        light, knee = xp.maximum(light, 0), _KNEE / _SLOPE
        power = (1 + _SHIFT) * xp.maximum(light, knee) ** (1 / _POWER) - _SHIFT
        code = xp.where(light > knee, power, _SLOPE * light)
        return self.white * xp.where(self.alpha, light, code)


def obstacle_to_srgb(source: Any, image: Array) -> Finding | None:
    """Why `image`, which is `source` as floats, cannot be coded so."""
    if np.iscomplexobj(image):
        cure = "srgb=True needs a real image, so leave it out."
        return Finding.of("not-srgb", "image is complex.", cure)
    if is_traced(image):
        return None
    values, white = numpy_for(image).asarray(image), _white_of(source)
    # A few floats may lie above white, as hot pixels and the highlights of a restored picture do.
    too_bright = white == 1 and (values > 2).mean() > 0.05
    too_dark = white > 255 and 0 < values.max() <= max(255, white / 255)
    if not (too_bright or too_dark):
        return None
    dtype, top = _dtype_of(source), np.nanmax(values)
    fault = f"In sRGB, white is {white:.0f} for {dtype}, but image reaches {top:g}."
    cure = "Divide it by the value of its white, such as 255, or leave srgb=True out."
    return Finding.of("not-srgb", fault, cure)


def _white_of(source: Any) -> float:
    dtype = _dtype_of(source)
    return float(np.iinfo(dtype).max) if jnp.issubdtype(dtype, jnp.integer) else 1.0


def _dtype_of(source: Any) -> np.dtype:
    return source.dtype if hasattr(source, "dtype") else np.asarray(source).dtype
