"""FISTA and SpaRSA: a gradient step on the coefficients, then the prior's proximal map."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex._numerics import divide, eps, inner, norm, normalise, times
from jflex.methods.base import Iterate, Minimiser, Problem
from jflex.methods.lifted import Lifted, Space
from jflex.operators.probing import estimate_norm
from jflex.priors.lp import PowerPrior

_WINDOW = 20  # SpaRSA must improve on the worst of this many recent objectives


class Proximal(Minimiser):
    """What FISTA and SpaRSA share."""

    _smoothed = False

    def check(self, problem: Problem) -> None:
        problem._require_number(self)
        problem._require_inverse(self)

    def _start(self, space: Space) -> tuple[Lifted, Iterate]:
        point = space.lift(space.from_x(space.problem.x0))
        return point, space.report(point)

    def _trial(self, space: Space, point: Lifted, gain: Array) -> tuple[Lifted, Array]:
        """The proximal gradient step from `point`, taking `gain` for ‖A‖; and `Iterate.gap`."""
        problem = space.problem
        descent = space.A.adjoint(divide(problem.b - point.Au, gain))
        step_size = divide(divide(problem._first_lam / 2, gain), gain)
        moved = point.u + divide(descent, gain)
        u = problem.prior.prox(moved, step_size)
        # What the map took away, which rounding hides if λ is tiny.
        shrinkage = moved - u + jnp.where(step_size > 0, eps(u) * u, 0)
        pull, resistance = times(gain, descent), times(gain, times(gain, shrinkage))
        return space.lift(u), space.gap(point, pull, resistance)


def _gain_along(new: Lifted, old: Lifted) -> Array:
    """‖A d‖ / ‖d‖ for d = new − old; zero if A d is lost in rounding."""
    change = norm(new.Au - old.Au)
    visible = change > 1000 * eps(change) * norm(new.Au)
    return jnp.where(visible, divide(change, norm(new.u - old.u)), 0)


class _Momentum(eqx.Module):
    point: Lifted
    ahead: Lifted
    t: Array
    gain: Array


class FISTA(Proximal):
    """Beck and Teboulle's accelerated shrinkage, restarted when its momentum points uphill.

    The step size comes from ten power iterations for ‖A‖, and shrinks if a step shows that
    estimate to be low. λ must be a number, and Ψ must have an inverse.
    """

    def init(self, problem: Problem, capacity: int) -> tuple[_Momentum, Iterate]:
        space = Space(problem)
        point, start = self._start(space)
        gain = 1.01 * estimate_norm(space.A, problem.b)
        return _Momentum(point, point, jnp.ones_like(gain), gain), start

    def step(self, problem: Problem, state: _Momentum, k: Array) -> tuple[_Momentum, Iterate]:
        space = Space(problem)
        point, gap = self._trial(space, state.ahead, state.gain)
        step = jax.tree.map(jnp.subtract, point, state.point)

        uphill = inner(normalise(state.ahead.u - point.u)[0], step.u).real > 0
        t = jnp.where(uphill, 1, state.t)
        next_t = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        gain = jnp.maximum(state.gain, 1.005 * _gain_along(point, state.ahead))
        state = _Momentum(point, point.plus((t - 1) / next_t, step), next_t, gain)
        return state, space.report(point, gap=gap)


class _Spectral(eqx.Module):
    point: Lifted
    gain: Array
    objectives: Array


class SpaRSA(Proximal):
    """Wright, Nowak and Figueiredo's shrinkage with Barzilai-Borwein step sizes.

    A trial that does not improve on the worst of the last 20 objectives is dropped, and still
    counts as a step. λ must be a number, and Ψ must have an inverse.
    """

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not isinstance(problem.prior, PowerPrior):
            raise ValueError(
                f"SpaRSA compares objectives, and prior={type(problem.prior).__name__} has no "
                "penalty to evaluate and no proximal map. Use Lp or GroupLp, or method=MMGKS()."
            )

    def init(self, problem: Problem, capacity: int) -> tuple[_Spectral, Iterate]:
        space = Space(problem)
        point, start = self._start(space)
        gain = norm(space.A.adjoint(normalise(problem.b - point.Au)[0]))
        objectives = jnp.full(_WINDOW, _objective(problem, point))
        return _Spectral(point, jnp.where(gain == 0, 1, gain), objectives), start

    def step(self, problem: Problem, state: _Spectral, k: Array) -> tuple[_Spectral, Iterate]:
        space = Space(problem)
        trial, gap = self._trial(space, state.point, state.gain)
        objective, observed = _objective(problem, trial), _gain_along(trial, state.point)

        length = divide(state.gain * norm(trial.u - state.point.u), _unit(problem))
        bound = state.objectives.max() * (1 + 8 * eps(objective)) - 1e-5 * length**2
        accepted = _Spectral(
            trial,
            jnp.where(observed > 0, observed, state.gain),
            jnp.append(state.objectives[1:], objective),
        )
        dropped = _Spectral(state.point, jnp.maximum(1.5 * state.gain, observed), state.objectives)
        state = jax.tree.map(lambda a, b: jnp.where(objective > bound, b, a), accepted, dropped)
        return state, space.report(state.point, gap=jnp.where(objective > bound, jnp.inf, gap))


def _unit(problem: Problem) -> Array:
    return jnp.where(norm(problem.b) == 0, 1, norm(problem.b))


def _objective(problem: Problem, point: Lifted) -> Array:
    """The objective over ‖b‖². It only ever decides a branch, so it needs no derivative."""
    assert isinstance(problem.prior, PowerPrior)
    unit = _unit(problem)
    penalty = problem._first_lam / unit * (problem.prior._penalty(point.s) / unit)
    return lax.stop_gradient((norm(problem.b - point.Au) / unit) ** 2 + penalty)
