"""Find λ for a minimiser, by coming down to it in one trial solve.

Each rung halves λ and takes a few more steps. Coming from above is also the fastest way to the
minimiser for a small λ, so the trial's x is a good start for the solve on all the data.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jflex._numerics import divide, eps, norm, normalise, square_root, times, varying
from jflex._problem import Problem
from jflex.priors.base import evaluate
from jflex.rules.held_out.trials import Trials

_STEPS = 16  # on a rung: enough for x to follow a halving of λ
_RUNGS = 14  # at most
_LEAP = 3  # halvings, taken at once while far from the answer
# A datum's neighbours predict it even when each of them is fitted exactly, so too small a λ harms
# the held-out error much less than it harms x. A halving of λ must therefore lower that error by a
# little, and by more if it buys this with a closer fit to the rest.
_PER_HALVING, _PER_CLOSER_FIT = 0.005, 0.03


class _Climb(NamedTuple):
    states: PyTree
    x: Array
    predictions: Array
    rung: Array
    first: Array  # the first rung that counts
    level: Array  # log₂ of the next λ, over the unit
    levels: Array
    scores: Array  # for each rung and each kind of held-out data, the log of the error
    done: Array


def unit_of_lam(problem: Problem) -> Array:
    """A λ in the units of the problem: the one that weighs a first guess at x as much as b."""
    b = problem.centred()[1]
    x = normalise(problem.A.adjoint(normalise(b)[0]))[0]
    direction, gain = normalise(problem.A(x))
    unit = _balance(problem, times(divide(norm(b), gain), x), norm(b))
    return jnp.where(jnp.any(direction != 0) & (norm(problem.transform(x)) > 0), unit, 1)


def _balance(problem: Problem, x: Array, misfit: Array) -> Array:
    """The λ at which the penalty's majorant at x equals misfit²."""
    s = problem.transform(x)
    curvature = evaluate(problem.prior.curvature, s, jnp.zeros((), jnp.int32))
    return divide(misfit, norm(times(square_root(curvature), s))) ** 2


def descend(trials: Trials, unit: Array) -> tuple[Array, Array]:
    """log₂(λ / unit) for the best λ, and an x near its minimiser."""
    problem = trials.problem
    states, x = trials.start(problem.max_steps)
    predictions = trials.predict(x)
    blind = trials.errors(jnp.broadcast_to(problem.b - problem.centred()[1], predictions.shape))
    top = _guess(trials, unit, x, trials.errors(predictions))

    def rung(climb: _Climb) -> _Climb:
        j, level = climb.rung, climb.level

        def step(i: Array, carry: tuple) -> tuple:
            return trials.step(carry[0], unit * 2**level, j * _STEPS + i)[:2]

        states, x = lax.fori_loop(jnp.int32(0), jnp.int32(_STEPS), step, (climb.states, climb.x))
        predictions = trials.predict(x)
        errors = trials.errors(predictions)
        if (
            trials.own_loss
        ):  # its mean is about 1 for a good fit, so half its change is like a log's
            score = climb.scores[j - 1] + trials.change_of_loss(climb.predictions, predictions) / 2
            score = jnp.where(j == climb.first, 0, score)
        else:
            held, shown = (
                jnp.log(e + eps(e) ** 2) for e in (errors, trials.errors(predictions, shown=True))
            )
            score = held - _PER_HALVING * level - _PER_CLOSER_FIT * shown

        # Until x predicts better than a constant, λ may be so large that nothing depends on it.
        informed = (errors[0] < 0.95 * blind[0]) | (level < top - 3 * _LEAP)
        worse = informed & (j > climb.first) & (score > climb.scores[j - 1])
        too_low = worse[0] & (j == 1)
        lower = jnp.clip(_guess(trials, unit, x, errors), level - _LEAP, level - 1)
        level = jnp.where(too_low, top + _LEAP, jnp.where(informed, lower, level - _LEAP))
        tables = climb.levels.at[j].set(climb.level), climb.scores.at[j].set(score)
        first, done = jnp.where(too_low, j + 1, climb.first), worse.any() & ~too_low
        return _Climb(states, x, predictions, j + 1, first, level, *tables, done)

    zero = jnp.zeros((), jnp.int32)
    tables = jnp.zeros(_RUNGS, unit.dtype), jnp.zeros((_RUNGS, len(blind)), unit.dtype)
    start = _Climb(states, x, predictions, zero, zero, top, *tables, jnp.array(False))
    end = lax.while_loop(lambda c: ~c.done & (c.rung < _RUNGS), rung, varying(start))

    kinds = [_best_level(end, scores) for scores in end.scores.T]
    # Bands that want a larger λ than scattered data do have met errors that neighbours share.
    # Some of those reach even into the bands, so go on in that direction.
    excess = jnp.maximum(kinds[-1] - kinds[0], 0)
    level = jnp.round(4 * (kinds[0] + excess + jnp.minimum(excess / 2, 1))) / 4
    # If no λ made a difference the data say nothing of the noise, and are taken as they are.
    unknowable = trials.errors(end.predictions)[0] == blind[0]
    return jnp.where(unknowable, -jnp.inf, level), end.x.mean(axis=0)


def _guess(trials: Trials, unit: Array, x: Array, errors: Array) -> Array:
    """A level above the best: where fit and penalty would balance if the error were all noise."""
    count = jnp.minimum(trials.problem.data_size, x[0].size)
    misfit = errors[0] * jnp.sqrt(count) * (1 if trials.own_loss else trials.unit)
    level = jnp.round(jnp.log2(_balance(trials.problem, x[0], misfit) / unit))
    return jnp.where(jnp.isfinite(level), jnp.minimum(level, 0), 0)


def _best_level(end: _Climb, scores: Array) -> Array:
    """The bottom of the parabola through the best rung and its neighbours."""
    rungs = jnp.arange(_RUNGS, dtype=end.rung.dtype)
    counted = jnp.where((end.first <= rungs) & (rungs < end.rung), scores, jnp.inf)
    best = jnp.argmin(counted).astype(rungs.dtype)
    around = jnp.clip(best + rungs[:3] - 1, end.first, end.rung - 1)
    (high, middle, low), (above, here, below) = end.levels[around], scores[around]
    upper, lower = divide(above - here, high - middle), divide(here - below, middle - low)
    bottom = (high + middle) / 2 - divide(upper * (high - low), 2 * (upper - lower))
    return jnp.where((high > middle) & (middle > low) & (upper > lower), bottom, middle)
