"""A prior as a splitting method takes it: a part for its proximal map, and one for its gradient."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.inputs import Shape
from jflex.priors.base import Multiple, Prior


class Smooth(Protocol):
    """A penalty on x whose slope and curvature are both bounded."""

    def slope(self, x: Array) -> Array:
        """Half its gradient."""

    def hessian_bound(self, frequencies: tuple[Array, ...], shape: Shape) -> Array:
        """The spectrum of a convolution that lies above half its Hessian at every x."""


class Parts(NamedTuple):
    """A prior that is the sum of `sharp` and `smooth`.

    The smooth part is costly and has many local minima, so it joins only for the last steps of a
    solve. Until then `stand_in` times the sharp part takes the place of both.
    """

    sharp: Prior
    smooth: Smooth | None = None
    stand_in: float = 1.0


def parts_of(prior: Prior) -> Parts:
    """What the prior's method `in_parts` returns, if it has one; or else all of it as sharp."""
    return prior.in_parts() if hasattr(prior, "in_parts") else Parts(prior)


def stand_in_for(prior: Prior) -> Prior:
    """The prior as it acts until any smooth part joins."""
    parts = parts_of(prior)
    return prior if parts.smooth is None else Multiple(jnp.asarray(parts.stand_in), parts.sharp)
