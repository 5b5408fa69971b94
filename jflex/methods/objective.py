"""The objective of the minimisers, written in the unknown u that suits the prior."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jflex.core import numerics
from jflex.core.numerics import divide, eps, inner, is_shorter, like, norm, normalise, signs, times
from jflex.methods.base import Iterate
from jflex.methods.common import first_lam, synthesis_of
from jflex.operators.base import Operator
from jflex.operators.blur.convolution import extend_from_frame
from jflex.posing.problem import Problem, has_inverse
from jflex.priors.base import evaluate
from jflex.priors.transforms.null_space import Projection, Span

# The `roughness` of a start that a trial left. It lets x adapt to the data that were held out. More
# would spread sparse coefficients out again, but edges must be free to move.
_NEAR, _EDGES_NEAR = 0.015, 0.2


class Carried(eqx.Module):
    """A vector u with A u and Ψ u, so that a combination of such needs no new product."""

    u: Array
    Au: Array
    transformed: Array | None  # None if u is its own coefficients

    @property
    def s(self) -> Array:
        return self.u if self.transformed is None else self.transformed

    def over(self, denominator: Array) -> Self:
        """This vector divided by a number, or zero if that is zero."""
        factor = numerics.reciprocal(denominator)
        return jax.tree.map(lambda part: times(factor, part), self)

    def plus(self, factor: Array, other: Self) -> Self:
        """self + factor · other."""
        return jax.tree.map(lambda a, b: a + times(factor, b), self, other)


def combination(y: Array, vectors: Sequence[Carried]) -> Carried:
    """Σ yᵢ vectorsᵢ."""

    def total(*parts: Array) -> Array:
        return numerics.sum_of(y[i] * part for i, part in enumerate(parts))

    return jax.tree.map(total, *vectors)


class NullSpace(eqx.Module):
    """The null space of a transform with no inverse. It is found once, and kept in the state."""

    project: Projection
    gain: Array  # ‖A v‖² for a typical unit vector v in it
    origin: Array  # the constant in it that fits b best, in a shape that broadcasts to x
    b: Array  # b − A origin


class Objective:
    """‖A u − b‖² + λ · penalty, as a function of u.

    If Ψ has an inverse, u is Ψx and `A` is A Ψ⁻¹, so that the penalty's Hessian is diagonal.

    Otherwise, or if x has bounds, u is x less the constant in the null space of Ψ that fits b best.
    A large offset in x then costs no precision, and u = 0 is the right answer for a huge λ.
    """

    def __init__(self, problem: Problem, null: NullSpace | None) -> None:
        self.problem, self.transform, self.null = problem, problem.transform, null
        self.A: Operator = problem.A @ synthesis_of(problem) if null is None else problem.A
        self.b = problem.b if null is None else null.b

    @classmethod
    def of(cls, problem: Problem) -> Self:
        """The objective, with its null space found anew."""
        if has_inverse(problem):
            if problem.bounds is None or problem.transform.is_identity():
                return cls(problem, None)
            nothing = Span(jnp.zeros((1, problem.x0.size), problem.x0.dtype))
            return cls(problem, NullSpace(nothing, like(0, problem.b), *problem.centred()))
        project = problem.transform.null_space(problem.x0)
        # x0 takes part only so that the probe is split over devices as x is.
        probe = 0 * problem.x0 + 1 + signs(problem.A.in_shape, problem.b.dtype)
        typical = normalise(project(probe))[0]
        origin, b = problem.centred()
        if getattr(project, "keeps_constants", False):  # then one entry of the origin will do
            origin = origin[(slice(1),) * origin.ndim]
        return cls(problem, NullSpace(project, norm(problem.A(typical)) ** 2, origin, b))

    def from_x(self, x: Array) -> Array:
        return self.transform(x) if self.null is None else x - self.null.origin

    def to_x(self, u: Array) -> Array:
        x = self.transform.inverse(u) if self.null is None else u + self.null.origin
        return x if self.problem.bounds is None else jnp.clip(x, *self.problem.bounds)

    def feasible(self, u: Array) -> Array:
        """The nearest u that obeys the bounds."""
        bounds = self.problem.bounds
        return u if bounds is None else jnp.clip(u, *map(self.from_x, bounds))

    def noise_weights(self, Au: Array) -> Array | None:
        """The noise model's weights on the residual b − Au, or None for white noise."""
        if self.problem.noise is None:
            return None
        return self.problem.noise_weights(Au + (self.problem.b - self.b))

    def residual_norm(self, Au: Array, noise_weights: Array | None) -> Array:
        r = self.b - Au
        return norm(r if noise_weights is None else times(numerics.square_root(noise_weights), r))

    def step_in_x(self, u: Array) -> Array:
        return self.transform.inverse(u) if self.null is None else u

    def coefficients(self, u: Array) -> Array:
        return u if self.null is None else self.transform(u)

    def pull_back(self, s: Array) -> Array:
        """The adjoint of `coefficients`."""
        return s if self.null is None else self.transform.adjoint_to(s, self.A.in_shape)

    def unseen(self, u: Array) -> Array:
        """The part of u in the null space of Ψ, which is not penalised."""
        return jnp.zeros_like(u) if self.null is None else self.null.project(u)

    def carry(self, u: Array, unseen: Array | None = None) -> Carried:
        """u + unseen, with its products. `unseen` lies in the null space of Ψ, so Ψ is applied to u
        alone, which avoids a rounding error."""
        whole = u if unseen is None else u + unseen
        return Carried(whole, self.A(whole), None if self.null is None else self.transform(u))

    def scalars(self, products: Array) -> Array:
        """Inner products, in the field that A is linear over."""
        return like(products.real, products) if self.problem.over_reals else products

    def start(self) -> Carried:
        """x0; or if Ψx0 is zero, which gives no weights, the best multiple of Aᴴb."""
        given = jnp.any(self.transform(self.problem.x0) != 0) & self.problem.warm_start
        gradient = normalise(self._backprojection())[0]
        point = self.carry(jnp.where(given, self.from_x(self.problem.x0), gradient))
        direction, length = normalise(point.Au)
        best = divide(self.scalars(inner(direction, self.b)), length)
        point = combination(jnp.where(given, like(1, best), best)[None], [point])
        return point if self.problem.bounds is None else self.carry(self.feasible(point.u))

    def _backprojection(self) -> Array:
        """Aᴴb. Under an unknown boundary that fades to zero towards the edges of x. So there it is
        divided by AᴴA1, and the frame's edge is continued outwards."""
        A, x = self.problem.A, self.problem.x0
        if jax.eval_shape(lambda x: A.region_of_interest(x), x).shape == x.shape:
            back, in_x = self.A.adjoint(self.b), self.null is None and self.transform.is_identity()
            if not in_x or (squares := A.gram_diagonal(jnp.ones_like(self.b.real))) is None:
                return back
            # A column in far larger units is damped, or Aᴴb would be all its own. The steps that
            # took that back would cancel, and lose the precision of the stored A u.
            usual = numerics.typical(jnp.where(squares > 0, squares, squares.mean()))
            damping = jnp.where(squares > 100 * usual, divide(usual, squares), 1)
            return times(jnp.broadcast_to(like(damping, back.real), back.shape), back)
        coverage = jnp.abs(A.adjoint(A(jnp.ones_like(x))))
        even = divide(A.adjoint(self.b), coverage + 0.01 * coverage.mean())
        whole = extend_from_frame(A.region_of_interest(even), x.shape)
        return whole if self.null is not None else self.transform(whole)

    def rounding(self, point: Carried) -> Array:
        """The changes in u and in Ψx that rounding `point` would cause."""
        error = eps(point.u) * point.u * signs(point.u.shape, point.u.dtype)
        return jnp.stack([norm(error), norm(self.coefficients(error))])

    def curvature(self, s: Array, k: Array, rounding: Array, eased: bool = False) -> Array:
        """The prior's curvature. Once Ψx is lost in rounding it stops growing, so that it stays
        finite while the part of x that Ψ cannot see goes on converging. If `eased`, the prior may
        begin with an easier penalty."""
        prior, stage = self.problem.prior, self.problem.stage
        rough = jnp.where(stage.resumed, _NEAR if has_inverse(self.problem) else _EDGES_NEAR, 1)
        return evaluate(prior.curvature, s, k, eased and stage.cold, rounding[1], rough)

    def pull(self, residual: Array, weights: Array | None = None) -> Array:
        """Minus half the gradient of the fit: Aᴴ (weights · residual)."""
        return self.A.adjoint(residual if weights is None else times(weights, residual))

    def resistance(self, point: Carried, curvature: Array) -> Array:
        """Half the gradient of the penalty Σ curvatureᵢ |sᵢ|². At the minimiser it is `pull`."""
        return self.pull_back(times(curvature, point.s))

    def penalty_diagonal(self, curvature: Array) -> Array:
        """The diagonal of half the Hessian of Σ curvatureᵢ |sᵢ|², in u."""
        if self.null is None:
            return curvature
        return self.transform.gram_diagonal(curvature, self.A.in_shape)

    def report(self, point: Carried, **signals: ArrayLike) -> Iterate:
        """`point` as the iterate of a method whose λ is a number."""
        residual_norm = self.residual_norm(point.Au, self.noise_weights(point.Au))
        return Iterate(self.to_x(point.u), first_lam(self.problem), residual_norm, **signals)

    def report_smoothed(
        self,
        point: Carried,
        lam: Array,
        rounding: Array,
        gap: Array,
        noise_weights: Array | None = None,
    ) -> Iterate:
        """`point` as the iterate of a method that can only approach Ψx = 0.

        What is left of Ψx after rounding is dropped, since a huge λ would weigh it. If Ψ has an
        inverse, x is then zero and the solve is over.
        """
        unseen = self.unseen(point.u)
        if self.null is None:
            solved = is_shorter(point.u, rounding[0]) & (self.problem.bounds is None)
            x = self.to_x(jnp.where(solved, unseen, point.u))
        else:  # rounding errors build up in u, but not in the Ψu that is stored with it
            left = jnp.where(is_shorter(point.s, rounding[1]), 1000, 8) * rounding[0]
            x = self.to_x(jnp.where(is_shorter(point.u - unseen, left), unseen, point.u))
            solved = jnp.array(False)
        return Iterate(x, lam, self.residual_norm(point.Au, noise_weights), solved=solved, gap=gap)
