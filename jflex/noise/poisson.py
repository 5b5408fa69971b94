"""Photon counts."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import as_numbers, broadcast_to
from jflex.core.numerics import divide, like, square_root
from jflex.noise.base import NoiseContext, NoiseModel

_LEAST_VARIANCE = 1e-3  # photons; a mean at or below zero would give an infinite weight
_DEVIATIONS = 10  # no read noise takes a count this far below zero


class Poisson(NoiseModel):
    """Counts: b = gain · Poisson(Ax + background) + read noise. Use it with `bounds=(0, None)`.

    The fit is the Poisson deviance, with read noise as so many more photons of background. x is in
    photons. The residual norm is Pearson's χ, which noise alone makes √m for m data, so the
    discrepancy principle is `Discrepancy(m ** 0.5)`.

    Args:
        background: The photons that each datum would count with x = 0.
        gain: Units of b for each photon.
        read_noise: The standard deviation of the detector's Gaussian noise, in units of b.
    """

    background: Array
    gain: Array
    read_noise: Array

    pointwise = True
    least_signal = 0.0

    def __init__(
        self, *, background: ArrayLike = 0, gain: ArrayLike = 1, read_noise: ArrayLike = 0
    ) -> None:
        self.background = as_numbers("background", background, lambda v: v >= 0, "zero or positive")
        self.gain = as_numbers("gain", gain, lambda v: v > 0, "positive")
        self.read_noise = as_numbers("read_noise", read_noise, lambda v: v >= 0, "zero or positive")

    def weights(self, context: NoiseContext) -> Array:
        background, gain, read_noise = self._like(context.data)
        variance = context.prediction + background + (read_noise / gain) ** 2
        return 1 / jnp.maximum(variance, _LEAST_VARIANCE)

    def prox(self, context: NoiseContext, step_size: Array) -> Array | None:
        if type(self).weights is not Poisson.weights:
            return None
        background, gain, read_noise = self._like(context.data)
        offset, step = background + (read_noise / gain) ** 2, step_size * context.weights
        start, count = context.prediction + offset, context.data + offset
        # The variance v solves v² − (start − step) v = step · count, unless it is at its least.
        half, product = (start - step) / 2, step * count
        far = jnp.abs(half) + square_root(jnp.maximum(half**2 + product, 0))
        variance = jnp.where(half > 0, far, divide(product, far))
        at_least = (_LEAST_VARIANCE * start + product) / (_LEAST_VARIANCE + step)
        real = (variance > _LEAST_VARIANCE) & (half**2 + product >= 0)
        return jnp.where(real, variance, at_least) - offset

    def signal(self, b: Array) -> Array:
        background, gain, read_noise = self._like(b)
        return jnp.where(b < -_DEVIATIONS * read_noise, jnp.inf, b / gain - background)

    def check_data(self, b: np.ndarray) -> None:
        _, gain, read_noise = map(np.asarray, self._like(jnp.asarray(b)))
        if np.any(b < -_DEVIATIONS * read_noise):
            raise ValueError(
                f"b holds {b.min():g}, but Poisson counts cannot be negative. Pass the raw counts, "
                "with what was subtracted as background=; or give the detector's read_noise=."
            )
        photons = b / gain
        fractions = (photons % 1 > 1e-3) & (photons < 0.999) & (read_noise == 0)
        if photons.max() <= 1 and fractions.any():
            raise ValueError(
                "b holds fractions and never exceeds one photon, so it cannot be Poisson counts. "
                "If it was rescaled, pass the raw counts, or the size of one photon as gain=."
            )

    def _like(self, b: Array) -> list[Array]:
        if jnp.iscomplexobj(b):
            raise ValueError(
                "noise=Poisson() needs real counts, but b, A or the transform is complex. "
                "Leave noise out."
            )
        names = "background", "gain", "read_noise"
        return [broadcast_to(name, like(getattr(self, name), b), b.shape, "b") for name in names]
