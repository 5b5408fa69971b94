"""The variables that ADMM splits off from x, and their penalty parameters. Those decide how fast
it converges, and not what it converges to."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.numerics import abs2, divide, eps, like, norm, reciprocal
from jflex.methods.admm.grid import Grid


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


def penalties_for(
    weight: Array, s: Array, curvature: Array, lam: Array, grid: Grid
) -> tuple[Array, Array, Array]:
    """The parameters for the splits of Ax, of s = Ψx, and of x; the second is over λ.
    `weight` is that of a typical datum.

    A split converges fastest when its parameter lies between the curvatures on its two sides. For
    Ψx that is the penalty's curvature along s itself. The other two lie between the curvature of
    the fit and that of the penalty, on a log scale: Ax a third of the way down, and x two thirds.
    """
    along = jnp.sum(curvature * abs2(divide(s, norm(s))))
    rho = jnp.where(along > 0, along, curvature.ravel()[0])  # at s = 0, all are alike

    fit = weight * grid.strongest
    # A picture's detail lies near a twentieth of a cycle a pixel, where the spectrum of ΨᵀΨ is
    # about 1/36 of its largest value.
    third = jnp.cbrt(jnp.clip(divide(lam * rho * grid.roughest / 36, fit), eps(fit), 1))
    return third * weight, rho, third**2 * fit


def stiffened(sigma: Array, box: Split, searching: Array | bool) -> Array:
    """The parameter for the split of x, raised with the share of entries that are at a bound.

    Where no bound is active the parameter only slows x down, and where one is, a large value
    enforces it sooner. It is not raised in the search for λ, where x must follow λ quickly.
    """
    return sigma * (0.4 + jnp.where(searching, 0, 15 * like(box.y != 0, sigma).mean()))
