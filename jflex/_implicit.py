"""Derivatives of the minimiser, from the condition that it satisfies.

With F = Aᴴ(Ax − b) + λ g(x), where g is half the penalty's gradient, F = 0 gives
H dx = −(dF + g dλ). If a rule ties λ to a residual norm, dλ is what keeps that norm on target.
Conjugate gradients solve with H, so no step of the solve is stored.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex._closures import hoist
from jflex._numerics import divide, eps, held_constant, inner, norm, times
from jflex._solution import Solution
from jflex.methods.base import Method, Minimiser, Problem
from jflex.methods.lifted import Space
from jflex.priors.base import evaluate
from jflex.priors.lp import PowerPrior
from jflex.rules.discrepancy import NoiseRule

_MOST_STEPS = 5000  # of conjugate gradients


def require_minimiser(method: Method, problem: Problem) -> None:
    """Raise unless the solve converges to the solution of a known equation."""
    if not isinstance(method, Minimiser):
        cause = f"method={type(method).__name__} does not converge to one"
        cure = "method=jflex.MMGKS()"
    elif not isinstance(problem.prior, PowerPrior):
        cause = f"prior={type(problem.prior).__name__} has no objective"
        cure = "Lp, GroupLp or TV"
    elif problem.lam is None and not isinstance(problem.rule, NoiseRule):
        cause = f"the λ of {type(problem.rule).__name__} depends on the steps taken"
        cure = "a number, Discrepancy or Secant for lam"
    else:
        return
    raise ValueError(
        f"gradient='implicit' differentiates a minimiser, but {cause}. "
        f"Use gradient='unrolled', or {cure}."
    )


def without_derivatives(run: Callable[[], Solution]) -> Solution:
    """`run()`, with everything it closes over held constant, so that it saves no tape."""
    return held_constant(hoist(run))()


def attach_derivatives(method: Method, problem: Problem, solution: Solution) -> Solution:
    """Make x, λ and the residual norm of a constant `solution` depend on `problem`."""
    assert isinstance(method, Minimiser) and isinstance(problem.prior, PowerPrior)
    space, prior = Space(problem), problem.prior
    u = lax.stop_gradient(space.from_x(solution.x))

    # An unsmoothed penalty holds its zeros where they are. So does x = 0 under any.
    free = jnp.broadcast_to(jnp.any(u != 0), u.shape)
    if not method._smoothed:
        size = prior._spread(prior._magnitudes(u))
        free &= (size > 100 * eps(u) * size.max()) | (solution.lam == 0)

    def condition(parts: Array, lam: Array) -> tuple[Array, Array]:
        """F, and a number that is zero when λ is right."""
        moved = jnp.where(free, _join(parts, u), 0)
        r, s = space.A(moved) - space.b, space.coefficients(moved)
        if method._smoothed:
            g = times(evaluate(prior.curvature, s, solution.steps), s)
        else:
            g = jax.grad(prior._penalty)(s).conj() / 2
        F = jnp.where(free, space.A.adjoint(r) + times(lam, space.pull_back(g)), _join(parts, u))
        if problem.lam is not None:
            return _parts(F), lam - problem.lam
        return _parts(F), jnp.where(solution.lam > 0, norm(r) - problem._target(), lam)

    curvature = evaluate(prior.curvature, space.coefficients(u), solution.steps)
    diagonal = space.fit_diagonal() + solution.lam * space.penalty_diagonal(curvature)
    diagonal = lax.stop_gradient(jnp.where(free, diagonal, 1))

    hoisted = hoist(condition, _parts(u), solution.lam)
    parts, lam = _root(hoisted, _parts(u), solution.lam, diagonal)
    x = space.to_x(_join(parts, u))
    return dataclasses.replace(
        solution,
        x=_with_slope_of(x, solution.x),
        lam=lam,
        residual_norm=_with_slope_of(norm(problem.A(x) - problem.b), solution.residual_norm),
    )


def _parts(u: Array) -> Array:
    """Real and imaginary parts on a new first axis: H is only linear over the reals."""
    return jnp.stack([u.real, u.imag]) if jnp.iscomplexobj(u) else u[None]


def _join(parts: Array, example: Array) -> Array:
    return lax.complex(parts[0], parts[1]) if jnp.iscomplexobj(example) else parts[0]


@jax.custom_jvp
def _with_slope_of(source: Array, value: Array) -> Array:
    return value


_with_slope_of.defjvps(lambda d, out, source, value: d, None)


@eqx.filter_custom_jvp
def _root(condition: Callable, u: Array, lam: Array, diagonal: Array) -> tuple[Array, Array]:
    return u, lam


@_root.def_jvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    condition, _, _, diagonal = primals
    u, lam = _root(*primals)
    _, (dF, d_gap) = eqx.filter_jvp(lambda c: c(u, lam), (condition,), (tangents[0],))
    _, slopes = jax.linearize(condition, u, lam)

    def cg(H: Callable[[Array], Array], rhs: Array) -> Array:
        options = {"tol": eps(u) ** 0.7, "maxiter": _MOST_STEPS, "M": lambda v: v / diagonal[None]}
        return jax.scipy.sparse.linalg.cg(H, rhs, **options)[0]

    def hessian(v: Array) -> Array:  # the ridge keeps a minimiser that is not unique from NaN
        return slopes(v, jnp.zeros_like(lam))[0] + eps(u) * diagonal[None] * v

    def solve(rhs: Array) -> Array:  # JAX's `cg` cannot be transposed by itself
        return lax.custom_linear_solve(hessian, rhs, cg, symmetric=True)

    g, gap_per_lam = slopes(jnp.zeros_like(u), jnp.ones_like(lam))
    gap_per_u = jax.grad(lambda u: condition(u, lam)[1])(u)
    du = -solve(jnp.zeros_like(u) if dF is None else dF)
    u_per_lam = -solve(g)
    drift = inner(gap_per_u, du) + (0 if d_gap is None else d_gap)
    d_lam = drift * divide(-jnp.ones_like(lam), gap_per_lam + inner(gap_per_u, u_per_lam))
    return (u, lam), (du + d_lam * u_per_lam, d_lam)
