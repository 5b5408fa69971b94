"""Penalties that sum powers of magnitudes: ℓp, group ℓp and total variation."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex._inputs import (
    Axes,
    Shape,
    as_nonnegative,
    as_number,
    as_numbers,
    is_traced,
)
from jflex._numerics import abs2, divide, eps, like, norm, power, times
from jflex.priors.base import Prior, WeightContext, broadcasts
from jflex.priors.shrinkage import shrink
from jflex.priors.transforms import AbstractTransform, Gradient, as_transform

SMOOTHING = 1e-3
TV_SMOOTHING = 7e-3


class PowerPrior(Prior):
    """Σ scaleⱼ mⱼᵖ, where mⱼ is the 2-norm of a group of coefficients.

    The weights come from the smoothed magnitudes √(m² + ε² mean m²). These are handled as
    unit · √t, with `unit` the root mean square of m, so that no square leaves the float range.
    """

    p: Array
    transform: AbstractTransform
    scale: Array | None
    smoothing: Array

    def _set(self, p: Any, transform: Any, scale: Any, smoothing: Any, default: float) -> None:
        self.p = as_number("p", p, lambda p: (p > 0) & (p <= 2), "in the range (0, 2]")
        self.transform = as_transform(transform)
        if scale is not None:
            scale = as_numbers("scale", scale, lambda s: s >= 0, "zero or positive")
        self.scale = scale
        self.smoothing = as_nonnegative("smoothing", default if smoothing is None else smoothing)

    def weights(self, context: WeightContext) -> Array:
        unit, t = self._smoothed(context.coefficients)
        half = 1 - like(self.p, t) / 2
        return self._spread(unit**half * power(t, half / 2) / jnp.sqrt(self._scale(t)))

    def curvature(self, context: WeightContext) -> Array:
        # The smoothed penalty is concave in m², so its tangent in m² lies above it. The second
        # term is the tangent's share that comes through mean m².
        unit, t = self._smoothed(context.coefficients)
        p = like(self.p, t)
        slope = self._scale(t) * power(t, p / 2 - 1)
        return self._spread(p / 2 * unit ** (p - 2) * (slope + self._floor(t) * slope.mean()))

    def prox(self, s: Array, step_size: Array) -> Array:
        m = self._magnitudes(s)
        kept = divide(
            shrink(m, jnp.broadcast_to(step_size * self._scale(m), m.shape), like(self.p, m)), m
        )
        return times(jnp.broadcast_to(self._spread(kept), s.shape), s)

    def _penalty(self, s: Array) -> Array:
        """The penalty itself, unsmoothed."""
        m = self._magnitudes(s)
        powers = jnp.where(m > 0, power(jnp.where(m > 0, m, 1), like(self.p, m)), 0)
        return jnp.sum(self._scale(m) * powers)

    def _pool(self, squares: Array) -> Array:
        """The sum over each group."""
        return squares

    def _spread(self, values: Array) -> Array:
        """Each group's value, in a shape that broadcasts to the coefficients."""
        return values

    def _magnitudes(self, s: Array) -> Array:
        unit = norm(s)
        squares = self._pool(abs2(divide(s, unit)))
        return jnp.where(squares == 0, 0, unit * jnp.sqrt(jnp.where(squares == 0, 1, squares)))

    def _smoothed(self, s: Array) -> tuple[Array, Array]:
        groups = jax.eval_shape(self._pool, s.real).size
        unit = norm(s) / math.sqrt(groups)
        squares = self._pool(abs2(divide(s, unit)))
        return unit, squares + self._floor(squares)

    def _floor(self, t: Array) -> Array:
        return jnp.maximum(like(self.smoothing, t) ** 2, eps(t) ** 2)

    def _scale(self, t: Array) -> Array:
        if self.scale is None:
            return jnp.ones((), t.dtype)
        return jnp.broadcast_to(like(self.scale, t), t.shape)

    def _has_free_coefficients(self) -> bool:
        scale = self.scale
        return scale is not None and not is_traced(scale) and not np.all(np.asarray(scale))


class Lp(PowerPrior):
    """The penalty Σ scaleᵢ |sᵢ|ᵖ on s = Ψx.

    Args:
        p: The power, in (0, 2]. Smaller is sparser, and below 1 the problem is not convex.
        transform: Ψ. The default is the identity.
        scale: A factor for each coefficient, in a shape that broadcasts to them.
        thresholds: The paper's (τ₁, τ₂), in the units of s: in the weights, a magnitude below
            τ₁ counts as τ₂. This rule jumps, so prefer `smoothing` when you take gradients.
        smoothing: ε, such that |s| counts as √(|s|² + ε² mean |s|²) in the weights. It is
            relative, so units do not matter. The default is 1e-3, unless `thresholds` is given.
    """

    thresholds: tuple[Array, Array] | None

    def __init__(
        self,
        p: ArrayLike = 1,
        *,
        transform: AbstractTransform | None = None,
        scale: ArrayLike | None = None,
        thresholds: Sequence[ArrayLike] | None = None,
        smoothing: ArrayLike | None = None,
    ) -> None:
        self._set(p, transform, scale, smoothing, SMOOTHING)
        if thresholds is None:
            self.thresholds = None
            return
        if smoothing is not None:
            raise ValueError("thresholds and smoothing do the same job. Give only one of them.")
        try:
            below, instead = thresholds
        except (TypeError, ValueError) as error:
            raise ValueError(f"thresholds must be a pair (τ₁, τ₂), not {thresholds!r}.") from error
        self.thresholds = (
            as_nonnegative("thresholds[0]", below),
            as_nonnegative("thresholds[1]", instead),
        )

    def weights(self, context: WeightContext) -> Array:
        if self.thresholds is None:
            return super().weights(context)
        m = jnp.abs(context.coefficients)
        below, instead = (like(tau, m) for tau in self.thresholds)
        m = jnp.maximum(jnp.where(m < below, instead, m), float(jnp.finfo(m.dtype).tiny) ** 0.75)
        return power(m, 1 - like(self.p, m) / 2) / jnp.sqrt(self._scale(m))

    def curvature(self, context: WeightContext) -> Array:
        if self.thresholds is None:
            return super().curvature(context)
        weights = self.weights(context)
        return like(self.p, weights) / 2 / weights**2

    def _magnitudes(self, s: Array) -> Array:
        return jnp.abs(s)

    def _check(self, shape: Shape) -> None:
        if self.scale is not None and not broadcasts(self.scale.shape, shape):
            raise ValueError(
                f"scale has shape {self.scale.shape}, but the coefficients have shape {shape}. "
                "Give one value for each; for wavelet levels, per_level[T.bands(shape)]."
            )


class GroupLp(PowerPrior):
    """The penalty Σ ‖s_g‖₂ᵖ over groups g of the coefficients s = Ψx.

    Args:
        groups: An integer label for each coefficient, in a shape that broadcasts to them.
            Coefficients with the same label vanish or survive together.
        p: The power, in (0, 2].
        transform: Ψ. The default is the identity.
        smoothing: As for `Lp`, applied to the groups' norms.
    """

    groups: Array | np.ndarray
    count: int = eqx.field(static=True)

    def __init__(
        self,
        groups: ArrayLike,
        p: ArrayLike = 1,
        *,
        transform: AbstractTransform | None = None,
        smoothing: ArrayLike | None = None,
    ) -> None:
        self._set(p, transform, None, smoothing, SMOOTHING)
        if is_traced(groups):
            raise TypeError(
                "groups sets array sizes, so it cannot be traced. Make it with NumPy, or build "
                "the GroupLp outside jit."
            )
        labels = as_numbers("groups", groups, lambda g: g % 1 == 0, "whole numbers")
        distinct, index = np.unique(labels, return_inverse=True)
        self.groups, self.count = index.reshape(labels.shape).astype(np.int32), distinct.size

    def _pool(self, squares: Array) -> Array:
        labels = jnp.broadcast_to(self.groups, squares.shape)
        return jax.ops.segment_sum(squares.ravel(), labels.ravel(), self.count)

    def _spread(self, values: Array) -> Array:
        return values[self.groups]

    def _check(self, shape: Shape) -> None:
        if not broadcasts(self.groups.shape, shape):
            raise ValueError(
                f"groups has shape {self.groups.shape}, but the coefficients have shape {shape}. "
                "Give one label for each coefficient."
            )


class TV(PowerPrior):
    """Total variation: the sum over pixels of |∇x|ᵖ, with ∇ as in `Gradient`.

    Args:
        p: The power, in (0, 2]. Below 1 it suits objects made of flat regions.
        isotropic: Whether |∇x| is the length of the gradient. If not, each difference counts
            on its own, which favours edges along the axes.
        axes: As for `Gradient`.
        smoothing: As for `Lp`. The default is 7e-3.
    """

    isotropic: bool = eqx.field(static=True)

    def __init__(
        self,
        p: ArrayLike = 1,
        *,
        isotropic: bool = True,
        axes: Axes = None,
        smoothing: ArrayLike | None = None,
    ) -> None:
        self._set(p, Gradient(axes=axes), None, smoothing, TV_SMOOTHING)
        self.isotropic = bool(isotropic)

    def _pool(self, squares: Array) -> Array:
        return sum(squares[1:], squares[0]) if self.isotropic else squares
