"""Find λ for a minimiser, by coming down to it in one trial solve.

Each rung lowers λ, by more while it is far off, and takes a few more steps. Coming from above is
also the fastest way to the minimiser for a small λ, so the trial's x is a good start for the solve
on all the data.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from jflex._numerics import divide, like, norm, square_root, times, varying
from jflex._problem import Problem
from jflex.priors.base import evaluate
from jflex.rules.held_out.trials import Trials

_LEAST_STEPS, _MOST_STEPS = 4, 16  # on a rung
_FOLLOWED = 0.07  # x has followed λ once a step adds this little to the rung's move
_NEGLIGIBLE = 0.07  # a step that moves x by this share of what halving λ does
_LEAP = 3  # halvings, taken at once while far from the answer
# A datum's neighbours predict it even when each of them is fitted exactly, so too small a λ harms
# the held-out error much less than it harms x. So a closer fit to the data shown has this price.
_CLOSER_FIT = 0.055
# The least change of a log error that counts.
_CLEAR_RISE = 0.003
# A penalty that curves down lets go of the noise all at once, so below the best λ the error grows
# as about this power of 1 / λ. It is given per octave.
_STEEPNESS = 1.5 * math.log(2)


class _Spacing(NamedTuple):
    far: float  # the least halvings from rung to rung
    near: float
    rungs: int  # at most
    loosest: float  # tolerance for the solve that follows


_USUAL, _CLOSE = _Spacing(2.0, 1.0, 14, 5e-3), _Spacing(1.0, 0.5, 20, 2e-3)


class _Climb(NamedTuple):
    states: PyTree
    x: Array
    predictions: Array
    moved: Array  # how far x did for a halving of λ, on the last rung
    steps: Array
    rung: Array
    first: Array  # the first rung that counts
    level: Array  # log₂ of the next λ, over the unit
    levels: Array
    scores: (
        Array  # for each rung and each kind of held-out data, the log of the error, less a constant
    )
    done: Array


def unit_of_lam(problem: Problem) -> Array:
    """A λ in the units of the problem: the one that weighs a first guess at x as much as b."""
    x = problem.rough_solution()
    unit = _balance(problem, x, norm(problem.centred()[1]))
    return jnp.where(unit > 0, unit, 1)


def _balance(problem: Problem, x: Array, misfit: Array) -> Array:
    """The λ at which the penalty's majorant at x equals misfit²."""
    s = problem.transform(x)
    curvature = evaluate(problem.prior.curvature, s, jnp.zeros((), jnp.int32))
    return divide(misfit, norm(times(square_root(curvature), s))) ** 2


def descend(trials: Trials, unit: Array) -> tuple[Array, Array, Array]:
    """log₂(λ / unit) for the best λ; an x near its minimiser; and a change of x, over its contrast,
    that is small beside what the doubt in λ leaves open."""
    problem = trials.problem
    states, x = trials.start(problem.max_steps)
    predictions = trials.predict(x)
    blind = trials.errors(jnp.broadcast_to(problem.b - problem.centred()[1], predictions.shape))
    top = _guess(trials, unit, x, trials.errors(predictions))
    # A blur wide enough for bands to be held out softens even a steep score.
    steep = problem.prior.curves_down()
    spacing = _CLOSE if steep and len(blind) == 1 else _USUAL

    def rung(climb: _Climb) -> _Climb:
        j, level = climb.rung, climb.level

        states, x, steps = _follow(trials, climb, unit * 2**level)
        predictions = trials.predict(x)
        errors = trials.errors(predictions)
        worsening, far = _compared(trials, climb.predictions, predictions)
        score = climb.scores[j - 1] + worsening

        scores = climb.scores.at[j].set(score)
        risen = _rise(scores, climb.first, j) > _CLEAR_RISE
        # Until x predicts better than a constant, λ may be so large that nothing depends on it.
        # Under heavy noise it never does, but then the score soon rises.
        informed = (
            (errors[0] < 0.95 * blind[0]) | risen[0] | (climb.first > 0) | (level < top - 3 * _LEAP)
        )
        worse = (
            risen.at[0].set(score[0] > climb.scores[j - 1, 0] - 1e-5) & informed & (j > climb.first)
        )
        too_low = worse[0] & (j == 1)
        stride = like(jnp.where(far & (j > 0), spacing.far, spacing.near), level)
        lower = jnp.clip(_guess(trials, unit, x, errors), level - _LEAP, level - stride)
        level = jnp.where(too_low, top + _LEAP, jnp.where(informed, lower, level - _LEAP))
        tables = climb.levels.at[j].set(climb.level), scores
        first, done = jnp.where(too_low, j + 1, climb.first), worse.any() & ~too_low
        moved = norm(x - climb.x) / jnp.maximum(climb.levels[j - 1] - climb.level, 1)
        return _Climb(states, x, predictions, moved, steps, j + 1, first, level, *tables, done)

    zero = jnp.zeros((), jnp.int32)
    tables = (
        jnp.zeros(spacing.rungs, unit.dtype),
        jnp.zeros((spacing.rungs, len(blind)), unit.dtype),
    )
    start = _Climb(
        states, x, predictions, 0 * unit, zero, zero, zero, top, *tables, jnp.array(False)
    )
    end = lax.while_loop(lambda c: ~c.done & (c.rung < spacing.rungs), rung, varying(start))

    kinds = [_best_level(end, scores, steep) for scores in end.scores.T]
    # Bands that want a larger λ than scattered data do have met errors that neighbours share.
    # Some of those reach even into the bands, so go on in that direction.
    excess = jnp.maximum(kinds[-1] - kinds[0], 0)
    excess = jnp.where(_rise(end.scores, end.first, end.rung - 1)[-1] > _CLEAR_RISE, excess, 0)
    grid = 8 if steep else 4
    level = jnp.round(grid * (kinds[0] + excess + jnp.minimum(excess / 2, 1))) / grid
    # If no λ made a difference the data say nothing of the noise, and are taken as they are.
    unknowable = trials.errors(end.predictions)[0] == blind[0]
    tolerance = jnp.clip(
        _NEGLIGIBLE * divide(end.moved, norm(end.x - end.x.mean())), 2e-4, spacing.loosest
    )
    return jnp.where(unknowable, -jnp.inf, level), end.x.mean(axis=0), tolerance


def _follow(trials: Trials, climb: _Climb, lam: Array) -> tuple[PyTree, Array, Array]:
    """Take steps until x has followed λ to this value: the states, x, and the steps in all."""
    # The first rung must also outlast the easy penalties that a prior may begin with.
    least = jnp.maximum(climb.steps + _LEAST_STEPS, 2 * _LEAST_STEPS)

    def step(carry: tuple) -> tuple:
        states, before, k, _ = carry
        states, x, _ = trials.step(states, lam, k)
        return states, x, k + 1, norm(x - before) > _FOLLOWED * norm(x - climb.x)

    def unfinished(carry: tuple) -> Array:
        _, _, k, moving = carry
        return (k < least) | (moving & (k < climb.steps + _MOST_STEPS))

    start = climb.states, climb.x, climb.steps, jnp.array(True)
    return lax.while_loop(unfinished, step, varying(start))[:3]


def _compared(trials: Trials, before: Array, after: Array) -> tuple[Array, Array]:
    """For each kind of held-out data, how much worse the later predictions are, as a log. And
    whether those data gained nearly as much as the data shown, so that the best λ is still far."""
    held, shown, doubt = trials.worsening(before, after)
    # Under a model that is not exact, some data fare worse as others are fitted better. That is no
    # sign of fitting the noise if it befalls the data shown too, or if those hardly gained and
    # chance explains the difference.
    innocent = (shown > 0) | ((shown > -_CLEAR_RISE) & (held - shown < 2 * doubt))
    priced = held - (0 if trials.own_loss else _CLOSER_FIT * shown)
    far = innocent[0] | (held[0] < 0.9 * shown[0])
    return jnp.where(innocent, jnp.minimum(priced, -_CLEAR_RISE / 10), priced), far


def _guess(trials: Trials, unit: Array, x: Array, errors: Array) -> Array:
    """A level above the best: where fit and penalty would balance if the error were all noise."""
    count = jnp.minimum(trials.problem.data_size, x[0].size)
    misfit = errors[0] * jnp.sqrt(count) * (1 if trials.own_loss else trials.unit)
    level = jnp.round(jnp.log2(_balance(trials.problem, x[0], misfit) / unit))
    return jnp.where(jnp.isfinite(level), jnp.minimum(level, 0), 0)


def _counted(scores: Array, first: Array, last: Array) -> Array:
    rungs = lax.broadcasted_iota(first.dtype, scores.shape, 0)
    return jnp.where((first <= rungs) & (rungs <= last), scores, jnp.inf)


def _rise(scores: Array, first: Array, last: Array) -> Array:
    """How far the last rung's scores are above the least."""
    return scores[last] - _counted(scores, first, last).min(axis=0)


def _best_level(end: _Climb, scores: Array, steep: bool) -> Array:
    """The bottom of a curve through the best rung and its neighbours: a parabola, or if `steep`, a
    line in log λ plus a power of 1 / λ."""
    best = jnp.argmin(_counted(scores, end.first, end.rung - 1)).astype(end.rung.dtype)
    around = jnp.clip(best + jnp.arange(-1, 2, dtype=best.dtype), end.first, end.rung - 1)
    (high, middle, low), (above, here, below) = end.levels[around], scores[around]
    upper, lower = divide(above - here, high - middle), divide(here - below, middle - low)
    bottom = (high + middle) / 2 - divide(upper * (high - low), 2 * (upper - lower))
    if steep:
        rises = (jnp.expm1(_STEEPNESS * (middle - level)) for level in (high, low))
        gentle, sharp = map(divide, rises, (middle - high, middle - low))
        weight = divide(upper - lower, sharp - gentle)
        ratio = divide(_STEEPNESS * weight, upper + weight * gentle)
        bottom = jnp.clip(middle + jnp.log(jnp.where(ratio > 0, ratio, 1)) / _STEEPNESS, low, high)
    return jnp.where((high > middle) & (middle > low) & (upper > lower), bottom, middle)
