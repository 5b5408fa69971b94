"""Vectors that carry their own products, for the methods that converge to a minimiser."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jflex._numerics import abs2, divide, eps, inner, like, norm, normalise, signs, times
from jflex.methods.base import Iterate, Problem
from jflex.operators.base import Operator
from jflex.priors.base import evaluate


class Lifted(eqx.Module):
    """A vector u with A u and Ψ u, so that a combination of such needs no new product."""

    u: Array
    Au: Array
    transformed: Array | None  # None if u is its own coefficients

    @property
    def s(self) -> Array:
        return self.u if self.transformed is None else self.transformed

    def over(self, denominator: Array) -> Self:
        """This vector divided by a number, or zero if that is zero."""
        return jax.tree.map(lambda part: divide(part, denominator), self)

    def plus(self, factor: Array, other: Self) -> Self:
        """self + factor · other."""
        return jax.tree.map(lambda a, b: a + times(factor, b), self, other)


def combination(y: Array, vectors: Sequence[Lifted]) -> Lifted:
    """Σ yᵢ vectorsᵢ."""

    def total(*parts: Array) -> Array:
        return sum((y[i] * part for i, part in enumerate(parts) if i), y[0] * parts[0])

    return jax.tree.map(total, *vectors)


class Space:
    """The unknown u that a method works on, and the data `b` that A u must fit.

    If Ψ has an inverse, u is Ψx and `A` is A Ψ⁻¹, so that the penalty's Hessian is diagonal.
    Otherwise u is x less the best constant that Ψ cannot see. Then an offset in x costs no
    digits, and shrinking u to nothing leaves what a huge λ should.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.transform, self.b = problem, problem.transform, problem._centred
        self.diagonal = self.transform._invertible(problem.A.in_shape)
        self.A: Operator = problem.A @ problem._synthesis if self.diagonal else problem.A

    def from_x(self, x: Array) -> Array:
        return self.transform(x) if self.diagonal else x - self.problem._origin

    def to_x(self, u: Array) -> Array:
        return self.transform.inverse(u) if self.diagonal else u + self.problem._origin

    def step_in_x(self, u: Array) -> Array:
        return self.transform.inverse(u) if self.diagonal else u

    def coefficients(self, u: Array) -> Array:
        return u if self.diagonal else self.transform(u)

    def unseen(self, u: Array) -> Array:
        """The part of u that the penalty does not see."""
        return jnp.zeros_like(u) if self.problem._null is None else self.problem._null(u)

    def lift(self, u: Array, unseen: Array | None = None) -> Lifted:
        """u + unseen, with its products. Ψ is spared the second, which it would only round."""
        whole = u if unseen is None else u + unseen
        return Lifted(whole, self.A(whole), None if self.diagonal else self.transform(u))

    def pull_back(self, s: Array) -> Array:
        """The adjoint of `coefficients`."""
        return s if self.diagonal else self.transform._adjoint(s, self.A.in_shape)

    def scalars(self, products: Array) -> Array:
        """Inner products, in the field that A is linear over."""
        return like(products.real, products) if self.problem._over_reals else products

    def forces(self, point: Lifted, b: Array, lam: Array, curvature: Array) -> tuple[Array, Array]:
        """The data's pull on u, and the penalty's resistance. They are equal at the minimiser of
        ‖Au − b‖² + λ Σ curvatureᵢ |sᵢ|², and their difference is minus half its gradient."""
        return self.A.adjoint(b - point.Au), self.pull_back(times(lam * curvature, point.s))

    def gap(self, point: Lifted, pull: Array, resistance: Array) -> Array:
        """`Iterate.gap`, from the bound ‖gradient‖ ‖u‖ that holds if u is of the right size.

        A gradient lost in rounding counts as none. But if the penalty's share of it is lost too,
        nothing shows that the penalty has had its way, and all of it may be excess.
        """
        u, Au, pull, resistance = jax.lax.stop_gradient((point.u, point.Au, pull, resistance))
        b = jax.lax.stop_gradient(self.b)
        unit, rounding = norm(b), 16 * eps(u)
        u = divide(u - jax.lax.stop_gradient(self.unseen(u)), unit)
        imbalance, share = (
            divide(norm(v), unit) * norm(u) for v in (pull - resistance, resistance)
        )
        excess = jnp.maximum(imbalance - rounding, 0) + jnp.where(share < 2 * rounding, share, 0)
        objective = divide(norm(b - Au), unit) ** 2 + divide(jnp.abs(inner(resistance, u)), unit)
        return jnp.minimum(excess / (objective + rounding**2), 1)

    def curvature(self, s: Array, k: Array, negligible: Array) -> Array:
        """The prior's curvature. Once Ψx is `negligible` it stops growing, so that it stays
        finite while the part of x that Ψ cannot see goes on converging."""
        size = norm(s)
        growth = jnp.where(size < negligible[1], divide(negligible[1], size), 1)
        return evaluate(self.problem.prior.curvature, times(growth, s), k)

    def negligible(self, point: Lifted) -> Array:
        """The changes in u and in Ψx that rounding `point` would cause."""
        rounding = eps(point.u) * point.u * signs(point.u.shape, point.u.dtype)
        return jnp.stack([norm(rounding), norm(self.coefficients(rounding))])

    def cleaned(self, point: Lifted, negligible: Array) -> Array:
        """u, less any part that Ψ sees only as rounding errors, which a huge λ would weigh."""
        if self.diagonal:
            return point.u
        unseen = self.unseen(point.u)
        return jnp.where(norm(point.u - unseen) < 8 * negligible[0], unseen, point.u)

    def vanished(self, point: Lifted, negligible: Array) -> Array:
        """Whether x has shrunk to nothing, which a large enough λ makes the minimiser."""
        return norm(point.u) < negligible[0] if self.diagonal else jnp.array(False)

    def penalty_diagonal(self, curvature: Array) -> Array:
        """The diagonal of half the Hessian of Σ curvatureᵢ |sᵢ|², in u."""
        return curvature if self.diagonal else self.transform._diagonal(curvature, self.A.in_shape)

    def fit_diagonal(self) -> Array:
        """A stand-in for the diagonal of AᴴA, from one random probe.

        It is doubled, because an ill-posed A has most of its curvature off the diagonal, along
        the smooth directions that the solution is made of.
        """
        samples = abs2(self.A.adjoint(signs(self.A.out_shape, self.problem.b.dtype)))
        mean = 2 * (self.transform._pooled(samples) if self.diagonal else samples.mean())
        return jnp.where(mean == 0, 1, mean)

    def unseen_gain(self) -> Array:
        """‖A v‖² for a typical unit vector v that the penalty does not see."""
        v = self.unseen(1 + signs(self.A.in_shape, self.b.dtype))
        return norm(self.A(normalise(v)[0])) ** 2

    def report(self, point: Lifted, **signals: ArrayLike) -> Iterate:
        """`point` as the iterate of a method whose λ is a number."""
        residual_norm = norm(self.b - point.Au)
        return Iterate(self.to_x(point.u), self.problem._first_lam, residual_norm, **signals)

    def start(self) -> Lifted:
        """x0; or if Ψx0 is zero, which gives no weights, the best multiple of Aᴴb."""
        given = jnp.any(self.transform(self.problem.x0) != 0)
        gradient = normalise(self.A.adjoint(self.b))[0]
        point = self.lift(jnp.where(given, self.from_x(self.problem.x0), gradient))
        direction, length = normalise(point.Au)
        best = divide(self.scalars(inner(direction, self.b)), length)
        return combination(jnp.where(given, like(1, best), best)[None], [point])
