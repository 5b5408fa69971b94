"""The iteratively reweighted norm methods: conjugate gradients between reweightings."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex._inputs import as_count
from jflex._numerics import abs2, divide, eps, inner, norm, normalise, times
from jflex.methods.base import Iterate, Minimiser, Problem
from jflex.methods.lifted import Lifted, Space
from jflex.priors.base import evaluate
from jflex.rules.stopping import SmallChange, StoppingRule


class _State(eqx.Module):
    point: Lifted
    curvature: Array
    direction: Array  # the last search direction, over the norm of its gradient
    negligible: Array  # a ‖Ψx‖ below this counts as zero


class Reweighting(Minimiser):
    """The step that IRN and PIRN share."""

    inner_steps: int = eqx.field(static=True)

    _preconditioned: ClassVar[bool] = False

    def __init__(self, *, inner_steps: int = 10) -> None:
        self.inner_steps = as_count("inner_steps", inner_steps)

    def check(self, problem: Problem) -> None:
        problem._require_number(self)
        if self._preconditioned:
            problem._require_inverse(self)
            problem.prior._require_finite_weights(type(self).__name__)

    def default_stop(self, problem: Problem) -> StoppingRule:
        return SmallChange(1e-7, patience=self.inner_steps + 1)  # spans a reweighting

    def init(self, problem: Problem, capacity: int) -> tuple[_State, Iterate]:
        space = Space(problem)
        point = space.start()
        curvature, negligible = jnp.ones_like(point.s.real), eps(point.s) * norm(point.s)
        state = _State(point, curvature, jnp.zeros_like(point.u), negligible)
        return state, _report(space, point, jnp.all(point.u == 0))

    def step(self, problem: Problem, state: _State, k: Array) -> tuple[_State, Iterate]:
        space, point, lam = Space(problem), state.point, problem._first_lam
        restart = k % self.inner_steps == 0
        curvature = jax.lax.cond(
            restart, lambda: evaluate(problem.prior.curvature, point.s, k), lambda: state.curvature
        )
        descent = space.descent(point, problem.b, lam, curvature)

        # Fletcher-Reeves, on vectors of unit length so that no square leaves the float range.
        scaling = curvature**-0.5 if self._preconditioned else jnp.ones((), lam.dtype)
        unit, length = normalise(times(scaling, descent))
        direction = times(scaling, unit) + jnp.where(restart, 0, times(length, state.direction))
        d = space.lift(normalise(direction)[0])

        bend = jnp.sum(abs2(d.Au)) + jnp.sum(lam * curvature * abs2(d.s))
        point = point.plus(divide(inner(d.u, descent).real, bend), d)
        state = _State(point, curvature, divide(direction, length), state.negligible)
        return state, _report(space, point, norm(point.s) < state.negligible)


class IRN(Reweighting):
    """Iteratively reweighted norm: conjugate gradients on (AᴴA + λ ΨᴴL²Ψ) x = Aᴴb, restarted
    from the current iterate with new weights. λ must be a number.

    Args:
        inner_steps: Steps between reweightings. Each counts towards `max_steps`.
    """


class PIRN(Reweighting):
    """Preconditioned `IRN`: the same systems, solved for LΨx. Ψ must have an inverse.

    Args:
        inner_steps: Steps between reweightings. Each counts towards `max_steps`.
    """

    _preconditioned = True


def _report(space: Space, point: Lifted, solved: Array) -> Iterate:
    problem = space.problem
    return Iterate(
        space.to_x(point.u), problem._first_lam, norm(problem.b - point.Au), solved=solved
    )
