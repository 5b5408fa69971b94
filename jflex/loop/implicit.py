"""Derivatives of the minimiser, from the condition that it satisfies.

With F = Aᴴ W (Ax − b) + λ g(x), where g is half the penalty's gradient, F = 0 gives
H dx = −(dF + g dλ). If a rule ties λ to a residual norm, dλ is what keeps that norm on target.
A Krylov method solves with H, so no step of the solve is stored.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.convolutions import with_fast_convolutions
from jflex.core.numerics import (
    divide,
    eps,
    held_constant,
    inner,
    join_parts,
    norm,
    reciprocal,
    signs,
    split_parts,
    times,
)
from jflex.core.solution import Solution
from jflex.core.tracing import hoist, with_slope_of
from jflex.loop.linear_solvers import conjugate_gradients, restarted_gmres
from jflex.methods.base import Iterate, Method
from jflex.methods.common import target_of
from jflex.methods.diagonal import FitDiagonal
from jflex.methods.objective import Objective
from jflex.posing.problem import Problem
from jflex.priors.base import Prior, WeightContext, evaluate, gives

_DAMPING = 3  # times the relative norm of the objective's gradient at x


class _System(NamedTuple):
    """How to solve with H."""

    diagonal: Array
    tolerance: Array
    symmetric: bool

    def solve(self, H: Callable[[Array], Array], rhs: Array) -> Array:
        solver = conjugate_gradients if self.symmetric else restarted_gmres
        tolerance = jnp.maximum(self.tolerance, eps(rhs) ** 0.7)
        return solver(with_fast_convolutions(H), rhs, self.diagonal[None], tolerance)


def obstacle_to_implicit(method: Method, prior: Prior) -> str:
    """Why the equation that this method solves under this prior is not known; or nothing."""
    if method.minimises is None:
        return f"method={type(method).__name__} does not converge to one"
    if method.minimises == "exact" and not prior.has_penalty():
        return f"prior={type(prior).__name__} has no penalty_at"
    if method.minimises == "smoothed" and not gives(prior, "weights"):
        return f"prior={type(prior).__name__} has no weights"
    return ""


def fixes_lam(problem: Problem) -> bool:
    """Whether an equation does: λ is given, or it holds the residual norm on a target."""
    return problem.lam is not None or problem.rule.has_target()


def require_minimiser(method: Method, problem: Problem, rule_name: str) -> None:
    """Raise unless the solve converges to the solution of a known equation."""
    if cause := obstacle_to_implicit(method, problem.prior):
        cure = "method=jflex.MMGKS()" if gives(problem.prior, "weights") else "'plain'"
    elif not fixes_lam(problem):
        cause = f"the λ of {rule_name} depends on the steps taken"
        cure = "a number, Discrepancy or Secant for lam"
    else:
        return
    raise ValueError(
        f"gradient='implicit' differentiates a minimiser, but {cause}. "
        f"Use gradient='unrolled', or {cure}."
    )


def as_minimiser(
    problem: Problem,
    solution: Solution,
    *,
    exact: bool,
    believed: Array | None = None,
    whole: Array | None = None,
) -> Iterate:
    """The solution, with the derivatives that it has if it is the problem's minimiser. With
    `exact`, that is of the unsmoothed penalty.

    `solved` says whether it is, and is the only one: because F is zero, or the method is `believed`
    to have come near enough. None takes that for granted. It serves only to choose a derivative. If
    b is only what an x0 has left of the data, its rounding is that of the `whole`.
    """
    objective, prior = Objective.of(problem), problem.prior
    reached, solution = solution.x, lax.stop_gradient(solution)
    u = lax.stop_gradient(objective.from_x(solution.x))
    curvature = evaluate(prior.curvature, objective.coefficients(u), solution.steps)
    diagonal = FitDiagonal.of(objective).under(objective, objective.noise_weights(objective.A(u)))
    diagonal = lax.stop_gradient(diagonal + solution.lam * objective.penalty_diagonal(curvature))

    def slope(s: Array) -> Array:
        if exact:
            return jax.grad(prior.penalty_at)(s).conj() / 2
        return prior.slope_at(WeightContext(s, solution.steps))

    unit = jnp.where(u.any(), jnp.abs(u).max(), 1)
    nudge = times(eps(u) * unit, signs(curvature.shape, u.dtype))
    quadratic = norm(slope(2 * nudge)) > 1.99 * norm(slope(nudge))

    def gradient(u: Array, lam: Array, damping: Array | None = None) -> tuple[Array, Array]:
        """F, and the residual norm. `damping` moves F's derivative towards the majorant's."""
        Au, s = objective.A(u), objective.coefficients(u)
        # The guards of a penalty against 0 / 0 would hide the curvature that a quadratic has there.
        g = slope(s + jnp.where(exact & quadratic & (s == 0), nudge, 0))
        if damping is not None:
            frozen = evaluate(prior.curvature, lax.stop_gradient(s), solution.steps)
            g = times(1 - damping, g) + times(damping * frozen, s)
        weights = objective.noise_weights(Au)
        r = Au - objective.b if weights is None else times(weights, Au - objective.b)
        F = objective.A.adjoint(r) + times(lam, objective.pull_back(g))
        return F, objective.residual_norm(Au, weights)

    # Under an unsmoothed penalty, zero coefficients stay zero when the problem changes a little, so
    # they have no derivative. The same goes for x = 0, unless the penalty is a quadratic there.
    free, held = jnp.broadcast_to(jnp.any(u != 0) | quadratic, u.shape), jnp.zeros_like(u)
    if exact:
        free &= (jnp.abs(u) > 100 * eps(u) * jnp.abs(u).max()) | quadratic | (solution.lam == 0)
    if problem.bounds is not None:  # entries at an active bound move only with that bound
        wanted = lax.stop_gradient(u - jnp.where(free, gradient(u, solution.lam)[0] / diagonal, 0))
        lower, upper = map(objective.from_x, problem.bounds)
        held = jnp.where(wanted <= lower, lower, jnp.where(wanted >= upper, upper, held))
        free &= (lower < wanted) & (wanted < upper)

    # If x has not reached a minimiser of a nonconvex penalty, the Hessian may be indefinite. So it
    # is damped, and the linear solve is made no more accurate than x is.
    left, fit = (gradient(u, lam)[0] for lam in (solution.lam, 0 * solution.lam))
    left, fit = lax.stop_gradient((norm(jnp.where(free, left, 0)), norm(fit)))
    shortfall, damping = jnp.zeros_like(solution.lam), None
    if prior.curves_down():
        shortfall = divide(left, fit)
        damping = jnp.minimum(_DAMPING * shortfall, 0.5)

    def condition(parts: Array, lam: Array) -> tuple[Array, Array]:
        """F where u is free, and a number that is zero when λ is right."""
        F, residual_norm = gradient(jnp.where(free, _join(parts, u), held), lam, damping)
        F = _parts(jnp.where(free, F, _join(parts, u) - held))
        if problem.lam is not None:
            return F, jnp.zeros_like(lam)
        return F, jnp.where(solution.lam > 0, residual_norm - target_of(problem), lam)

    symmetric = prior.has_penalty() and problem.noise is None
    hoisted = hoist(condition, _parts(u), solution.lam)
    system = _System(jnp.where(free, diagonal, 1), jnp.minimum(shortfall, 0.1), symmetric)
    solved = jnp.array(True)
    if believed is not None:
        solved = (solution.lam > 0) & (believed | (left <= eps(u) ** 0.5 * fit))
        # With little or no penalty, F is lost in rounding, and many an x may make it so.
        pull = objective.pull(objective.b if whole is None else whole)
        lost = ~solved & (left <= 32 * eps(u) * norm(pull))
        solved |= _is_unique(reached, hoisted, _parts(u), solution.lam, system, lost)

    parts, lam = _root(hoisted, _parts(u), solution.lam, problem.lam, system)
    u = _join(parts, u)
    Au = objective.A(u)
    x = objective.step_in_x(u) + (0 if objective.null is None else objective.null.origin)
    misfit = objective.residual_norm(Au, objective.noise_weights(Au))
    return Iterate(x, lam, misfit, solved=solved)


@eqx.filter_custom_jvp
def _is_unique(
    x: Array, condition: Callable, u: Array, lam: Array, system: _System, asked: Array
) -> Array:
    """Whether a solve with H gives back a random vector. It takes no step unless `asked`.

    That is slow to trace, and matters only if x or the condition is differentiated. So the rule for
    the derivative finds out, and until then the answer is no.
    """
    return asked & False


@_is_unique.def_jvp
def _is_unique_jvp(primals: tuple, tangents: tuple) -> tuple[Array, None]:
    _, condition, u, lam, system, asked = held_constant(primals)
    _, H = jax.linearize(lambda u: condition(u, lam)[0], u)
    probe = jnp.where(asked, signs(u.shape, u.dtype), 0)
    return norm(system.solve(H, H(probe)) - probe) < 0.01 * norm(probe), None


def _parts(u: Array) -> Array:
    """Real and imaginary parts on a new first axis: H is only linear over the reals."""
    return split_parts(u) if jnp.iscomplexobj(u) else u[None]


def _join(parts: Array, example: Array) -> Array:
    return join_parts(parts) if jnp.iscomplexobj(example) else parts[0]


@eqx.filter_custom_jvp
def _root(
    condition: Callable, u: Array, lam: Array, fixed_lam: Array | None, system: _System
) -> tuple[Array, Array]:
    return u, lam


@_root.def_jvp
def _root_jvp(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    condition, _, _, fixed_lam, system = primals
    u, lam = _root(*primals)
    _, (dF, d_gap) = eqx.filter_jvp(
        lambda c, given: c(u, lam if given is None else with_slope_of(given, lam)),
        (condition, fixed_lam),
        (tangents[0], tangents[3]),
    )
    _, slopes = jax.linearize(condition, u, lam)

    def hessian(v: Array) -> Array:  # the ridge keeps a minimiser that is not unique from NaN
        return slopes(v, jnp.zeros_like(lam))[0] + eps(u) * system.diagonal[None] * v

    def solve(rhs: Array) -> Array:
        return lax.custom_linear_solve(hessian, rhs, system.solve, system.solve, system.symmetric)

    du = -solve(jnp.zeros_like(u) if dF is None else dF)
    if fixed_lam is not None:
        return (u, lam), (du, jnp.zeros_like(lam) if tangents[3] is None else tangents[3])
    g, gap_per_lam = slopes(jnp.zeros_like(u), jnp.ones_like(lam))
    gap_per_u = jax.grad(lambda u: condition(u, lam)[1])(u)
    u_per_lam = -solve(g)
    drift = inner(gap_per_u, du) + (0 if d_gap is None else d_gap)
    d_lam = drift * -reciprocal(gap_per_lam + inner(gap_per_u, u_per_lam))
    return (u, lam), (du + d_lam * u_per_lam, d_lam)
