"""Finite differences."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jflex._inputs import Axes, Shape, as_array, as_axes
from jflex.priors.transforms.base import AbstractTransform, image_axes
from jflex.priors.transforms.null_space import Mean, Projection


class Gradient(AbstractTransform):
    """Forward differences, stacked on a new first axis. The last along each axis is zero.

    Args:
        axes: The axes to take differences along. The default is all of them, except the
            colour axis of an (H, W, 3) image with H and W of at least 16.
    """

    axes: Shape | None = eqx.field(static=True)

    def __init__(self, *, axes: Axes = None) -> None:
        self.axes = as_axes(axes)

    def __call__(self, x: ArrayLike) -> Array:
        x = as_array("x", x, finite=False)
        axes = image_axes(self.axes, x.shape)
        return jnp.stack([_pad(jnp.diff(x, axis=axis), axis, 0, 1) for axis in axes])

    def adjoint(self, s: ArrayLike) -> Array:
        return self._gather(as_array("s", s, finite=False), -1)

    def inverse(self, s: ArrayLike) -> Array:
        raise ValueError(
            "Gradient has no inverse, since differences lose the mean. "
            "Solve with method=jflex.MMGKS(), which needs none."
        )

    def null_space(self, x: Array) -> Projection:
        return Mean(image_axes(self.axes, x.shape))

    def is_invertible(self, shape: Shape) -> bool:
        return False

    def gram_diagonal(self, curvature: Array, shape: Shape) -> Array:
        return self._gather(curvature, 1)

    def _gather(self, s: Array, sign: int) -> Array:
        """For each pixel, the differences that end at it plus `sign` times those that start."""
        total = jnp.zeros(s.shape[1:], s.dtype)
        for part, axis in zip(s, image_axes(self.axes, s.shape[1:]), strict=True):
            part = lax.slice_in_dim(part, 0, part.shape[axis] - 1, axis=axis)
            total = total + _pad(part, axis, 1, 0) + sign * _pad(part, axis, 0, 1)
        return total


def _pad(x: Array, axis: int, before: int, after: int) -> Array:
    return jnp.pad(x, [(before, after) if i == axis else (0, 0) for i in range(x.ndim)])
