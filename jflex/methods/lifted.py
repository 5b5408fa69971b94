"""Vectors that carry their own products, for the methods that converge to a minimiser."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jflex._numerics import abs2, divide, inner, like, norm, normalise, signs, times
from jflex.methods.base import Iterate, Problem
from jflex.operators.base import Operator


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
    """The unknown u that a method works on.

    If Ψ has an inverse, u is Ψx and `A` is A Ψ⁻¹, so that the penalty's Hessian is diagonal.
    Otherwise u is x.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.transform = problem, problem.transform
        self.diagonal = self.transform._invertible(problem.A.in_shape)
        self.A: Operator = problem.A @ problem._synthesis if self.diagonal else problem.A

    def from_x(self, x: Array) -> Array:
        return self.transform(x) if self.diagonal else x

    def to_x(self, u: Array) -> Array:
        return self.transform.inverse(u) if self.diagonal else u

    def coefficients(self, u: Array) -> Array:
        return u if self.diagonal else self.transform(u)

    def lift(self, u: Array) -> Lifted:
        return Lifted(u, self.A(u), None if self.diagonal else self.transform(u))

    def pull_back(self, s: Array) -> Array:
        """The adjoint of `coefficients`."""
        return s if self.diagonal else self.transform._adjoint(s, self.A.in_shape)

    def descent(self, point: Lifted, b: Array, lam: Array, curvature: Array) -> Array:
        """Minus half the gradient of ‖Au − b‖² + λ Σ curvatureᵢ |sᵢ|²."""
        return self.A.adjoint(b - point.Au) - self.pull_back(times(lam * curvature, point.s))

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

    def report(self, point: Lifted, solved: ArrayLike = False) -> Iterate:
        """`point` as the iterate of a method whose λ is a number."""
        residual_norm = norm(self.problem.b - point.Au)
        return Iterate(self.to_x(point.u), self.problem._first_lam, residual_norm, solved=solved)

    def start(self) -> Lifted:
        """x0; or if that is zero, which gives no weights, the best multiple of Aᴴb."""
        problem = self.problem
        given = jnp.any(problem.x0 != 0)
        gradient = normalise(self.A.adjoint(problem.b))[0]
        point = self.lift(jnp.where(given, self.from_x(problem.x0), gradient))
        direction, length = normalise(point.Au)
        best = divide(inner(direction, problem.b), length)
        return combination(jnp.where(given, like(1, best), best)[None], [point])
