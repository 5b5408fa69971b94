"""Finite differences."""

import abc
import itertools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Axes, Shape, as_array, as_axes, as_numbers, trainable
from jflex.core.numerics import like, sum_of, times, typical
from jflex.priors.transforms.base import AbstractTransform, image_axes
from jflex.priors.transforms.null_space import Mean, Plane, Projection


class Differences(AbstractTransform):
    """Derivatives by finite differences, stacked on a new first axis and padded with zeros."""

    axes: Shape | None = eqx.field(static=True)
    spacing: Array | None

    def __init__(self, *, axes: Axes = None, spacing: ArrayLike | None = None) -> None:
        self.axes = as_axes(axes)
        if spacing is not None:
            spacing = as_numbers("spacing", spacing, lambda h: h > 0, "positive")
        self.spacing = trainable(spacing)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"spacing": None} | state)

    def inverse(self, s: ArrayLike) -> Array:
        raise ValueError(
            f"{type(self).__name__} has no inverse, since differences lose the mean. "
            "Solve with method=jflex.MMGKS(), which needs none."
        )

    def names_axes(self) -> bool:
        return self.axes is not None or self.spacing is not None

    def is_invertible(self, shape: Shape) -> bool:
        return False

    def adjoint(self, s: ArrayLike) -> Array:
        return self._gather(as_array("s", s, finite=False), 1)

    def gram_diagonal(self, curvature: Array, shape: Shape) -> Array:
        return self._gather(curvature, 2)

    def gram_spectrum(
        self, curvature: Array, frequencies: tuple[Array, ...], shape: Shape
    ) -> Array:
        return typical(curvature) * self.gram_bound(frequencies, shape)

    @abc.abstractmethod
    def gram_bound(self, frequencies: tuple[Array, ...], shape: Shape) -> Array:
        """The spectrum of the same differences on a periodic grid."""

    @abc.abstractmethod
    def _gather(self, s: Array, power: int) -> Array:
        """The transpose of the matrix whose entries are Ψ's, raised to this power."""

    def _laplacian(self, shape: Shape, frequencies: tuple[Array, ...]) -> Array:
        """The eigenvalues of ∇ᴴ∇."""
        each = {i: 4 * jnp.sin(jnp.pi * frequencies[i]) ** 2 for i in image_axes(self.axes, shape)}
        return sum_of(self._per_length(line, i, 2, shape) for i, line in each.items())

    def _per_length(self, x: Array, axis: int, power: int = 1, shape: Shape | None = None) -> Array:
        """x over a power of the spacing along this axis of an image, by default of x's shape."""
        shape = shape or x.shape
        if self.spacing is None:
            return x
        spacing = like(self.spacing, x.real).ravel()
        named = self.axes is not None and len(self.axes) == len(spacing)
        axes = image_axes(self.axes, shape) if named or len(spacing) != x.ndim else range(x.ndim)
        if len(spacing) not in (1, len(axes)):
            raise ValueError(
                f"spacing has {len(spacing)} entries, but x of shape {shape} is differenced "
                f"along {len(axes)} axes. Give one size for each."
            )
        return times(spacing[axes.index(axis) % len(spacing)] ** -power, x)


class Gradient(Differences):
    """Forward differences, stacked on a new first axis. The last along each axis is zero.

    Args:
        axes: The axes to take differences along. The default is all of them, except the
            colour axis of an (H, W, 3) image with H and W of at least 16.
        spacing: The distance between samples along each of those axes. The default is 1.
    """

    def __init__(self, *, axes: Axes = None, spacing: ArrayLike | None = None) -> None:
        super().__init__(axes=axes, spacing=spacing)

    def __call__(self, x: ArrayLike) -> Array:
        x = as_array("x", x, finite=False)
        axes = image_axes(self.axes, x.shape)
        return jnp.stack([self._per_length(_pad(jnp.diff(x, axis=i), i, 0, 1), i) for i in axes])

    def null_space(self, x: Array) -> Projection:
        return Mean(image_axes(self.axes, x.shape))

    def gram_bound(self, frequencies: tuple[Array, ...], shape: Shape) -> Array:
        return self._laplacian(shape, frequencies)

    def _gather(self, s: Array, power: int) -> Array:
        total = jnp.zeros(s.shape[1:], s.dtype)
        for part, axis in zip(s, image_axes(self.axes, s.shape[1:]), strict=True):
            total += _spread(_trim(self._per_length(part, axis, power), axis, 0), axis, power)
        return total


class Hessian(Differences):
    """Second differences, with each mixed one once and times √2, so that the squares at a pixel
    sum to those of its Hessian."""

    def __call__(self, x: ArrayLike) -> Array:
        x, parts = as_array("x", x, finite=False), []
        for i, j in self._pairs(x.shape):
            d = jnp.diff(jnp.diff(x, axis=i), axis=j)
            second = _pad(d, i, 1, 1) if i == j else _pad(_pad(d, i, 0, 1), j, 0, 1) * 2**0.5
            parts.append(self._per_length(self._per_length(second, i), j))
        return jnp.stack(parts)

    def null_space(self, x: Array) -> Projection:
        return Plane(image_axes(self.axes, x.shape))

    def gram_bound(self, frequencies: tuple[Array, ...], shape: Shape) -> Array:
        return self._laplacian(shape, frequencies) ** 2

    def _pairs(self, shape: Shape) -> list[tuple[int, int]]:
        axes = [axis for axis in image_axes(self.axes, shape) if shape[axis] > 1]
        return list(itertools.combinations_with_replacement(axes, 2))

    def _gather(self, s: Array, power: int) -> Array:
        total = jnp.zeros(s.shape[1:], s.dtype)
        for part, (i, j) in zip(s, self._pairs(s.shape[1:]), strict=True):
            d = self._per_length(self._per_length(part, i, power), j, power)
            part = _trim(d, i, 1) if i == j else _trim(_trim(d, i, 0), j, 0) * 2 ** (power / 2)
            total += _spread(_spread(part, i, power), j, power)
            if i == j and power == 2:  # the middle of (1, −2, 1) squares to 4
                total += 2 * _pad(part, i, 1, 1)
        return total


def _spread(part: Array, axis: int, power: int) -> Array:
    """Give each difference to the sample that it ends at, and (−1)ᵖᵒʷᵉʳ times it to the other."""
    return _pad(part, axis, 1, 0) + (-1) ** power * _pad(part, axis, 0, 1)


def _trim(x: Array, axis: int, before: int) -> Array:
    return lax.slice_in_dim(x, before, x.shape[axis] - 1, axis=axis)


def _pad(x: Array, axis: int, before: int, after: int) -> Array:
    return jnp.pad(x, [(before, after) if i == axis else (0, 0) for i in range(x.ndim)])
