"""A field of experts: a learned penalty on the responses of small filters."""

import copy
import functools
import importlib.resources
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core import inputs
from jflex.core.inputs import Axes, Shape, as_array, as_axes, as_positive, numpy_for, trainable
from jflex.core.numerics import abs2, like, reciprocal, times
from jflex.priors.base import Prior, WeightContext
from jflex.priors.transforms.responses import HUE_RESPONSES, Responses

# The threshold τ, as a share of the contrast. It is about the response of a filter of norm 1 to the
# smooth parts of a photograph.
_SOFTNESS = 0.05


class FieldOfExperts(Prior):
    """Σⱼ strengthsⱼ τ² log(1 + |filtersⱼ ⋆ x|² / τ²), summed over the pixels. `pretrained()` is
    ready to use. The model is that of Roth and Black, *Fields of experts* (2009).

    τ is a twentieth of the picture's contrast, so scaling b scales x, and leaves λ as it is.

    x may be grey, complex, or a volume, whose slices along the last two axes are filtered apart.
    A last axis of length 3 or 4 is RGB or RGBA. Then the filters see the brightness, the
    differences of the hue get a term of the same form, and the penalty counts three times.

    Its arrays can be trained as they are: whatever must be positive is held as its log.

    Args:
        filters: In shape (filters, height, width). Their means are ignored.
        strengths: One for each filter. The default is ones.
        hue: The strength of the term on hue.
        contrast: The mean of |x − mean x|. With None, a solve estimates it from b. Give the whole
            picture's when solving for a part of it.
        axes: The axes of the rows and columns. Of a picture with three axes, the other is then
            colour if its length is 3 or 4.
    """

    transform: Responses
    log_strengths: Array
    log_hue: Array
    contrast: Array | None

    def __init__(
        self,
        filters: ArrayLike,
        *,
        strengths: ArrayLike | None = None,
        hue: ArrayLike = 1.0,
        contrast: ArrayLike | None = None,
        axes: Axes = None,
    ) -> None:
        self.transform = Responses(filters := _as_filters(filters), as_axes(axes))
        self.log_strengths = _log(_as_strengths(strengths, len(filters)), filters)
        self.log_hue = _log(as_positive("hue", hue), filters)
        self.contrast = None if contrast is None else trainable(as_positive("contrast", contrast))

    @classmethod
    def pretrained(cls, *, contrast: ArrayLike | None = None, axes: Axes = None) -> Self:
        """The one that ships with jflex, trained to denoise photographs. `contrast` and `axes` are
        as for the class. Its numbers may improve between releases."""
        return cls(**_shipped_arrays(), contrast=contrast, axes=axes)

    @property
    def filters(self) -> Array:
        """The filters, in shape (filters, height, width)."""
        return self.transform.filters

    def scaled_to(self, rough: Callable[[], Array]) -> Prior:
        if self.contrast is not None:
            return self
        scaled, x = copy.copy(self), rough()
        object.__setattr__(scaled, "contrast", contrast_of(x, self.transform.plane(x.shape)))
        return scaled

    def curvature(self, context: WeightContext) -> Array:
        ease = _ease_at(context)
        strengths, squares = self._experts(context.coefficients)
        return strengths * ease / (ease**2 + squares)

    def slope_at(self, context: WeightContext) -> Array:
        return times(self.curvature(context), context.coefficients)

    def penalty_at(self, s: Array) -> Array:
        strengths, squares = self._experts(s)
        return _threshold_of(self, s) ** 2 * jnp.sum(strengths * jnp.log1p(squares))

    def curves_down(self) -> bool:
        return True

    def is_stationary(self) -> bool:
        return True

    def needs_minimiser(self) -> bool:
        return True

    def _experts(self, s: Array) -> tuple[Array, Array]:
        """The strengths and |s|² / τ², with those of the hue if s has any."""
        strengths = jnp.exp(like(self.log_strengths, s.real))
        if len(s) > len(strengths):
            hue = jnp.exp(like(self.log_hue, strengths))
            strengths = 3 * jnp.append(strengths, jnp.full(HUE_RESPONSES, hue))
        return strengths[:, None, None, None], abs2(times(reciprocal(_threshold_of(self, s)), s))


def _ease_at(context: WeightContext) -> Array:
    """The factor by which τ is raised in the first steps of a solve with no x0. The penalty is
    nearly flat past τ, so without this the noise in the first iterate would fade only slowly.
    The penalty's greatest slope is kept as it is."""
    step = like(context.step, context.coefficients.real)
    return jnp.maximum(8 * 0.7**step, 1) if context.cold else jnp.ones_like(step)


def _threshold_of(prior: FieldOfExperts, s: Array) -> Array:
    """τ, at the precision of s."""
    if prior.contrast is None:
        raise ValueError(
            "contrast is None, and outside a solve there is no b to estimate it from. Pass "
            "contrast=np.abs(x - x.mean()).mean() when you make the FieldOfExperts."
        )
    return _SOFTNESS * like(prior.contrast, s.real)


@functools.cache
def _shipped_arrays() -> dict[str, Any]:
    """The arguments of the pretrained prior, in NumPy."""
    with (importlib.resources.files("jflex.priors") / "experts.npz").open("rb") as file:
        return dict(np.load(file))


def contrast_of(x: Array, axes: Shape) -> Array:
    """The mean of |x − its mean along these axes|."""
    return abs(x - x.mean(axes, keepdims=True)).mean()


def _as_filters(filters: ArrayLike) -> Array:
    filters = as_array("filters", filters)
    if filters.ndim != 3 or jnp.iscomplexobj(filters) or min(filters.shape[1:]) < 2:
        raise ValueError(
            f"filters is {filters.dtype} of shape {filters.shape}. Give real filters of at least "
            "2 × 2, stacked on the first axis; for a single one, pass filters[None]."
        )
    if not inputs.is_traced(filters) and not np.ptp(np.asarray(filters), axis=(1, 2)).any():
        raise ValueError(
            "filters are all constant, and their means are ignored, so nothing would be penalised. "
            "Start from small random filters, or from those of the DCT."
        )
    return filters


def _as_strengths(strengths: ArrayLike | None, count: int) -> Array:
    values = np.ones(count) if strengths is None else strengths
    numbers = inputs.as_numbers("strengths", values, lambda v: v > 0, "positive")
    if numbers.shape != (count,):
        raise ValueError(
            f"strengths has shape {numbers.shape}, but there are {count} filters. Give one each."
        )
    return numbers


def _log(numbers: Array, filters: Array) -> Array:
    """In the filters' dtype, and on the host if it can be, where nothing need be compiled."""
    return jax.device_put(numpy_for(numbers).log(numbers).astype(filters.dtype))
