"""The rule behind `lam=None`, and the two rules that it hands over to."""

import dataclasses
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jflex._closures import as_constant
from jflex._inputs import as_positive
from jflex._numerics import divide, inner, like, norm, normalise
from jflex._problem import Problem
from jflex.krylov.projected import Projected
from jflex.rules.base import Rule
from jflex.rules.discrepancy import excess
from jflex.rules.fit import unexplained
from jflex.rules.held_out.best_step import best_stop
from jflex.rules.held_out.ladder import descend, unit_of_lam
from jflex.rules.held_out.trials import Trials, Tried
from jflex.rules.stopping import SmallChange, StopContext, StoppingRule

if TYPE_CHECKING:
    from jflex.methods.base import Method

_UNROLLED = 32  # up to this many steps, a solve is a network to train and not a minimiser


class HeldOut(Rule):
    """The λ that best predicts data which a trial solve was not shown. `lam=None` uses it.

    It needs no noise level, takes any operator, prior, weights, bounds and noise model, and is
    deterministic. A tenth of the data are held out, or each tenth in turn if there are few. The
    solve then runs on all of them, and ends as `POOR_FIT` if the model does not explain them.

    With `MMGKS` the trial comes down from a large λ, in at most 320 steps that `max_steps` does not
    count. If `max_steps` is above 32, the solve goes on from the trial's x, and its derivative is
    that of the minimiser, as with `gradient="implicit"`. With a flexible method the trial runs
    with λ = 0. It gives a residual norm for the discrepancy principle, and a last step in case the
    solve does not reach that. If b is nearly constant and there is no x0, both start from that
    constant.

    For a gradient the choice counts as fixed, except that λ follows the units of the problem.

    Args:
        safety: A factor on the λ that `MMGKS` is given. An error in A that x can absorb, such as
            a PSF of slightly the wrong shape, is one that no held-out data can show.
    """

    safety: Array

    def __init__(self, *, safety: ArrayLike = 1.0) -> None:
        self.safety = as_positive("safety", safety)

    def choose(self, projected: Projected, state: PyTree) -> tuple[Array, PyTree]:
        raise ValueError(
            "HeldOut chooses λ before the first step, and not from a projected problem. Call its "
            "prepared_for(problem, method), and use the rule that returns."
        )

    def prepared_for(self, problem: Problem, method: "Method") -> Rule:
        if method.minimises is None:
            x0 = _offset(problem)
            levelled = dataclasses.replace(problem, x0=x0, warm_start=True)
            step, residual = as_constant(
                lambda: best_stop(Trials(levelled, method)), problem.differentiable
            )
            return Stopped(step, residual, x0)
        unit = unit_of_lam(problem)
        level, x, tolerance = as_constant(
            lambda: descend(Trials(problem, method), unit), problem.differentiable
        )
        return Validated(
            self.safety * unit * 2**level, x if problem.max_steps > _UNROLLED else None, tolerance
        )


class Validated(Tried):
    """A λ that held-out data chose, with the x of its trial."""

    x: Array | None
    tolerance: Array

    def default_stop(self) -> StoppingRule:
        return SmallChange(self.tolerance)

    def starting_point(self) -> Array | None:
        return self.x

    def distrusts(self, problem: Problem, x: Array) -> Array:
        return jnp.array(False) if self.x is None else unexplained(problem, x)


class Stopped(Rule):
    """The discrepancy principle at a relative `level`, or at the residual norm of the last `step`
    if that is higher."""

    step: Array
    level: Array
    x0: Array

    def starting_point(self) -> Array | None:
        return self.x0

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
        return (self.step < problem.max_steps) & unexplained(problem, x)


class Regularised(StoppingRule):
    """Stop at the first λ above zero, or one step after this one."""

    step: Array

    def should_stop(self, context: StopContext) -> Array:
        return (context.history.lam[context.step - 1] > 0) | (context.step > self.step)


def _offset(problem: Problem) -> Array:
    """Where to start: x0, or a constant if b is little else. A Krylov method would spend its steps
    on what the edges, and the holes that held-out data leave, make of such an offset."""
    if problem.warm_start:
        return problem.x0
    direction, length = normalise(like(problem.A(jnp.ones_like(problem.x0)), problem.b))
    fit = inner(direction, problem.b)
    offset = norm(problem.b - fit * direction) < 0.1 * norm(problem.b)
    return problem.x0 + jnp.where(offset, divide(fit, length), 0)
