"""What ℓp, group ℓp and total variation share: a sum of powers of magnitudes."""

import math
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jflex.core.inputs import as_nonnegative, as_number, as_numbers, is_traced, trainable
from jflex.core.numerics import abs2, divide, eps, like, norm, power, square_root, times
from jflex.priors.base import Multiple, Prior, WeightContext
from jflex.priors.shrinkage import shrink
from jflex.priors.transforms.base import AbstractTransform, as_transform

SMOOTHING = 1e-3  # the default for `Lp` and `GroupLp`
_SHARP = 0.1  # a smoothing this large converges quickly, and needs no continuation


def as_power(p: Any) -> Array:
    """The argument p, checked."""
    return as_number("p", p, lambda p: (p > 0) & (p <= 2), "in the range (0, 2]")


class PowerPrior(Prior):
    """Σ scaleⱼ mⱼᵖ, where mⱼ is the 2-norm of a group of coefficients.

    The weights come from the smoothed magnitudes √(m² + ε² mean m²). These are handled as
    unit · √t, with `unit` the root mean square of m, so that no square leaves the float range.
    A group whose scale is 0 counts as zero in that mean, so that it cannot smooth the others.
    """

    p: Array
    transform: AbstractTransform
    scale: Array | None
    smoothing: Array

    def _set(self, p: Any, transform: Any, scale: Any, smoothing: Any, default: Any) -> None:
        p = as_power(p)
        self.transform = as_transform(transform)
        if scale is not None:
            scale = as_numbers("scale", scale, lambda s: s >= 0, "zero or positive")
        smoothing = as_nonnegative("smoothing", default if smoothing is None else smoothing)
        self.p, self.scale, self.smoothing = trainable((p, scale, smoothing))

    def weights(self, context: WeightContext) -> Array:
        unit, t = self._smoothed(context, self._floor(context))
        half = 1 - like(self.p, t) / 2
        return self._spread(unit**half * power(t, half / 2) / jnp.sqrt(self._scale(t)))

    def curvature(self, context: WeightContext) -> Array:
        # The smoothed penalty is concave in m², so its tangent in m² lies above it. The second
        # term is the tangent's share that comes through mean m².
        floor = self._floor(context)
        unit, t = self._smoothed(context, floor)
        p = like(self.p, t)
        slope = self._scale(t) * power(t, p / 2 - 1)
        through_mean = floor * slope.mean() * like(self._scale(t) > 0, t)
        return self._spread(p / 2 * unit ** (p - 2) * (slope + through_mean))

    def prox(self, s: Array, step_size: Array) -> Array:
        m = self._magnitudes(s)
        strength = jnp.broadcast_to(step_size * self._scale(m), m.shape)
        kept = divide(shrink(m, strength, like(self.p, m)), m)
        return times(jnp.broadcast_to(self._spread(kept), s.shape), s)

    def penalty_at(self, s: Array) -> Array:
        m = self._magnitudes(s)
        powers = jnp.where(m > 0, power(jnp.where(m > 0, m, 1), like(self.p, m)), 0)
        return jnp.sum(self._scale(m) * powers)

    def _dual_norm(self, s: Array) -> Array:
        """The largest Re⟨s, u⟩ over the u whose penalty is 1; infinite unless p = 1."""
        m = self._magnitudes(s)
        ratios = jnp.where(m > 0, m / self._scale(m), 0)
        return jnp.where(self.p == 1, ratios.max(), jnp.inf)

    def _pool(self, squares: Array) -> Array:
        """The sum over each group."""
        return squares

    def _spread(self, values: Array) -> Array:
        """Each group's value, in a shape that broadcasts to the coefficients."""
        return values

    def _magnitudes(self, s: Array) -> Array:
        unit = norm(s)
        squares = self._pool(abs2(divide(s, unit)))
        return unit * square_root(squares)

    def _smoothed(self, context: WeightContext, floor: Array) -> tuple[Array, Array]:
        s = context.coefficients
        length, groups = context.norm, jax.eval_shape(self._pool, s.real)
        if self.scale is not None:
            s = jnp.where(self._spread(jnp.broadcast_to(self.scale > 0, groups.shape)), s, 0)
            length = jnp.maximum(norm(s), eps(s) * length)
        unit = length / math.sqrt(groups.size)
        return unit, self._pool(abs2(divide(s, unit))) + floor

    def _floor(self, context: WeightContext) -> Array:
        """The squared smoothing, ε², for this step.

        Under a small ε, a coefficient near zero has a huge weight and can hardly move. So a solve
        with no x0 begins with a large ε and lowers it. For p < 1 it falls slowly, since the path
        decides which local minimum is found.
        """
        t = context.coefficients.real
        smoothing = jnp.maximum(like(self.smoothing, t), eps(t))
        if context.cold:
            step = like(context.step, t)
            first = 2 * like(context.roughness, t)
            early = jnp.where(self.p < 1, 0.93**step, first * 0.7**step)
            smoothing = jnp.where(smoothing < _SHARP, jnp.maximum(smoothing, early), smoothing)
        return smoothing**2

    def _scale(self, t: Array) -> Array:
        if self.scale is None:
            return jnp.ones((), t.dtype)
        return jnp.broadcast_to(like(self.scale, t), t.shape)

    def is_convex(self) -> bool:
        return not is_traced(self.p) and bool(np.all(np.asarray(self.p) >= 1))

    def leaves_some_free(self) -> bool:
        scale = self.scale
        return scale is not None and not is_traced(scale) and not np.all(np.asarray(scale))


def sharpened(prior: Prior, factor: float) -> Prior:
    """The prior with its smoothing times `factor`, in each convex part that asks for no more than
    the default."""

    def of(part: Any) -> Any:
        if not isinstance(part, PowerPrior):
            return part
        slight = (part.smoothing <= SMOOTHING) & (part.p >= 1)
        smoothing = jnp.where(slight, factor * part.smoothing, part.smoothing)
        return eqx.tree_at(lambda part: part.smoothing, part, smoothing)

    return jax.tree.map(of, prior, is_leaf=lambda part: isinstance(part, PowerPrior))


def dual_norm(prior: Prior, s: Array) -> Array | None:
    """The dual of the penalty, if that may be a norm; else None."""
    if type(prior) is Multiple:
        inner = dual_norm(prior.prior, s)
        return None if inner is None else inner / prior.factor
    own = isinstance(prior, PowerPrior) and type(prior).penalty_at is PowerPrior.penalty_at
    return cast(PowerPrior, prior)._dual_norm(s) if own else None
