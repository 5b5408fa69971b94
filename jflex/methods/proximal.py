"""FISTA and SpaRSA: a gradient step on the coefficients, then the prior's proximal map."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.numerics import divide, eps, inner, norm, normalise, times
from jflex.methods.base import Iterate, Minimiser
from jflex.methods.certificate import gap_at
from jflex.methods.common import first_lam, require_inverse, require_number
from jflex.methods.objective import Carried, Objective
from jflex.operators.probing import estimate_norm
from jflex.posing.problem import Problem

_WINDOW = 20  # SpaRSA must improve on the worst of this many recent objectives


class Proximal(Minimiser):
    """What FISTA and SpaRSA share."""

    minimises = "exact"
    takes_bounds, needs = True, ("prox",)

    def check(self, problem: Problem) -> None:
        require_number(problem, self, or_none=True)
        require_inverse(problem, self)
        if problem.bounds is not None and not problem.transform.is_identity():
            raise ValueError(
                f"bounds on x and a penalty on its {type(problem.transform).__name__} coefficients "
                f"have no exact proximal map, which {type(self).__name__} needs. "
                "Use method=jflex.MMGKS()."
            )

    def _start(self, objective: Objective) -> tuple[Carried, Iterate]:
        point = objective.carry(objective.from_x(objective.problem.x0))
        return point, objective.report(point)

    def _trial(self, objective: Objective, point: Carried, gain: Array) -> tuple[Carried, Array]:
        """The proximal gradient step from `point`, taking `gain` for ‖A‖; and `Iterate.gap`."""
        problem = objective.problem
        descent = objective.A.adjoint(divide(problem.b - point.Au, gain))
        step_size = divide(divide(first_lam(problem) / 2, gain), gain)
        moved = point.u + divide(descent, gain)
        if problem.bounds is None:
            u = problem.prior.prox(moved, step_size)
        else:
            u = problem.prior.prox_within(moved, step_size, *problem.bounds)
        # What the map took away, which rounding hides if λ is tiny.
        shrinkage = moved - u + jnp.where(step_size > 0, eps(u) * u, 0)
        pull, resistance = times(gain, descent), times(gain, times(gain, shrinkage))
        gap = gap_at(objective, point, first_lam(problem), pull - resistance, resistance)
        return objective.carry(u), gap


def _gain_along(new: Carried, old: Carried) -> Array:
    """‖A d‖ / ‖d‖ for d = new − old; zero if A d is lost in rounding."""
    change = norm(new.Au - old.Au)
    visible = change > 1000 * eps(change) * norm(new.Au)
    return jnp.where(visible, divide(change, norm(new.u - old.u)), 0)


class _Momentum(eqx.Module):
    point: Carried
    ahead: Carried
    t: Array
    gain: Array


class FISTA(Proximal):
    """Accelerated shrinkage (Beck and Teboulle, 2009), restarted if its momentum points uphill.

    The step size comes from ten power iterations for ‖A‖, and shrinks if a step shows that
    estimate to be low. λ must be a number or None, and Ψ must have an inverse.
    """

    def init(self, problem: Problem, capacity: int) -> tuple[_Momentum, Iterate]:
        objective = Objective(problem, None)
        point, start = self._start(objective)
        gain = 1.01 * estimate_norm(objective.A, problem.b)
        return _Momentum(point, point, jnp.ones_like(gain), gain), start

    def step(self, problem: Problem, state: _Momentum, k: Array) -> tuple[_Momentum, Iterate]:
        objective = Objective(problem, None)
        point, gap = self._trial(objective, state.ahead, state.gain)
        step = jax.tree.map(jnp.subtract, point, state.point)

        uphill = inner(normalise(state.ahead.u - point.u)[0], step.u).real > 0
        t = jnp.where(uphill, 1, state.t)
        next_t = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        gain = jnp.maximum(state.gain, 1.005 * _gain_along(point, state.ahead))
        state = _Momentum(point, point.plus((t - 1) / next_t, step), next_t, gain)
        return state, objective.report(point, gap=gap)


class _Spectral(eqx.Module):
    point: Carried
    gain: Array
    objectives: Array


class SpaRSA(Proximal):
    """Shrinkage with Barzilai-Borwein step sizes (Wright, Nowak and Figueiredo, 2009).

    A trial that does not improve on the worst of the last 20 objectives is dropped, and still
    counts as a step. λ must be a number or None, and Ψ must have an inverse.
    """

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not problem.prior.has_penalty():
            raise ValueError(
                f"SpaRSA compares objectives, and prior={type(problem.prior).__name__} has no "
                "penalty to evaluate. Use Lp or GroupLp, or method=MMGKS()."
            )

    def init(self, problem: Problem, capacity: int) -> tuple[_Spectral, Iterate]:
        objective = Objective(problem, None)
        point, start = self._start(objective)
        gain = norm(objective.A.adjoint(normalise(problem.b - point.Au)[0]))
        objectives = jnp.full(_WINDOW, _objective(problem, point))
        return _Spectral(point, jnp.where(gain == 0, 1, gain), objectives), start

    def step(self, problem: Problem, state: _Spectral, k: Array) -> tuple[_Spectral, Iterate]:
        objective = Objective(problem, None)
        trial, gap = self._trial(objective, state.point, state.gain)
        value, observed = _objective(problem, trial), _gain_along(trial, state.point)

        length = divide(state.gain * norm(trial.u - state.point.u), _unit(problem))
        bound = state.objectives.max() * (1 + 8 * eps(value)) - 1e-5 * length**2
        gain = jnp.where(observed > 0, observed, state.gain)
        accepted = _Spectral(trial, gain, jnp.append(state.objectives[1:], value))
        dropped = _Spectral(state.point, jnp.maximum(1.5 * state.gain, observed), state.objectives)
        state = jax.tree.map(lambda a, b: jnp.where(value > bound, b, a), accepted, dropped)
        return state, objective.report(state.point, gap=jnp.where(value > bound, jnp.inf, gap))


def _unit(problem: Problem) -> Array:
    return jnp.where(norm(problem.b) == 0, 1, norm(problem.b))


def _objective(problem: Problem, point: Carried) -> Array:
    """The objective over ‖b‖². It only ever decides a branch, so it needs no derivative."""
    unit = _unit(problem)
    penalty = first_lam(problem) / unit * (problem.prior.penalty_at(point.s) / unit)
    return lax.stop_gradient((norm(problem.b - point.Au) / unit) ** 2 + penalty)
