"""Generalised cross-validation, which needs no knowledge of the noise."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex._numerics import divide
from jflex.krylov.projected import Projected
from jflex.rules.base import Rule
from jflex.rules.search import find_minimum

_LEAP = 5  # the most that λ changes by in a step of MMGKS


class GCV(Rule):
    """At each step, the λ that minimises ‖Ax − b‖² / (size − degrees of freedom)².

    For the flexible methods the size is that of the projected problem, k + 1. That tends to
    smooth too much in early steps and too little in late ones.

    For `MMGKS` it is the GCV of the full problem. The degrees of freedom come from solving for
    random data alongside, which doubles the products that a step takes.
    """

    def init(self) -> PyTree:
        return jnp.zeros(())

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        best = find_minimum(_gcv, projected, jnp.ones_like(projected.data_norm))
        if projected._probe is None:
            return best, state
        # A random trace over a few directions now and then puts the minimum far off, and one such
        # step would spoil x. The limit is loose, because a λ that is held still gets stuck: the
        # subspace then lacks the direction in which x changes with λ.
        lam = jnp.where(state > 0, jnp.clip(best, state / _LEAP, state * _LEAP), best)
        return lam, lam


class WGCV(Rule):
    """Weighted GCV: as `GCV`, with the degrees of freedom multiplied by a weight ω ≤ 1.

    ω adapts as in the hybrid method of Chung, Nagy and O'Leary. Each step finds the weight that
    would put the minimum at the square of the least projected singular value, and ω is the
    mean of those weights so far. ω corrects for projecting, so with `MMGKS` this is `GCV`.
    """

    def init(self) -> PyTree:
        return jnp.zeros(())

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        if projected._probe is not None:
            return GCV().choose(projected, state)
        total = state + _stationary_weight(
            projected, projected._problem.least_singular_value() ** 2
        )
        return find_minimum(_gcv, projected, total / projected.step.astype(total.dtype)), total


def _terms(projected: Projected, lam: Array) -> tuple[Array, Array]:
    misfit = divide(projected.residual_norm(lam), projected.data_norm)
    return misfit, projected.degrees_of_freedom(lam)


def _gcv(projected: Projected, lam: Array, weight: Array) -> Array:
    """The square root of the GCV function, up to a constant."""
    misfit, freedom = _terms(projected, lam)
    spare = projected.data_size - weight * freedom  # a random trace can make this negative
    power = 1 if projected._probe is None else projected._probe.power
    return jnp.where(spare > 0.5, misfit / jnp.maximum(spare, 0.5) ** power, 1e3)


def _stationary_weight(projected: Projected, lam: Array) -> Array:
    """The weight in [0, 1] for which the GCV function is flat at λ."""
    (misfit, freedom), (d_misfit, d_freedom) = jax.jvp(
        lambda v: _terms(projected, v), (lam,), (lam,)
    )
    weight = divide(projected.data_size * d_misfit, d_misfit * freedom - misfit * d_freedom)
    return jnp.clip(weight, 0, 1)
