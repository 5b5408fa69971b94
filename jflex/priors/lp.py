"""The ℓp and group ℓp penalties."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core import inputs
from jflex.core.inputs import as_nonnegative, as_numbers, broadcasts, is_traced, trainable
from jflex.core.numerics import like, power
from jflex.priors.base import Multiple, Prior, WeightContext
from jflex.priors.power import SMOOTHING, PowerPrior
from jflex.priors.shrinkage import shrink_within
from jflex.priors.transforms.base import AbstractTransform, Synthesis
from jflex.priors.tv import TV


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
        pair = as_nonnegative("thresholds[0]", below), as_nonnegative("thresholds[1]", instead)
        self.thresholds = trainable(pair)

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

    def prox_within(self, s: Array, step_size: Array, lower: Array, upper: Array) -> Array:
        strength = jnp.broadcast_to(step_size * self._scale(s), s.shape)
        return shrink_within(s, strength, like(self.p, s), lower, upper)

    def prepared_for(self, x: Array) -> Prior:
        shape = Synthesis.of(self.transform, x).in_shape
        if self.scale is not None and not broadcasts(self.scale.shape, shape):
            raise ValueError(
                f"scale has shape {self.scale.shape}, but the coefficients have shape {shape}. "
                "Give one value for each; for wavelet levels, per_level[T.bands(shape)]."
            )
        return self


class GroupLp(PowerPrior):
    """The penalty Σ ‖s_g‖₂ᵖ over groups g of the coefficients s = Ψx.

    With p = 1 it is the group lasso of Yuan and Lin (2006).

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

    def prepared_for(self, x: Array) -> Prior:
        shape = Synthesis.of(self.transform, x).in_shape
        if not broadcasts(self.groups.shape, shape):
            raise ValueError(
                f"groups has shape {self.groups.shape}, but the coefficients have shape {shape}. "
                "Give one label for each coefficient."
            )
        return self


def plain_power(prior: Prior) -> int | None:
    """1 or 2, if the penalty is known to be Σ scaleᵢ |sᵢ| or Σ scaleᵢ |sᵢ|², and has no more
    smoothing than it takes to solve it; else None."""
    if type(prior) is Multiple:
        return plain_power(prior.prior)
    if not isinstance(prior, PowerPrior) or not inputs.is_readable((prior.p, prior.smoothing)):
        return None
    p, smoothing = np.asarray(prior.p), np.asarray(prior.smoothing)
    if type(prior) is Lp and p == 1 and smoothing <= smoothing.dtype.type(SMOOTHING):
        return 1
    return 2 if type(prior) in (Lp, GroupLp, TV) and p == 2 else None


def is_ridge(prior: Prior) -> bool:
    """Whether the penalty is known to be ‖Ψx‖²."""
    return isinstance(prior, PowerPrior) and prior.scale is None and plain_power(prior) == 2
