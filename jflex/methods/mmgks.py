"""Majorise-minimise on a small recycled subspace."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex._inputs import as_count
from jflex._numerics import dots, inner, like, matmul, norm, normalise, signs, times
from jflex.krylov.projected import Affine, Probe, Projected
from jflex.krylov.recycled import gram, root
from jflex.methods.base import Iterate, Minimiser, Problem
from jflex.methods.lifted import Lifted, Space
from jflex.methods.subspace import Expansion, Subspace
from jflex.operators.base import Operator
from jflex.priors.transforms import AbstractTransform
from jflex.rules.base import Rule
from jflex.rules.gcv import GCV, WGCV
from jflex.rules.optimal import Optimal
from jflex.rules.stopping import SmallChange, StoppingRule


class _State(eqx.Module):
    subspace: Subspace
    twin: Subspace | None  # for GCV: the same problem, with random signs for data
    lam: Array
    rule: PyTree
    fit_diagonal: Array
    unseen_gain: Array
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

    def _automatic_rule(self, A: Operator, b: Array, transform: AbstractTransform) -> Rule:
        # With fewer data than sparse unknowns, a lasso finds the noise better than GCV does.
        if b.size < math.prod(A.in_shape) and transform._invertible(A.in_shape):
            return super()._automatic_rule(A, b, transform)
        return GCV()

    def init(self, problem: Problem, capacity: int) -> tuple[_State, Iterate]:
        space = Space(problem)
        data_norm = norm(space.b)
        point, needs_trace = space.start(), isinstance(problem.rule, GCV | WGCV)
        state = _State(
            subspace=Subspace.at(point, self.memory),
            twin=Subspace.at(point.over(0 * data_norm), self.memory) if needs_trace else None,
            lam=problem._first_lam,
            rule=problem._rule_state(),
            fit_diagonal=space.fit_diagonal(),
            unseen_gain=space.unseen_gain(),
            negligible=space.negligible(point),
        )
        zero_solves = jnp.all(point.u == 0) | (data_norm <= problem._target())
        x = space.to_x(jnp.where(zero_solves, 0, point.u))
        residual_norm = jnp.where(zero_solves, data_norm, norm(space.b - point.Au))
        return state, Iterate(x, state.lam, residual_norm, solved=zero_solves)

    def step(self, problem: Problem, state: _State, k: Array) -> tuple[_State, Iterate]:
        space, point, b = Space(problem), state.subspace.point, problem._centred
        curvature = space.curvature(point.s, k, state.negligible)
        diagonal = state.fit_diagonal + state.lam * space.penalty_diagonal(curvature)
        expansion = state.subspace.expand(
            space, b, state.lam, curvature, diagonal, state.unseen_gain
        )

        twin, probe = state.twin, None
        if twin is not None:
            noise = signs(b.shape, b.dtype)
            twin_expansion = twin.expand(
                space, noise, state.lam, curvature, diagonal, state.unseen_gain
            )
            probe = _probe(space, twin_expansion, twin.point, noise)
        projected = Projected(
            step=k + 1,
            data_norm=norm(problem.b),
            data_size=like(b.size, state.lam),
            _problem=expansion.small,
            _error=_error(space, expansion, point) if isinstance(problem.rule, Optimal) else None,
            _probe=probe,
            _least_target=_least_target(problem, k),
        )
        lam, rule = problem._choose(projected, state.rule)

        subspace = state.subspace.move(expansion, lam)
        twin = None if twin is None else twin.move(twin_expansion, lam)
        point = subspace.point
        vanished = space.vanished(point, state.negligible)
        state = _State(
            subspace, twin, lam, rule, state.fit_diagonal, state.unseen_gain, state.negligible
        )
        return state, Iterate(
            space.to_x(space.cleaned(point, state.negligible)),
            lam,
            norm(b - point.Au),
            solved=vanished,
            gap=expansion.gap,
        )


def _least_target(problem: Problem, k: Array) -> Array:
    """The smallest residual norm to aim at in step k.

    Under 0.5% of noise, λ is so small that the penalty hardly moves x. Coming down from a larger
    one reaches the same minimiser in far fewer steps: 4% of ‖b‖ at first, 0.1% by step 40.
    """
    data_norm = norm(problem._centred)
    schedule = 0.04 * data_norm * jnp.exp(-((like(k, data_norm) / 20) ** 2))
    return jnp.where(problem._target() < 0.0049 * data_norm, schedule, 0)


def _probe(space: Space, expansion: Expansion, point: Lifted, noise: Array) -> Probe:
    """Hutchinson's estimate of the trace: the twin's fit, measured along its own data."""
    along = dots([(noise, v.Au) for v in expansion.S])
    # With fewer data than sparse unknowns, plain GCV drifts into fitting the noise exactly.
    power = 1.4 if space.diagonal and noise.size < point.u.size else 1.0
    return Probe(expansion.small, matmul(along, expansion.back), inner(noise, point.Au), power)


def _error(space: Space, expansion: Expansion, point: Lifted) -> Affine:
    """x − x_true in the variables of the projected problem."""
    assert isinstance(space.problem.rule, Optimal)
    gap, length = normalise(like(space.problem.rule.x_true, point.u) - space.to_x(point.u))
    R = root(space.scalars(gram([*(space.step_in_x(v.u) for v in expansion.S), gap])))
    return matmul(R[:, :-1], expansion.back), times(length, R[:, -1])
