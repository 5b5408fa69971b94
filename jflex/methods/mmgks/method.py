"""Majorise-minimise on a small recycled subspace."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex._inputs import as_count
from jflex._numerics import norm, signs
from jflex._problem import Problem
from jflex.methods.base import Iterate, Minimiser
from jflex.methods.common import (
    choose_lam,
    first_lam,
    rule_state,
    target_of,
)
from jflex.methods.mmgks.majorant import Majorant
from jflex.methods.mmgks.projection import for_rule, project
from jflex.methods.mmgks.subspace import Subspace
from jflex.methods.objective import NullSpace, Objective
from jflex.rules.base import Rule
from jflex.rules.gcv import GCV
from jflex.rules.stopping import SmallChange, StoppingRule


class _Constants(eqx.Module):
    null: NullSpace | None
    fit_diagonal: Array
    rounding: Array


class _State(eqx.Module):
    subspace: Subspace
    probe: Subspace | None  # the same solve on random signs, for Hutchinson's trace
    lam: Array
    rule: PyTree
    constants: _Constants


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

    recycles = True

    def __init__(self, *, memory: int = 5) -> None:
        self.memory = as_count("memory", memory)

    def default_stop(self, problem: Problem) -> StoppingRule:
        return (
            SmallChange(3e-4, patience=5) if problem.lam is None else super().default_stop(problem)
        )

    def automatic_rule(self, problem: Problem) -> Rule:
        # With fewer data than sparse unknowns, a lasso finds the noise better than GCV does.
        if problem.b.size < problem.x0.size and problem.transform.is_invertible(problem.A.in_shape):
            return super().automatic_rule(problem)
        return GCV()

    def init(self, problem: Problem, capacity: int) -> tuple[_State, Iterate]:
        objective = Objective.of(problem)
        point, lam = objective.start(), first_lam(problem)
        probe = (
            Subspace.at(point.over(0 * lam), self.memory) if problem.rule.needs_trace() else None
        )
        constants = _Constants(objective.null, objective.fit_diagonal(), objective.rounding(point))
        state = _State(Subspace.at(point, self.memory), probe, lam, rule_state(problem), constants)

        zero_solves = jnp.all(point.u == 0) | (norm(objective.b) <= target_of(problem))
        return state, objective.report(point.over(jnp.where(zero_solves, 0, 1)), solved=zero_solves)

    def step(self, problem: Problem, state: _State, k: Array) -> tuple[_State, Iterate]:
        subspace, probe, constants = state.subspace, state.probe, state.constants
        objective = Objective(problem, constants.null)

        # Majorise the objective at the iterate.
        weights = objective.curvature(subspace.iterate.s, k, constants.rounding)
        majorant = Majorant.of(objective, weights, state.lam, constants.fit_diagonal)

        # Enlarge the subspace by the residual of the normal equations, and project onto it.
        projection = project(majorant, subspace, objective.b)
        noise = signs(objective.b.shape, objective.b.dtype)
        probing = None if probe is None else project(majorant, probe, noise)

        # Choose λ on the projected problem.
        lam, rule = choose_lam(problem, for_rule(objective, projection, probing, k), state.rule)

        # Minimise, and compress the subspace to the latest steps.
        subspace = subspace.advance(projection.basis, projection.solution(lam))
        if probe is not None and probing is not None:
            probe = probe.advance(probing.basis, probing.solution(lam))

        iterate = objective.report_smoothed(
            subspace.iterate, lam, constants.rounding, projection.gap
        )
        return _State(subspace, probe, lam, rule, constants), iterate
