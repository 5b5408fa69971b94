"""The method that `method=None` picks for a small dense problem under an ℓ1 or ℓ2 penalty."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.numerics import divide, join_parts, like, matmul, norm, split_parts, square_root
from jflex.methods.base import Iterate, Method, Minimiser
from jflex.methods.common import first_lam
from jflex.methods.direct.active_set import Boxed, Face, factorised_face, minimise
from jflex.operators.base import Operator
from jflex.posing.problem import Problem
from jflex.rules.stopping import Never, StoppingRule

# At this many unknowns a pivot takes a few milliseconds, and its time grows as their cube.
_MOST_UNKNOWNS, _MOST_ENTRIES = 256, 2**24


def is_small_and_dense(A: Operator) -> bool:
    """Whether A is made from a dense matrix, and can afford to be factorised many times."""
    n, m = math.prod(A.in_shape), math.prod(A.out_shape)
    return n <= _MOST_UNKNOWNS and n * m <= _MOST_ENTRIES and A.structure().dense


def is_direct(method: Method) -> bool:
    """Whether this is that method, whose one step has the minimiser's derivative."""
    return isinstance(method, Direct)


class _Terms(NamedTuple):
    """‖fit u − data‖² + Σ ridgeᵢ (rough u)ᵢ² + 2 Σ kinkᵢ |uᵢ| within bounds, in real numbers."""

    fit: Array
    data: Array
    rough: Array
    ridge: Array
    kink: Array
    lower: Array
    upper: Array


class Direct(Minimiser):
    """One step finds the minimiser for its λ, unsmoothed, whatever the units of A's columns.

    The penalty is Σ scaleᵢ |sᵢ|^power. For a power of 1, x must be real and Ψ the identity.
    """

    power: int = eqx.field(static=True)

    minimises = "exact"
    takes_bounds = True

    def default_stop(self, problem: Problem) -> StoppingRule:
        return Never()

    def init(self, problem: Problem, capacity: int) -> tuple[Array, Iterate]:
        x = problem.x0
        return x, Iterate(x, first_lam(problem), norm(problem.b - problem.A(x)))

    def step(self, problem: Problem, state: Array, k: Array) -> tuple[Array, Iterate]:
        terms = self._terms(problem)
        u, solved = _minimiser(terms, lax.stop_gradient(_real(state)), problem.differentiable)
        x, residual_norm = _as(state, u), norm(terms.data - matmul(terms.fit, u))
        return x, Iterate(x, first_lam(problem), residual_norm, solved=solved, gap=~solved)

    def _terms(self, problem: Problem) -> _Terms:
        x, u = problem.x0, _real(problem.x0)

        def matrix_of(fn: Callable[[Array], Array]) -> Array:
            identity = jnp.eye(len(u), dtype=u.dtype)
            return jax.vmap(lambda u: _real(like(fn(_as(x, u)), x)), out_axes=1)(identity)

        # The penalty's slope at s = 1 is power · scale.
        slope = jax.grad(problem.prior.penalty_at)(jnp.ones_like(problem.transform(x).real))
        weights = first_lam(problem) / 2 * jnp.tile(slope.ravel(), u.size // x.size)
        rough, ridge, kink = u[None][:0], u[:0], weights
        if self.power == 2:
            rough, ridge, kink = matrix_of(problem.transform), weights, jnp.zeros_like(u)
        bounds = problem.bounds or (jnp.full_like(u, -jnp.inf), jnp.full_like(u, jnp.inf))
        data = _real(problem.b)
        return _Terms(matrix_of(problem.A), data, rough, ridge, kink, *map(jnp.ravel, bounds))


def _real(x: Array) -> Array:
    return (split_parts(x) if jnp.iscomplexobj(x) else x).ravel()


def _as(x: Array, u: Array) -> Array:
    """The inverse of `_real`, for arrays like x."""
    return join_parts(u.reshape(2, *x.shape)) if jnp.iscomplexobj(x) else u.reshape(x.shape)


def _minimiser(terms: _Terms, start: Array, differentiable: bool) -> tuple[Array, Array]:
    """The minimiser, and whether it was reached. It is found in units that give the data and each
    column a norm of 1."""
    fit, data, rough, ridge, kink, lower, upper = lax.stop_gradient(terms)
    tall = jnp.concatenate([fit, square_root(ridge)[:, None] * rough])
    residual = jnp.pad(data, (0, len(ridge))) - matmul(tall, start)
    lengths, size = (jnp.where(n == 0, 1, n) for n in (jax.vmap(norm, 1)(tall), norm(data)))
    tall, unit = tall / lengths[None], size / lengths
    R = jnp.linalg.qr(jnp.concatenate([tall, residual[:, None] / size], axis=1), mode="r")
    R = R[: len(start)]

    boxed = Boxed(R[:, :-1], kink / size / lengths, lower / unit, upper / unit)
    face = minimise(boxed, start / unit, R[:, -1])
    u = jnp.where(face.w <= boxed.lower, terms.lower, face.w * unit)
    u = jnp.where(face.w >= boxed.upper, terms.upper, u)
    if differentiable:
        # The objective is quadratic on the face, so a Newton step there is exact for any nearby
        # problem. Its value is only rounding, and its derivatives of any order are those of u.
        step = _newton_step(terms, u, face, boxed.B, lengths)
        u += step - lax.stop_gradient(step)
    return u + lax.stop_gradient(jnp.clip(u, lower, upper) - u), face.solved


def _newton_step(terms: _Terms, u: Array, face: Face, B: Array, lengths: Array) -> Array:
    columns = terms.fit, terms.rough
    fit, rough = (jnp.where(face.free[None], M / lengths[None], 0) for M in columns)
    inverse, _ = factorised_face(B, face.free, face.residual)

    def hessian(w: Array) -> Array:
        curved = matmul(matmul(fit, w), fit) + matmul(terms.ridge * matmul(rough, w), rough)
        return jnp.where(face.free, curved, w)

    descent = matmul(terms.data - matmul(terms.fit, u), fit)
    descent -= matmul(terms.ridge * matmul(terms.rough, u), rough)
    descent -= jnp.where(face.free, divide(terms.kink * face.side, lengths), 0)
    w = lax.custom_linear_solve(
        hessian, descent, lambda _, v: matmul(inverse, matmul(v, inverse)), symmetric=True
    )
    return w / lengths
