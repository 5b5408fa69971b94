"""The rule behind `lam=None`, and the two rules that it hands over to."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex._closures import as_constant
from jflex._numerics import divide
from jflex._problem import Problem
from jflex.krylov.projected import Projected
from jflex.rules.base import Fixed, Rule
from jflex.rules.fit import unexplained
from jflex.rules.held_out.best_step import best_step
from jflex.rules.held_out.ladder import descend, unit_of_lam
from jflex.rules.held_out.trials import Trials
from jflex.rules.stopping import StopContext, StoppingRule

if TYPE_CHECKING:
    from jflex.methods.base import Method

_UNROLLED = 32  # up to this many steps, a solve is a network to train and not a minimiser


class HeldOut(Rule):
    """The λ that best predicts data which a trial solve was not shown. `lam=None` uses it.

    It needs no noise level, takes any operator, prior, weights, bounds and noise model, and is
    deterministic. A tenth of the data are held out, or each tenth in turn if there are few. The
    solve then runs on all of them, and ends as `POOR_FIT` if the model does not explain them.

    With `MMGKS` the trial comes down from a large λ, in at most 224 steps that `max_steps` does not
    count. If `max_steps` is above 32, the solve goes on from the trial's x, and its derivative is
    that of the minimiser, as with `gradient="implicit"`. With a flexible method the trial finds the
    best step for λ = 0, and from there on λ holds the residual norm where it is.

    For a gradient the choice counts as fixed, except that λ follows the units of the problem.
    """

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        raise ValueError(
            "HeldOut chooses λ before the first step, and not from a projected problem. Call its "
            "prepared_for(problem, method), and use the rule that returns."
        )

    def prepared_for(self, problem: Problem, method: "Method") -> Rule:
        if method.minimises is None:
            return FromStep(as_constant(lambda: best_step(Trials(problem, method))))
        unit = unit_of_lam(problem)
        level, x = as_constant(lambda: descend(Trials(problem, method), unit))
        return Validated(unit * 2**level, x if problem.max_steps > _UNROLLED else None)


class Validated(Fixed):
    """A λ that held-out data chose, with the x of its trial."""

    x: Array | None

    def starting_point(self) -> Array | None:
        return self.x

    def is_estimate(self) -> bool:
        return True

    def distrusts(self, problem: Problem, x: Array) -> Array:
        return unexplained(problem, x)


class FromStep(Rule):
    """λ = 0 up to a step, and after it the λ that keeps the residual norm of that step."""

    step: Array

    def init(self) -> PyTree:
        return jnp.zeros(())

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        early = projected.step <= self.step
        level = jnp.where(early, projected.residual_norm(jnp.zeros_like(state)), state)
        lam = projected.root(lambda p, lam, level: divide(p.residual_norm(lam) - level, p.data_norm), level)
        return jnp.where(early, 0, lam), level

    def default_stop(self) -> StoppingRule:
        return After(self.step)

    def distrusts(self, problem: Problem, x: Array) -> Array:
        return unexplained(problem, x)


class After(StoppingRule):
    """Stop one step after this one."""

    step: Array

    def should_stop(self, context: StopContext) -> Array:
        return context.step > self.step
