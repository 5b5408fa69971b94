"""The prior of `deblur`'s first picture, which the network then refines."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.channels import colour_axis_of, plane_of
from jflex.core.inputs import Shape
from jflex.core.numerics import abs2, like, reciprocal, sum_of
from jflex.priors.base import Prior, WeightContext
from jflex.priors.experts import contrast_of
from jflex.priors.transforms.differences import Gradient

# The weight of a gradient's length, and its smoothing, over the picture's contrast. They fix what
# a given λ means, so they must not change.
_STRENGTH, _SMOOTHING = 3.3, 0.015


class Edges(Prior):
    """Total variation in units of the picture's contrast, so that λ has no units. Red, green and
    blue share their edges."""

    transform: Gradient = eqx.field(default_factory=Gradient)
    contrast: Any = None  # until the prior is scaled to a picture

    def scaled_to(self, rough: Callable[[], Array]) -> Prior:
        if self.contrast is not None:
            return self
        x = rough()
        return dataclasses.replace(self, contrast=contrast_of(x, self._plane(x.shape)))

    def curvature(self, context: WeightContext) -> Array:
        return _STRENGTH / 2 * lax.rsqrt(self._squares(context.coefficients) + _SMOOTHING**2)

    def penalty_at(self, s: Array) -> Array:
        squares = self._squares(s)
        channels = 1 if squares.size == s[0].size else 3
        lengths = jnp.sqrt(squares + _SMOOTHING**2).sum()
        return channels * _STRENGTH * like(self.contrast, lengths) ** 2 * lengths

    def is_convex(self) -> bool:
        return True

    def is_stationary(self) -> bool:
        return True

    def needs_minimiser(self) -> bool:
        return True

    def _plane(self, shape: Shape) -> Shape:
        return plane_of(shape, self.transform.axes, "None")

    def _squares(self, s: Array) -> Array:
        """Of the gradient's length over the contrast, as a mean over any colours."""
        squares = sum_of(abs2(s * reciprocal(like(self.contrast, s.real))))
        axis = colour_axis_of(squares.shape, self.transform.axes, self._plane(squares.shape))
        if axis is not None:  # a sum of slices, which XLA fuses where it would not fuse a reduction
            squares = sum_of(jnp.split(squares, squares.shape[axis], axis)) / 3
        return squares[None]
