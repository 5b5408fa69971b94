"""Majorise-minimise on a small recycled subspace."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex._inputs import as_count
from jflex._numerics import divide, eps, inner, like, matmul, norm, normalise, times
from jflex.krylov.projected import Affine, Projected
from jflex.krylov.recycled import gram, pencil, root
from jflex.methods.base import Iterate, Minimiser, Problem
from jflex.methods.lifted import Lifted, Space, combination
from jflex.priors.base import evaluate
from jflex.rules.optimal import Optimal
from jflex.rules.stopping import SmallChange, StoppingRule

_MOST_DRIFT = 300  # rounding units


class _State(eqx.Module):
    point: Lifted
    recent: tuple[Lifted, ...]  # the last steps taken, normalised
    drift: Array  # the covariance of the errors in their products, in rounding units
    lam: Array
    rule: PyTree
    fit_diagonal: Array
    negligible: Array  # a ‖Ψx‖ below this counts as zero


class MMGKS(Minimiser):
    """Majorise-minimise in a generalised Krylov subspace of fixed size.

    Each step replaces the penalty by a quadratic that lies above it, and minimises over the
    iterate, the last few steps and the preconditioned gradient. It converges to the minimiser
    of ‖Ax − b‖² + λ · penalty, smoothed as the prior says. It takes any prior and any rule for
    λ, and its memory does not grow with the steps.

    Args:
        memory: How many past steps the subspace keeps. With fewer, a step costs less and a
            hard problem needs more of them.
    """

    memory: int = eqx.field(static=True)

    def __init__(self, *, memory: int = 5) -> None:
        self.memory = as_count("memory", memory)

    def default_stop(self, problem: Problem) -> StoppingRule:
        return (
            SmallChange(3e-4, patience=5) if problem.lam is None else super().default_stop(problem)
        )

    def init(self, problem: Problem, capacity: int) -> tuple[_State, Iterate]:
        space, data_norm = Space(problem), norm(problem.b)
        point = space.start()
        state = _State(
            point=point,
            recent=(jax.tree.map(jnp.zeros_like, point),) * self.memory,
            drift=jnp.zeros((self.memory, self.memory), point.u.dtype),
            lam=problem._first_lam,
            rule=problem._rule_state(),
            fit_diagonal=space.fit_diagonal(),
            negligible=eps(data_norm) * norm(point.s),
        )
        zero_solves = jnp.all(point.u == 0) | (data_norm <= problem._target())
        x = jnp.where(zero_solves, 0, space.to_x(point.u))
        residual_norm = jnp.where(zero_solves, data_norm, norm(problem.b - point.Au))
        return state, Iterate(x, state.lam, residual_norm, solved=zero_solves)

    def step(self, problem: Problem, state: _State, k: Array) -> tuple[_State, Iterate]:
        space, point, b = Space(problem), state.point, problem.b

        curvature = evaluate(problem.prior.curvature, point.s, k)
        diagonal = state.fit_diagonal + state.lam * space.penalty_diagonal(curvature)
        gradient, _ = normalise(divide(space.descent(point, b, state.lam, curvature), diagonal))

        size, (r, misfit) = norm(point.u), normalise(b - point.Au)
        S = [point.over(size), space.lift(gradient), *state.recent]
        fit, penalty = gram([*(v.Au for v in S), r]), gram([v.s for v in S], curvature)
        small, back = pencil(fit, penalty, misfit, size)

        error = _error(space, S, point, back) if isinstance(problem.rule, Optimal) else None
        projected = Projected(k + 1, norm(b), like(len(S) + 1, size), small, None, error)
        lam, rule = problem._choose(projected, state.rule)

        y = matmul(back, small.solution(lam))
        y = jnp.where(norm(y) < 4 * eps(size) * size, 0, y)  # a step of rounding noise is no step
        step = combination(y, S)
        point, length = jax.tree.map(jnp.add, point, step), norm(step.u)
        drift, trusted = _follow_drift(state.drift, jax.lax.stop_gradient(divide(y, length)))
        recent = (step.over(jnp.where(trusted, length, 0)), *state.recent[:-1])
        state = _State(point, recent, drift, lam, rule, state.fit_diagonal, state.negligible)
        vanished = norm(point.s) < state.negligible
        return state, Iterate(space.to_x(point.u), lam, norm(b - point.Au), solved=vanished)


def _follow_drift(drift: Array, y: Array) -> tuple[Array, Array]:
    """The errors of the kept steps once S y joins them, and whether it is fit to keep.

    The products of a step are combined from earlier ones and never recomputed. When S y cancels,
    their errors grow, and left alone they would in time steer the iterate away.
    """
    inherited = y[2:]
    shared = matmul(drift, inherited)
    variance = inner(inherited, shared) + inner(y, y)
    trusted = variance.real < _MOST_DRIFT**2
    column = jnp.where(trusted, jnp.append(variance, shared[:-1]), 0)
    older = jnp.pad(drift[:-1, :-1], (1, 0))
    return older.at[:, 0].set(column).at[0].set(column.conj()), trusted


def _error(space: Space, S: list[Lifted], point: Lifted, back: Array) -> Affine:
    """x − x_true in the coordinates of the projected problem."""
    assert isinstance(space.problem.rule, Optimal)
    gap, length = normalise(like(space.problem.rule.x_true, point.u) - space.to_x(point.u))
    R = root(gram([*(space.to_x(v.u) for v in S), gap]))
    return matmul(R[:, :-1], back), times(length, R[:, -1])
