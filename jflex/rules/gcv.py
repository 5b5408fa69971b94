"""Generalised cross-validation, which needs no knowledge of the noise."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex.core.numerics import divide
from jflex.krylov.projected import Projected
from jflex.posing.problem import Problem, has_inverse
from jflex.rules.base import MethodTraits, Rule, Steady, steadied


class CrossValidating(Rule):
    """A GCV of the projected problem. That means nothing on a few recycled directions, so there
    it gives way to the GCV of the full problem."""

    def init(self) -> PyTree:
        return jnp.zeros(())

    def prepared_for(self, problem: Problem, method: MethodTraits) -> Rule:
        if not method.recycles or type(self).choose not in (GCV.choose, WGCV.choose):
            return self
        # With fewer data than sparse unknowns, plain GCV drifts into fitting the noise exactly.
        sparse = has_inverse(problem)
        rule = FullGCV(jnp.where(sparse & (problem.data_size < problem.x0.size), 1.4, 1))
        # The trace is estimated from one random vector on a few directions. Now and then that puts
        # the minimum far off, and one such step would spoil x, so λ may change only so fast. The
        # limit is loose, because while λ stays the same, the subspace loses the direction in which
        # x changes with λ, and λ gets stuck.
        return steadied(Steady(rule, 5.0), problem)


class GCV(CrossValidating):
    """At each step, the λ that minimises ‖Ax − b‖² / (size − degrees of freedom)².

    This is the generalised cross-validation of Golub, Heath and Wahba (1979).
    For the flexible methods the size is that of the projected problem, k + 1. That tends to
    smooth too much in early steps and too little in late ones.

    For `MMGKS` it is the GCV of the full problem. The degrees of freedom come from solving for
    random data alongside, which doubles the products that a step takes.
    """

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        return projected.minimise(_gcv), state


class WGCV(CrossValidating):
    """Weighted GCV: as `GCV`, with the degrees of freedom multiplied by a weight ω ≤ 1.

    ω adapts as in the hybrid method of Chung, Nagy and O'Leary (2008). Each step finds the weight
    that would put the minimum at the square of the least projected singular value, and ω is the
    mean of those weights so far. ω corrects for projecting, so with `MMGKS` this is `GCV`.
    """

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        total = state + _stationary_weight(projected, projected.least_singular_value() ** 2)
        return projected.minimise(_gcv, total / projected.step.astype(total.dtype)), total


class FullGCV(Rule):
    """The GCV of the full problem, with its denominator raised to `power`."""

    power: Array

    def needs_trace(self) -> bool:
        return True

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        return projected.minimise(lambda p, lam, power: _gcv(p, lam, 1.0, power), self.power), state


def _terms(projected: Projected, lam: Array) -> tuple[Array, Array]:
    misfit = divide(projected.residual_norm(lam), projected.data_norm)
    return misfit, projected.degrees_of_freedom(lam)


def _gcv(
    projected: Projected, lam: Array, weight: Array | float = 1.0, power: Array | int = 1
) -> Array:
    """The square root of the GCV function, up to a constant."""
    misfit, freedom = _terms(projected, lam)
    spare = projected.data_size - weight * freedom  # a random trace can make this negative
    return jnp.where(spare > 0.5, misfit / jnp.maximum(spare, 0.5) ** power, 1e3)


def _stationary_weight(projected: Projected, lam: Array) -> Array:
    """The weight in [0, 1] for which the GCV function is flat at λ."""
    terms = jax.tree_util.Partial(_terms, projected)
    (misfit, freedom), (d_misfit, d_freedom) = jax.jvp(terms, (lam,), (lam,))
    weight = divide(projected.data_size * d_misfit, d_misfit * freedom - misfit * d_freedom)
    return jnp.clip(weight, 0, 1)
