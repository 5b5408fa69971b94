"""Find λ for a minimiser by continuation: λ falls in stages, and x follows it.

After each stage the trial scores x on the validation data, and it ends once that score has risen.
Coming from a large λ is also the fastest way to the minimiser for a small one, so the trial's best
x is a good start for the solve on all the data.

λ is handled as its level, log₂(λ / unit), so a change of 1 is an octave. The score is the log of
the validation error, plus a penalty for overfitting that `schedule.py` describes.
"""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.batching import anywhere, unless_alone
from jflex.core.mesh import varying
from jflex.core.numerics import divide, is_shorter, like, norm, square_root, times
from jflex.methods.base import Iterate, Method
from jflex.methods.common import data_as_image
from jflex.posing.problem import Problem, at_stage, has_inverse, less_mean
from jflex.priors.base import evaluate
from jflex.priors.parts import stand_in_for
from jflex.rules.base import Rule
from jflex.search.chosen import Validated
from jflex.search.curve import Curve, chosen_level
from jflex.search.race import Entry, Race
from jflex.search.schedule import bias_of, schedule_for
from jflex.search.trials import Trials

_STAGES = 26  # the most stages in a trial
_MOST_PATIENCE = 100  # steps that a stage may wait for its gap, while the score is falling steeply
_LARGEST_FALL = 3  # the most that the level falls from one stage to the next
_PROBE = -7  # the level of a trial's first step, which only measures how large the errors are
# The score of n validation data varies by chance by about this over √n, so a smaller rise is not
# taken for overfitting.
_CHANCE = 0.3
_UNCHANGED = 0.003  # a change in the log of the training error that counts as none
_STEEP = 0.2  # a change in a score that is too large to be chance, however few the data
_MEAN_DEVIATION = 0.8  # the mean of |e| for Gaussian noise of standard deviation 1
_TIGHTEST = 2e-4  # the least tolerance that the solve after the trials is given


class _Stage(NamedTuple):
    """Where the present stage began."""

    number: Array
    level: Array
    steps: Array
    x: Array
    errors: Array
    prediction: Array | None  # kept only if the score is a deviance
    restarted: Array  # whether this trial has begun again from a larger λ


class _Search(NamedTuple):
    stage: _Stage
    curve: Curve
    best: Array  # each trial's x of the least score
    best_levels: Array
    race: Race | None  # of those against the rival's
    informative: Array  # whether λ ever changed the validation error
    level: Array  # the choice of the trials so far
    tolerance: Array


class Continuation(Trials):
    """The trials of a minimiser. If `resumes`, the solve goes on from their x, and else from x0.

    `safety` and `known` are those of `Validation`. In a race, `rival` is the hybrid's entry.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        safety: Array,
        known: Array | None,
        resumes: bool,
        rival: Entry | None,
    ) -> None:
        super().__init__(problem)
        self.known, self.resumes, self.rival = known, resumes, rival
        self.deviance = problem.noise is not None and not problem.noise.majorises
        self.searched = dataclasses.replace(problem, prior=stand_in_for(problem.prior))
        # A λ in the problem's units: the one that weighs a first guess at x as much as b.
        unit = self._balance(*_first_guess(self.searched))
        self.unit = jnp.where(unit > 0, unit, 1)
        self.chance = _CHANCE * lax.rsqrt(jnp.maximum(self.counts[:, 0, 0].mean(), 1))
        self.schedule = schedule_for(self.searched, method, self.trials)
        self.safety = safety * bias_of(self.searched)

    def first(self) -> tuple[Any, _Search]:
        x, zero, no = jnp.zeros_like(self.problem.x0), jnp.zeros_like(self.scale), jnp.array(False)
        errors, count = jnp.zeros(self.folds.shape[1:3], zero.dtype), jnp.int32(0)
        prediction = jnp.zeros_like(self.problem.b) if self.deviance else None
        stage = _Stage(count, zero, count, x, errors, prediction, no)
        best, levels = (jnp.zeros((self.trials, *a.shape), a.dtype) for a in (x, zero))
        race = self.rival and Race(*jnp.zeros((2, self.trials, 4), zero.dtype))
        curve = Curve.empty(errors[0])
        search = _Search(stage, curve, best, levels, race, no, zero, zero + self.schedule.loosest)
        known = self.known
        return 0 if known is None else jnp.where(anywhere(known < 0), 0, self.trials), search

    def rule(self, searching: Array, search: _Search) -> Rule:
        lam = self.unit * jnp.exp2(jnp.where(searching, search.stage.level, search.level))
        lam *= jnp.where(searching, 1, self.safety)
        lam = lam if self.known is None else jnp.where(self.known < 0, lam, self.known)
        return Validated(lam, search.tolerance)

    def skips(self, phase: Array, search: _Search) -> Array | None:
        if search.race is None:
            return None
        race, last = search.race, phase == self.trials
        return (phase > 0) & ~jnp.where(last, race.minimiser_wins(), race.minimiser_contends())

    def posed(self, phase: Any, search: _Search) -> Problem:
        # Many trials mean few data. The trials' mean x is then a rough start, and the solve does
        # not count as resumed.
        rough = self.trials > 2 and not has_inverse(self.problem)
        resumed = self.resumes and not rough and self._tried(phase, search)
        return at_stage(super().posed(phase, search), resumed=resumed)

    def _tried(self, phase: Any, search: _Search) -> Array:
        """Whether this is the last phase, and trials have left an x for it."""
        return (phase == self.trials) & (search.stage.errors[0, 0] > 0)

    def entered(self, phase: Any, search: _Search) -> tuple[Problem, _Search]:
        start = {"number": -1, "level": _PROBE, "steps": 0, "restarted": False}
        stage = search.stage
        stage = stage._replace(**{k: jnp.full_like(getattr(stage, k), v) for k, v in start.items()})
        curve = search.curve.pooled()
        level = chosen_level(curve, self.trials, self.chance / self.trials**0.5) + self.schedule.lag
        # If no λ made a difference the data say nothing of the noise, and are taken as they are.
        chosen = jnp.where(search.informative, level, -jnp.inf)
        search = search._replace(stage=stage, curve=curve, level=chosen)
        problem = self.posed(phase, search)
        if self.resumes:
            # Start from a mean of the trials' x, weighted towards those whose best λ is near the
            # chosen one. One trial may favour a far smaller λ than the rest do, and its x is then
            # very noisy.
            shares = jax.nn.softmax(-jnp.abs(search.best_levels - level))
            mean = jnp.tensordot(like(shares, search.best), search.best, 1, precision="highest")
            x0 = jnp.where(self._tried(phase, search), mean, problem.x0)
            problem = dataclasses.replace(problem, x0=x0, warm_start=True)
        return problem, search

    def observed(
        self, phase: Array, search: _Search, steps: Array, old: Array, new: Iterate, active: Array
    ) -> tuple[_Search, Array]:
        stage, schedule, least = search.stage, self.schedule, self.schedule.least_steps
        taken, move = steps - stage.steps, norm(new.x - stage.x)
        settled = is_shorter(new.x - old, schedule.settled * move / least) | ~(move > 0)
        behind, steep = jnp.greater(new.gap, schedule.largest_gap), _fell_steeply(search.curve)
        patient = behind & (steep | (search.curve.stages < 2))
        spent = taken >= jnp.where(patient, _MOST_PATIENCE, schedule.most_steps)
        # The first stage is longer, since a prior may begin with a smoothed penalty.
        due = ((settled & ~behind) | spent) & (taken >= least + jnp.where(stage.number == 0, 3, 0))
        due = active & (due | (stage.number < 0) | new.solved)

        def next_stage() -> tuple[_Search, Array]:
            scored, over = self._scored(phase, search, steps, new.x, move)
            # Once x cannot keep up with λ, only a steep fall of the score is worth going on for.
            over |= behind & (scored.curve.stages > 1) & ~_fell_steeply(scored.curve)
            # A lower λ should fit the training data better. If it fits worse just after a steep
            # fall of the score, x has overshot against its bounds, and the stage goes on.
            worse = _log_ratio(scored.stage.errors[1, 0], stage.errors[1, 0]) > _UNCHANGED
            overshot = worse & steep & (taken < 8 * least)
            ends = unless_alone(due) & ~(overshot & (self.problem.bounds is not None))
            chosen = jax.tree.map(lambda a, b: jnp.where(ends, a, b), scored, search)
            return varying((chosen, over & ends), search)

        return lax.cond(anywhere(due), next_stage, lambda: varying((search, due & False), search))

    def _scored(
        self, phase: Array, search: _Search, steps: Array, x: Array, move: Array
    ) -> tuple[_Search, Array]:
        """The search once a stage has ended at x, and whether that ends the trial."""
        stage, prediction = search.stage, self.predicted(x)
        errors = self.errors(phase, prediction)
        validation, training = self._changes(phase, stage, errors, prediction)
        octaves = search.curve.levels[-1] - stage.level
        change = self._score_change(search, errors, validation, training, octaves)
        probing = stage.number < 0
        curve = search.curve.extended(stage.level, change, probing, self.schedule.steepness)

        # Overfitting raises the validation error alone. If the training error rose too, the model
        # is inexact, and the rise ends the trial only if it is large.
        risen = ~(curve.rise[0] <= jnp.where(training[0] < 0, self.chance, 10 * self.chance))
        risen |= curve.rise[-1] > jnp.maximum(_STEEP, 10 * self.chance)  # then the bands choose λ
        # If the second stage is already worse than the first, the best λ may lie above both.
        again = (curve.stages == 2) & (change[0] > 0) & ~stage.restarted
        level = self._next_level(stage, x, errors, validation[0] < 0.9 * training[0])
        level = jnp.where(again, search.curve.levels[-1] + _LARGEST_FALL, level)
        over = ~again & (risen | (stage.number >= _STAGES) | ~curve.spans(level))

        per_octave = move / jnp.maximum(octaves, 1)
        tolerance = self.schedule.negligible * divide(per_octave, norm(x - x.mean()))
        kept = prediction if self.deviance else None
        improved = curve.rise[0] <= 0
        search = search._replace(
            stage=_Stage(stage.number + 1, level, steps, x, errors, kept, stage.restarted | again),
            curve=curve._replace(stages=jnp.where(again, 0, curve.stages)),
            best=self.in_place_of(phase, improved, x, search.best),
            best_levels=self.in_place_of(phase, improved, stage.level, search.best_levels),
            informative=search.informative | ((stage.number >= 0) & (validation[0] != 0)),
            tolerance=jnp.clip(tolerance, _TIGHTEST, self.schedule.loosest),
        )
        if self.rival is None:
            return search, over
        rival, held = jax.tree.map(lambda rows: rows[phase], (self.rival, self.folds[:, 0, 0]))
        own, b = self.entry(x, prediction), divide(self.problem.b, self.scale)
        latest = lax.stop_gradient(Race.between(own, rival, held, b))
        race = jax.tree.map(partial(self.in_place_of, phase, improved), latest, search.race)
        return search._replace(race=race), over | (~probing & ~race.minimiser_contends())

    def _score_change(
        self, search: _Search, errors: Array, validation: Array, training: Array, octaves: Array
    ) -> Array:
        """How much the score rose over a stage in which λ fell by so many octaves. `validation`
        and `training` are the rises in the logs of those errors."""
        fallen = (search.curve.stages > 0) & (search.curve.least[0] < -self.chance)
        penalty = -self.schedule.overfit_penalty * _log_ratio(errors[1], search.stage.errors[1])
        least = self.schedule.least_penalty * octaves
        change = validation + jnp.where(fallen, jnp.maximum(penalty, least), penalty)
        # Until the score has first fallen, λ may be so large that nothing depends on it. Such a
        # plateau counts as a slight fall, so that the search goes on.
        plateau = ~fallen & (jnp.abs(training) < _UNCHANGED) & (change < self.chance)
        return jnp.where(plateau, jnp.minimum(change, -_UNCHANGED / 10), change)

    def _changes(self, phase: Array, stage: _Stage, errors: Array, prediction: Array) -> Array:
        """How much the log of each error rose during the stage.

        An absolute error favours the median, which for skewed noise such as counts is not the
        mean. So there this is the rise of half the mean deviance, by the midpoint rule.
        """
        if stage.prediction is None:
            return _log_ratio(errors, stage.errors)
        middle = (prediction + stage.prediction) / 2
        slope = times(self.problem.noise_weights(middle), middle - self.problem.b)
        rise = self.means(phase, (slope.conj() * (prediction - stage.prediction)).real)
        # `spread` is the errors' size over what the noise model expects. It is below 1 if much of
        # the field is empty, which dilutes the deviance in proportion. It is above 1 if the user
        # left out the camera's gain, which scales the deviance by its square.
        spread = (errors[1, 0] + stage.errors[1, 0]) / 2 / _MEAN_DEVIATION
        return divide(rise, spread * jnp.maximum(spread, 1))

    def _next_level(self, stage: _Stage, x: Array, errors: Array, far: Array) -> Array:
        """The level of the next stage.

        The best λ is still `far` while the validation error falls nearly as fast as the training
        error, and the stride is then doubled. The best λ also lies below the one at which fit and
        penalty would balance if the validation error were all noise, so λ may fall to that at once.
        """
        count = jnp.minimum(self.problem.data_size, float(x.size))
        misfit = errors[0, 0] * jnp.sqrt(count) * (1 if self.deviance else self.scale)
        ceiling = jnp.round(jnp.log2(self._balance(x, misfit) / self.unit))
        ceiling = jnp.where(jnp.isfinite(ceiling), jnp.minimum(ceiling, 0), 0)
        stride = self.schedule.stride * like(jnp.where(far & (stage.number > 0), 2, 1), ceiling)
        lower = jnp.clip(ceiling, stage.level - _LARGEST_FALL, stage.level - stride)
        return jnp.where(stage.number < 0, ceiling, lower)

    def _balance(self, x: Array, misfit: Array) -> Array:
        """The λ at which the penalty's majorant at x equals misfit²."""
        s = self.searched.transform(x)
        curvature = evaluate(self.searched.prior.curvature, s, jnp.zeros((), jnp.int32))
        return divide(misfit, norm(times(square_root(curvature), s))) ** 2


def _fell_steeply(curve: Curve) -> Array:
    """Whether the score did so in the latest stage."""
    return (curve.stages > 1) & (curve.scores[-2, 0] - curve.scores[-1, 0] > _STEEP)


def _log_ratio(new: Array, old: Array) -> Array:
    return jnp.log(jnp.where(new * old > 0, divide(new, old), 1))


def _first_guess(problem: Problem) -> tuple[Array, Array]:
    """A rough estimate of x, and the norm of b less the offset that the prior ignores."""
    kernel, shape = problem.unweighted.convolution_kernel(), problem.x0.shape
    if kernel is None or len(shape) != problem.b.ndim or has_inverse(problem):
        return problem.rough_solution(), norm(problem.centred()[1])
    # Blurred data are such an estimate already, and need no product to be compiled.
    return divide(data_as_image(problem), jnp.abs(kernel).sum()), norm(less_mean(problem)[0])
