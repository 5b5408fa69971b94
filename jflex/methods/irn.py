"""The iteratively reweighted norm methods: conjugate gradients between reweightings."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex._inputs import as_count
from jflex._numerics import abs2, divide, inner, like, norm, normalise, times
from jflex.methods.base import Iterate, Minimiser, Problem
from jflex.methods.lifted import Lifted, Space
from jflex.rules.stopping import Minimised, StoppingRule


class _State(eqx.Module):
    point: Lifted
    curvature: Array
    direction: Array  # the last search direction, over the norm of its gradient
    unseen_gain: Array
    negligible: Array  # a ‖Ψx‖ below this counts as zero


def _as_inner_steps(inner_steps: int) -> int:
    return as_count("inner_steps", inner_steps)


class Reweighting(Minimiser):
    """The step that IRN and PIRN share."""

    inner_steps: int = eqx.field(default=20, kw_only=True, static=True, converter=_as_inner_steps)

    def check(self, problem: Problem) -> None:
        problem._require_number(self)
        if self._inverts_weights:
            problem._require_inverse(self)

    def default_stop(self, problem: Problem) -> StoppingRule:
        return Minimised(1e-7, patience=self.inner_steps + 1)  # spans a reweighting

    def init(self, problem: Problem, capacity: int) -> tuple[_State, Iterate]:
        space = Space(problem)
        point = space.start()
        curvature, direction = jnp.ones_like(point.s.real), jnp.zeros_like(point.u)
        state = _State(point, curvature, direction, space.unseen_gain(), space.negligible(point))
        return state, space.report(point, solved=jnp.all(point.u == 0))

    def step(self, problem: Problem, state: _State, k: Array) -> tuple[_State, Iterate]:
        space, point, lam = Space(problem), state.point, problem._first_lam

        def reweight() -> Array:
            # The first round has the paper's L₁ = I, scaled to the size of the coefficients.
            typical = like(norm(point.s) / point.s.size**0.5, point.s)
            return space.curvature(jnp.where(k == 0, typical, point.s), k, state.negligible)

        restart = k % self.inner_steps == 0
        curvature = jax.lax.cond(restart, reweight, lambda: state.curvature)
        pull, resistance = space.forces(point, space.b, lam, curvature)
        descent, gap = pull - resistance, space.gap(point, pull, resistance)

        # Fletcher-Reeves, on vectors of unit length so that no square leaves the float range.
        scaling = curvature**-0.5 if self._inverts_weights else jnp.ones((), lam.dtype)
        unit, length = normalise(times(scaling, descent))
        direction = times(scaling, unit)
        if not space.diagonal:  # without this boost, a large λ would stall what Ψ cannot see
            boost = divide(lam * curvature.mean(), state.unseen_gain)
            unseen = divide(space.unseen(pull), length)
            longer = jnp.sqrt(1 + boost * norm(unseen) ** 2)
            direction, length = divide(direction + times(boost, unseen), longer), length * longer
        direction += jnp.where(restart, 0, times(length, state.direction))
        d = space.lift(normalise(direction)[0])

        bend = jnp.sum(abs2(d.Au)) + jnp.sum(lam * curvature * abs2(d.s))
        point = point.plus(divide(inner(d.u, descent).real, bend), d)
        state = _State(
            point, curvature, divide(direction, length), state.unseen_gain, state.negligible
        )
        return state, space.report(point, solved=space.vanished(point, state.negligible), gap=gap)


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

    _inverts_weights = True
