"""An approximation to the diagonal of Aᴴ W A, in the unknown of an `Objective`."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.numerics import abs2, divide, like, signs, square_root
from jflex.methods.objective import Objective

_LEAST = 0.01  # of the mean: what an unknown that no datum sees counts as


class FitDiagonal(eqx.Module):
    """The operator's own diagonal, or else an estimate from two products.

    One random probe gives the mean. If A's entries all have one sign, as for a mask or a blur, Aᴴw
    says how that mean is spread over x.
    """

    unweighted: Array
    per_coverage: Array  # the diagonal over Aᴴw, or zero if that is no guide

    @classmethod
    def of(cls, objective: Objective) -> Self:
        ones = jnp.ones_like(objective.b.real)
        nothing = jnp.zeros((), ones.dtype)
        if (own := _own(objective, ones)) is not None:
            return cls(own, nothing)
        samples = abs2(objective.A.adjoint(signs(ones.shape, objective.b.dtype)))
        if not _in_x(objective):
            return cls(objective.transform.average_alike(samples), nothing)
        coverage = _coverage(objective, ones)
        per_coverage = divide(samples.mean(), coverage.mean())
        guides = divide(samples, per_coverage * coverage).mean() < 2
        diagonal = jnp.where(guides, per_coverage * coverage, samples.mean())
        return cls(diagonal, jnp.where(guides, per_coverage, 0))

    def under(self, objective: Objective, weights: Array | None) -> Array:
        """The diagonal for W = diag(weights), or for W = I.

        It is doubled, because an ill-posed A has most of its curvature off the diagonal, along the
        smooth directions that the solution is made of.
        """
        diagonal = self.unweighted if weights is None else _own(objective, weights)
        if diagonal is None:
            assert weights is not None
            diagonal = self.unweighted * weights.mean()
            if _in_x(objective):
                followed = self.per_coverage * _coverage(objective, weights)
                diagonal = jnp.where(self.per_coverage > 0, followed, diagonal)
        mean = diagonal.mean()
        return 2 * jnp.where(diagonal > 0, diagonal, jnp.where(mean > 0, _LEAST * mean, 1))


def _coverage(objective: Objective, weights: Array) -> Array:
    given = objective.problem.weights
    weights = weights if given is None else weights * square_root(given)
    spread = objective.A.adjoint(like(weights, objective.b))
    coverage = jnp.maximum((jnp.sign(lax.stop_gradient(spread.sum())).conj() * spread).real, 0)
    return coverage + _LEAST * coverage.mean()


def _in_x(objective: Objective) -> bool:
    return objective.null is not None or objective.transform.is_identity()


def _own(objective: Objective, weights: Array) -> Array | None:
    own = objective.problem.A.gram_diagonal(weights) if _in_x(objective) else None
    return None if own is None else jnp.broadcast_to(like(own, weights), objective.A.in_shape)
