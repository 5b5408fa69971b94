"""The rules that cross-validation hands to a solve."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex.core.solution import Solution, Status
from jflex.krylov.projected import Projected
from jflex.posing.problem import Problem
from jflex.rules.base import Fixed, Rule
from jflex.rules.discrepancy import excess
from jflex.rules.stopping import SmallChange, StopContext, StoppingRule
from jflex.search.verdict import symptom_of

# A solve of at most this many steps is taken for an unrolled network. It is differentiated step by
# step, and if those steps run out its fit is not judged.
SHORT = 32


class Validated(Fixed):
    """A λ that is on trial, or that the trials chose."""

    tolerance: Array  # a change of x, over its contrast, that is small beside the uncertainty in λ

    def is_estimate(self) -> bool:
        return True

    def default_stop(self) -> StoppingRule:
        return SmallChange(self.tolerance)

    def distrusts(self, problem: Problem, x: Array) -> Array:
        return symptom_of(problem, x)


class Stopped(Rule):
    """The discrepancy principle at a relative `level`, or at the residual norm of the last `step`
    if that is higher. With both at zero, λ stays zero."""

    step: Array
    level: Array

    def init(self) -> PyTree:
        return jnp.zeros(())

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        aim = jnp.maximum(self.level * projected.data_norm, state)
        floor = projected.residual_norm(jnp.zeros_like(aim))
        return projected.root(excess, aim), jnp.where(projected.step == self.step, floor, state)

    def waits(self, step: Array, floor: Array, data_norm: Array, state: PyTree) -> Array:
        return (floor > jnp.maximum(self.level * data_norm, state)) & (step != self.step)

    def default_stop(self) -> StoppingRule:
        return Regularised(self.step)

    def distrusts(self, problem: Problem, x: Array) -> Array:
        return symptom_of(problem, x)


class Regularised(StoppingRule):
    """Stop at the first λ above zero, or one step after this one."""

    step: Array

    def should_stop(self, context: StopContext) -> Array:
        return (context.history.lam[context.step - 1] > 0) | (context.step > self.step)


def verdict_on(problem: Problem, solution: Solution) -> Array:
    """The rule's `Symptom` of a poor fit, or 0."""
    symptom = problem.rule.distrusts(problem, solution.x)
    if problem.max_steps > SHORT or not isinstance(problem.rule, Validated | Stopped):
        return symptom
    return jnp.where(solution.status == Status.MAX_STEPS, 0, symptom)
