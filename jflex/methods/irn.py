"""The iteratively reweighted norm methods: conjugate gradients between reweightings."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.inputs import as_count
from jflex.core.numerics import abs2, divide, inner, like, norm, normalise, times
from jflex.methods.base import Iterate, Minimiser
from jflex.methods.certificate import gap_at
from jflex.methods.common import first_lam, require_inverse, require_number
from jflex.methods.objective import Carried, NullSpace, Objective
from jflex.posing.problem import Problem
from jflex.rules.stopping import Minimised, SmallChange, StoppingRule


class _State(eqx.Module):
    point: Carried
    curvature: Array
    direction: Array  # the last search direction, over the norm of its gradient
    null: NullSpace | None
    rounding: Array


def _as_inner_steps(inner_steps: int) -> int:
    return as_count("inner_steps", inner_steps)


class Reweighting(Minimiser):
    """The step that IRN and PIRN share."""

    inner_steps: int = eqx.field(default=20, kw_only=True, static=True, converter=_as_inner_steps)

    needs = ("weights",)

    def check(self, problem: Problem) -> None:
        require_number(problem, self)
        if self.inverts_weights:
            require_inverse(problem, self)

    def default_stop(self, problem: Problem) -> StoppingRule:
        return Minimised(SmallChange(1e-7, patience=self.inner_steps + 1))  # spans a reweighting

    def init(self, problem: Problem, capacity: int) -> tuple[_State, Iterate]:
        objective = Objective.of(problem)
        point = objective.start()
        curvature, direction = jnp.ones_like(point.s.real), jnp.zeros_like(point.u)
        state = _State(point, curvature, direction, objective.null, objective.rounding(point))
        return state, objective.report(point, solved=jnp.all(point.u == 0))

    def step(self, problem: Problem, state: _State, k: Array) -> tuple[_State, Iterate]:
        objective, point, lam = Objective(problem, state.null), state.point, first_lam(problem)

        def reweight() -> Array:
            # The first round has the paper's L₁ = I, scaled to the size of the coefficients.
            typical = like(norm(point.s) / point.s.size**0.5, point.s)
            return objective.curvature(jnp.where(k == 0, typical, point.s), k, state.rounding)

        restart = k % self.inner_steps == 0
        curvature = jax.lax.cond(restart, reweight, lambda: state.curvature)
        pull = objective.pull(objective.b - point.Au)
        resistance = objective.resistance(point, lam * curvature)
        descent = pull - resistance
        gap = gap_at(objective, point, lam, descent, resistance)

        # Fletcher-Reeves, on vectors of unit length so that no square leaves the float range.
        scaling = curvature**-0.5 if self.inverts_weights else jnp.ones((), lam.dtype)
        unit, length = normalise(times(scaling, descent))
        direction = times(scaling, unit)
        # The null space of Ψ is not penalised, so under a large λ it needs longer steps.
        if state.null is not None:
            boost = divide(lam * curvature.mean(), state.null.gain)
            unseen = divide(objective.unseen(pull), length)
            longer = jnp.sqrt(1 + boost * norm(unseen) ** 2)
            direction, length = divide(direction + times(boost, unseen), longer), length * longer
        direction += jnp.where(restart, 0, times(length, state.direction))
        d = objective.carry(normalise(direction)[0])

        bend = jnp.sum(abs2(d.Au)) + jnp.sum(lam * curvature * abs2(d.s))
        point = point.plus(divide(inner(d.u, descent).real, bend), d)
        state = _State(point, curvature, divide(direction, length), state.null, state.rounding)
        return state, objective.report_smoothed(point, lam, state.rounding, gap)


class IRN(Reweighting):
    """Iteratively reweighted norm: conjugate gradients on (AᴴA + λ ΨᴴL²Ψ) x = Aᴴb, restarted
    from the current iterate with new weights (Wohlberg and Rodríguez, 2008). λ must be a number.

    Args:
        inner_steps: Steps between reweightings. Each counts towards `max_steps`.
    """


class PIRN(Reweighting):
    """Preconditioned `IRN`: the same systems, solved for LΨx. Ψ must have an inverse.

    It is the PIRN of Chung and Gazzola (2019).

    Args:
        inner_steps: Steps between reweightings. Each counts towards `max_steps`.
    """

    inverts_weights = True
