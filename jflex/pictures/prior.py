"""The prior that `deblur` puts on a picture."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jflex._numerics import abs2, divide, like
from jflex.priors.base import WeightContext
from jflex.priors.experts import FieldOfExperts, shipped_arrays

_LATER = 2  # the experts let go this much later than in denoising, with the same greatest slope
_TV_STRENGTH, _TV_SMOOTHING = 30, 0.3  # for a gradient in units of τ


class ExpertsAndTV(FieldOfExperts):
    """The pretrained experts, plus total variation.

    The experts let a large response go nearly free, so ringing, once there, stays. TV takes it out.
    With its differences as the last two filters, this costs far less than a sum of priors.
    """

    def __init__(self) -> None:
        arrays = shipped_arrays()
        row, column = ((n - 1) // 2 for n in arrays["filters"].shape[1:])
        differences = np.zeros_like(arrays["filters"][:2])
        differences[:, row, column] = -1
        differences[0, row + 1, column] = differences[1, row, column + 1] = 1
        filters = np.concatenate([arrays["filters"] / _LATER, differences])
        strengths = np.append(arrays["strengths"] * _LATER, [1e-6, 1e-6])  # too small to matter
        super().__init__(filters, strengths=strengths, hue=arrays["hue"])

    def curvature(self, context: WeightContext) -> Array:
        s = context.coefficients
        in_gradient = like(np.arange(len(s)) >= len(self.filters) - 2, s.real)
        own = self._strength(s) / (2 * self._gradient_length(s, self._ease(context)))
        own = jax.lax.optimization_barrier(own)  # or XLA works it out anew for each filter
        return super().curvature(context) + in_gradient[:, None, None, None] * own[None]

    def penalty_at(self, s: Array) -> Array:
        variation = self._strength(s) * self._gradient_length(s, 1).sum()
        return super().penalty_at(s) + self._threshold(s) ** 2 * variation

    def _strength(self, s: Array) -> float:
        return _TV_STRENGTH * (3 if len(s) > len(self.filters) else 1)

    def _gradient_length(self, s: Array, ease: Array | float) -> Array:
        """Of brightness and hue together, smoothed, and over τ."""
        first, *others = (
            abs2(divide(part, self._threshold(s))) for part in s[len(self.filters) - 2 :]
        )
        return jnp.sqrt(sum(others, first) + (_TV_SMOOTHING * ease) ** 2)
