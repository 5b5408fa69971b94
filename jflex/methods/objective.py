"""The objective as the minimisers see it: in the unknown u that suits the prior."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jflex._numerics import abs2, divide, eps, inner, like, norm, normalise, signs, times
from jflex._problem import Problem
from jflex.methods.base import Iterate
from jflex.methods.carried import Carried, combination
from jflex.methods.common import first_lam, synthesis_of
from jflex.operators.base import Operator
from jflex.priors.base import evaluate
from jflex.priors.transforms.null_space import Projection


class NullSpace(eqx.Module):
    """What a transform with no inverse cannot see. It is found once, and kept in the state."""

    project: Projection
    gain: Array  # ‖A v‖² for a typical unit vector v in it
    origin: Array  # the constant in it that fits b best
    b: Array  # b − A origin


class Objective:
    """‖A u − b‖² + λ · penalty, as a function of u.

    If Ψ has an inverse, u is Ψx and `A` is A Ψ⁻¹, so that the penalty's Hessian is diagonal.
    Otherwise u is x less the best constant that Ψ cannot see. Then an offset in x costs no
    digits, and shrinking u to nothing leaves what a huge λ should.
    """

    def __init__(self, problem: Problem, null: NullSpace | None) -> None:
        self.problem, self.transform, self.null = problem, problem.transform, null
        self.A: Operator = problem.A @ synthesis_of(problem) if null is None else problem.A
        self.b = problem.b if null is None else null.b

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The objective, with its null space found anew."""
        if problem.transform.is_invertible(problem.A.in_shape):
            return cls(problem, None)
        project = problem.transform.null_space(problem.x0)
        typical = normalise(project(1 + signs(problem.A.in_shape, problem.b.dtype)))[0]
        return cls(problem, NullSpace(project, norm(problem.A(typical)) ** 2, *problem.centred()))

    def from_x(self, x: Array) -> Array:
        return self.transform(x) if self.null is None else x - self.null.origin

    def to_x(self, u: Array) -> Array:
        return self.transform.inverse(u) if self.null is None else u + self.null.origin

    def step_in_x(self, u: Array) -> Array:
        return self.transform.inverse(u) if self.null is None else u

    def coefficients(self, u: Array) -> Array:
        return u if self.null is None else self.transform(u)

    def pull_back(self, s: Array) -> Array:
        """The adjoint of `coefficients`."""
        return s if self.null is None else self.transform.adjoint_to(s, self.A.in_shape)

    def unseen(self, u: Array) -> Array:
        """The part of u that the penalty does not see."""
        return jnp.zeros_like(u) if self.null is None else self.null.project(u)

    def carry(self, u: Array, unseen: Array | None = None) -> Carried:
        """u + unseen, with its products. Ψ is spared the second, which it would only round."""
        whole = u if unseen is None else u + unseen
        return Carried(whole, self.A(whole), None if self.null is None else self.transform(u))

    def scalars(self, products: Array) -> Array:
        """Inner products, in the field that A is linear over."""
        return like(products.real, products) if self.problem.over_reals else products

    def start(self) -> Carried:
        """x0; or if Ψx0 is zero, which gives no weights, the best multiple of Aᴴb."""
        given = jnp.any(self.transform(self.problem.x0) != 0)
        gradient = normalise(self.A.adjoint(self.b))[0]
        point = self.carry(jnp.where(given, self.from_x(self.problem.x0), gradient))
        direction, length = normalise(point.Au)
        best = divide(self.scalars(inner(direction, self.b)), length)
        return combination(jnp.where(given, like(1, best), best)[None], [point])

    def rounding(self, point: Carried) -> Array:
        """The changes in u and in Ψx that rounding `point` would cause."""
        error = eps(point.u) * point.u * signs(point.u.shape, point.u.dtype)
        return jnp.stack([norm(error), norm(self.coefficients(error))])

    def curvature(self, s: Array, k: Array, rounding: Array) -> Array:
        """The prior's curvature. Once Ψx is lost in rounding it stops growing, so that it stays
        finite while the part of x that Ψ cannot see goes on converging."""
        size = norm(s)
        growth = jnp.where(size < rounding[1], divide(rounding[1], size), 1)
        return evaluate(self.problem.prior.curvature, times(growth, s), k)

    def forces(self, point: Carried, residual: Array, curvature: Array) -> tuple[Array, Array]:
        """The data's pull on u, and the resistance of the penalty Σ curvatureᵢ |sᵢ|². Their
        difference is the residual of the normal equations."""
        return self.A.adjoint(residual), self.pull_back(times(curvature, point.s))

    def gap(self, point: Carried, pull: Array, resistance: Array) -> Array:
        """`Iterate.gap`, from the bound ‖gradient‖ ‖u‖ that holds if u is of the right size.

        A gradient lost in rounding counts as none. But if the penalty's share of it is lost too,
        nothing shows that the penalty has had its way, and all of it may be excess.
        """
        parts = point.u - self.unseen(point.u), self.b, point.Au, pull, resistance
        u, b, Au, pull, resistance = jax.lax.stop_gradient(parts)
        unit, rounding = norm(b), 16 * eps(u)
        u = divide(u, unit)
        imbalance, share = (
            divide(norm(v), unit) * norm(u) for v in (pull - resistance, resistance)
        )
        excess = jnp.maximum(imbalance - rounding, 0) + jnp.where(share < 2 * rounding, share, 0)
        objective = divide(norm(b - Au), unit) ** 2 + divide(jnp.abs(inner(resistance, u)), unit)
        return jnp.minimum(excess / (objective + rounding**2), 1)

    def penalty_diagonal(self, curvature: Array) -> Array:
        """The diagonal of half the Hessian of Σ curvatureᵢ |sᵢ|², in u."""
        if self.null is None:
            return curvature
        return self.transform.gram_diagonal(curvature, self.A.in_shape)

    def fit_diagonal(self) -> Array:
        """A stand-in for the diagonal of AᴴA: the operator's own, or a mean from one probe.

        It is doubled, because an ill-posed A has most of its curvature off the diagonal, along
        the smooth directions that the solution is made of.
        """
        in_x = self.null is not None or self.transform.is_identity()
        own = self.problem.A.gram_diagonal(jnp.ones_like(self.b.real)) if in_x else None
        if own is None:
            samples = abs2(self.A.adjoint(signs(self.A.out_shape, self.b.dtype)))
            own = samples.mean() if in_x else self.transform.average_alike(samples)
        return jnp.where(own == 0, 1, 2 * like(own, self.b.real))

    def report(self, point: Carried, **signals: ArrayLike) -> Iterate:
        """`point` as the iterate of a method whose λ is a number."""
        residual_norm = norm(self.b - point.Au)
        return Iterate(self.to_x(point.u), first_lam(self.problem), residual_norm, **signals)

    def report_smoothed(self, point: Carried, lam: Array, rounding: Array, gap: Array) -> Iterate:
        """`point` as the iterate of a method that can only approach Ψx = 0.

        What is left of Ψx after rounding is dropped, since a huge λ would weigh it. If Ψ has an
        inverse, x is then zero and the solve is over.
        """
        unseen = self.unseen(point.u)
        vanished = norm(point.u - unseen) < (1 if self.null is None else 8) * rounding[0]
        x = self.to_x(point.u if self.null is None else jnp.where(vanished, unseen, point.u))
        solved = vanished if self.null is None else False
        return Iterate(x, lam, norm(self.b - point.Au), solved=solved, gap=gap)
