"""A variable that ADMM splits off from x."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.numerics import reciprocal


class Split(NamedTuple):
    """A copy z of some product Kx, and the multiplier y of the constraint Kx = z."""

    z: Array
    y: Array

    @classmethod
    def at(cls, Kx: Array) -> Self:
        return cls(Kx, jnp.zeros_like(Kx))

    def aim(self, Kx: Array, rho: Array) -> Array:
        """The point whose proximal map is the next z."""
        return Kx + self.y * reciprocal(rho)

    def updated(
        self, Kx: Array, rho: Array, prox: Callable[[Array], Array], relaxation: float
    ) -> Self:
        """The updates of z and y, given the proximal map of z's term with step 1 / ρ."""
        point = self.aim(self.z + relaxation * (Kx - self.z), rho)
        z = prox(point)
        return type(self)(z, rho * (point - z))

    def force(self, Kx: Array, rho: Array) -> Array:
        """Minus the gradient, in Kx, of the augmented Lagrangian."""
        return rho * (self.z - Kx) - self.y
