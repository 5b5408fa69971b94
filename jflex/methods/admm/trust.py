"""The weights that a noise model puts on the data, as ADMM keeps them between steps."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex._numerics import divide, like, varying
from jflex._problem import Problem

_RENEWAL = 3  # steps. Weights that majorise stay safe for longer, and they cost a fifth of a step


class Trust(NamedTuple):
    """A noise model's weights, and the geometric mean of the whole weights that are not zero."""

    weights: Array
    typical: Array

    @classmethod
    def at_first(cls, problem: Problem) -> Self:
        """Those of white noise. Any other model is asked in the first step."""
        one = like(1, problem.b)
        if problem.noise is not None:
            return cls(jnp.ones_like(problem.b), one)
        return cls(one, one if problem.weights is None else _geometric_mean(problem.weights))

    def renewed(self, problem: Problem, prediction: Array, k: Array) -> Self:
        """Those for step k, at an x with this weighted prediction."""

        def anew() -> Any:
            weights = problem.noise_weights(prediction)
            whole = weights if problem.weights is None else weights * problem.weights
            return varying(type(self)(weights, _geometric_mean(whole)), self)

        if problem.noise is None:
            return self
        return (
            lax.cond(k % _RENEWAL == 0, anew, lambda: self) if problem.noise.majorises else anew()
        )


def _geometric_mean(weights: Array) -> Array:
    ignored = like(weights == 0, weights)
    return jnp.exp(divide(jnp.log(weights + ignored).sum(), weights.size - ignored.sum()))
