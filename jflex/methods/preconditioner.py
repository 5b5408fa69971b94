"""A stand-in for the diagonal of Aᴴ W A, in the unknown of an `Objective`."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jflex._numerics import abs2, divide, like, signs
from jflex.methods.objective import Objective


class FitDiagonal(eqx.Module):
    """The operator's own diagonal, or else a mean from one random probe.

    It is doubled, because an ill-posed A has most of its curvature off the diagonal, along the
    smooth directions that the solution is made of.
    """

    unweighted: Array
    coverage: Array | None  # Aᴴ1, if the weights will change and A has no diagonal of its own

    @classmethod
    def of(cls, objective: Objective) -> Self:
        ones, coverage = jnp.ones_like(objective.b), None
        diagonal = _own(objective, ones.real)
        if diagonal is None:
            samples = abs2(objective.A.adjoint(signs(ones.shape, ones.dtype)))
            diagonal = (
                samples.mean() if _in_x(objective) else objective.transform.average_alike(samples)
            )
            coverage = None if objective.problem.noise is None else objective.A.adjoint(ones).real
        return cls(diagonal, coverage)

    def under(self, objective: Objective, weights: Array | None) -> Array:
        """The diagonal for W = diag(weights), or for W = I."""
        diagonal = self.unweighted if weights is None else _own(objective, weights)
        if diagonal is None:
            assert weights is not None and self.coverage is not None
            # If A has no negative entries, Aᴴw / Aᴴ1 averages the weights that each unknown meets.
            met = divide(objective.A.adjoint(like(weights, objective.b)).real, self.coverage)
            positive = jnp.all(self.coverage >= -1e-4 * self.coverage.max()) & (met > 0)
            diagonal = self.unweighted * jnp.where(positive, met, weights.mean())
        typical = diagonal.mean()
        return 2 * jnp.where(diagonal > 0, diagonal, jnp.where(typical > 0, typical, 1))


def _in_x(objective: Objective) -> bool:
    return objective.null is not None or objective.transform.is_identity()


def _own(objective: Objective, weights: Array) -> Array | None:
    own = objective.problem.A.gram_diagonal(weights) if _in_x(objective) else None
    return None if own is None else jnp.broadcast_to(like(own, weights), objective.A.in_shape)
