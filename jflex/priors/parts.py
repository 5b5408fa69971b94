"""A prior as a splitting method takes it: a part for its proximal map, and one for its gradient."""

import abc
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


class InParts(Prior):
    """A prior that has a smooth part."""

    @abc.abstractmethod
    def in_parts(self) -> Parts:
        """Its two parts."""


def parts_of(prior: Prior) -> Parts:
    """The prior's parts. Unless it has a smooth one, all of it is sharp."""
    return prior.in_parts() if isinstance(prior, InParts) else Parts(prior)


def stand_in_for(prior: Prior) -> Prior:
    """The prior as it acts until any smooth part joins."""
    parts = parts_of(prior)
    return prior if parts.smooth is None else Multiple(jnp.asarray(parts.stand_in), parts.sharp)
