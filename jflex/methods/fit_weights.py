"""The weights that a noise model puts on the data, as a splitting method keeps them."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.mesh import varying
from jflex.core.numerics import divide, like, reciprocal
from jflex.posing.problem import Problem, root_weights

# The steps between updates of weights that majorise the loss. Old ones still give a descent step,
# and an update costs a fifth of a step.
_RENEWAL = 3


class FitWeights(NamedTuple):
    """A noise model's weights on the data. `typical` is a mean of their products with the user's
    weights, leaving out zeros."""

    values: Array
    typical: Array

    @classmethod
    def at_first(cls, problem: Problem) -> Self:
        """The weights of white noise. Those of any other model are computed in the first step."""
        one = like(1, problem.b)
        if problem.noise is not None:
            return cls(jnp.ones_like(problem.b), one)
        return cls(one, one if problem.weights is None else _geometric_mean(problem.weights))

    @classmethod
    def at(cls, problem: Problem, prediction: Array) -> Self:
        """The weights at an x with this weighted prediction."""
        if (noise := problem.noise) is None:
            return cls.at_first(problem)
        weights = problem.noise_weights(prediction)
        whole = weights if problem.weights is None else weights * problem.weights
        # A dark pixel's variance swings from step to step, but the mean variance does not.
        return cls(weights, (_geometric_mean if noise.majorises else _harmonic_mean)(whole))

    def renewed(self, problem: Problem, prediction: Array, k: Array) -> Self:
        """The weights for step k, likewise."""
        if (noise := problem.noise) is None:
            return self

        def anew() -> Any:
            return varying(self.at(problem, prediction), self)

        return lax.cond(k % _RENEWAL == 0, anew, lambda: self) if noise.majorises else anew()

    def prox(self, problem: Problem, point: Array, rho: Array) -> Array:
        """The fit's proximal map, with step 1 / ρ: the noise model's, or that of these weights."""
        context = problem.noise_context(point)
        if problem.noise is not None and (z := problem.noise.prox(context, 1 / rho)) is not None:
            return z
        root = root_weights(problem)
        pull = self.values * root * (problem.b - root * point)
        return point + pull / (rho + self.values * root**2)


def _harmonic_mean(weights: Array) -> Array:
    return divide(like(weights > 0, weights).sum(), reciprocal(weights).sum())


def _geometric_mean(weights: Array) -> Array:
    ignored = like(weights == 0, weights)
    return jnp.exp(divide(jnp.log(weights + ignored).sum(), weights.size - ignored.sum()))
