"""A robust fit, which gives little weight to the few data that it cannot explain."""

import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.numerics import abs2, divide, eps, like, norm, reciprocal, times
from jflex.noise.base import NoiseContext, NoiseModel

# c over the scale that `_squared_scale` finds. It is 5 standard deviations of Gaussian noise, and a
# residual this large gets half the weight.
_REACH = 8.2
_GAUSSIAN = 0.900  # the mean of W r² / σ² for such noise, before W is divided by this
_ROUNDING = 4  # units in the last place of a typical prediction, which an FFT may lose


class Outliers(NoiseModel):
    """White noise, with some wild values: hot and dead pixels, cosmic rays, a bad detector.

    This is Cauchy's loss, minimised by reweighting with 1 / (1 + (r / c)²) (Holland and Welsch,
    1977). It sets c to about 5 standard deviations of the ordinary residuals, and on clean data it
    is as good as least squares. The weights are scaled so that Gaussian noise keeps its norm, and
    each outlier adds about c² to its square. Where a datum and its prediction are both far brighter
    than the rest, c grows with them. The loss is not convex, so if outliers are many or huge, give
    an x0 that is free of them.
    """

    majorises = True

    def weights(self, context: NoiseContext) -> Array:
        root = jnp.sqrt(jnp.where(context.weights > 0, context.weights, 1))
        residual = times(root, context.data - context.prediction)
        per_norm = reciprocal(norm(residual))
        squares = abs2(times(per_norm, residual))
        leeway, rounding = ((per_norm * root * error) ** 2 for error in self._allowances(context))
        scale = _squared_scale(squares, rounding + eps(squares) ** 2 / squares.size)
        return 1 / _GAUSSIAN / (1 + squares / (_REACH**2 * scale + leeway))

    def _allowances(self, context: NoiseContext) -> tuple[Array, Array]:
        """Two sizes of residual that are not noise: the error of the model, and that of rounding.

        No model is exact, and its error on a bright bead dwarfs the noise of a dark field. That is
        no reason to drop the bead. So where a datum and its prediction both stand out from the
        rest, they may differ by half of how far they stand out.
        """
        both = context.data, context.prediction
        data, prediction = (jnp.abs(y) if jnp.iscomplexobj(y) else y for y in both)
        live = like(context.weights > 0, data)
        count = jnp.maximum(live.sum(), 1)
        mean = prediction.sum() / count
        deviation = norm(live * (prediction - mean)) / jnp.sqrt(count)
        excess = jnp.maximum(jnp.minimum(data, prediction) - mean - 2 * deviation, 0)
        return excess / 2, _ROUNDING * eps(mean) * (jnp.abs(mean) + deviation)


class OutliersBeyond(Outliers):
    """The same, where c is at least `least`, in the units of b."""

    least: Array

    def _allowances(self, context: NoiseContext) -> tuple[Array, Array]:
        leeway, rounding = super()._allowances(context)
        return jnp.maximum(leeway, like(self.least, leeway)), rounding


def _squared_scale(squares: Array, rounding: Array) -> Array:
    """The s² at which r² / (r² + s²) averages ½: like the median of r², but smooth and unsorted.

    Data that are ignored, or fitted to rounding, say nothing of the scale and do not count.
    """
    counts = like(squares > rounding, squares)
    count, squares = jnp.maximum(counts.sum(), 1), counts * squares
    scale = jnp.exp(jnp.log(squares + (1 - counts)).sum() / count)
    for _ in range(2):  # Newton's method in log s²
        share = squares / (squares + scale)
        total = share.sum()
        scale *= jnp.exp(jnp.clip(divide(total - count / 2, total - (share * share).sum()), -2, 2))
    return scale
