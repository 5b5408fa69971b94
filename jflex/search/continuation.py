"""Find λ for a minimiser by continuation: λ falls in stages, and x follows it.

After each stage the trial scores x on the validation data, and it ends once that score has risen.
Coming from a large λ is also the fastest way to the minimiser for a small one, so the trial's best
x is a good start for the solve on all the data. `curve.py` describes levels and scores.
"""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.batching import anywhere, unless_alone
from jflex.core.mesh import varying
from jflex.core.numerics import divide, is_shorter, like, norm, normalise
from jflex.core.solution import Scores
from jflex.methods.base import Iterate, Method
from jflex.posing.problem import Problem, at_stage, has_inverse
from jflex.rules.base import Rule
from jflex.search.chosen import Validated
from jflex.search.curve import LEVELS, Curve, Pool, score_of, tolled
from jflex.search.race import Entry, Race
from jflex.search.trials import Trials
from jflex.search.tuning import TUNING
from jflex.search.units import balance, bias_of, unit_of
from jflex.search.verdict import hides_its_noise

_SCATTER = math.sqrt(math.pi / 2 - 1)  # the deviation of |e| over its mean, for Gaussian noise e
_STILL = TUNING.tolerances[0]  # a change of x, over its contrast, that counts as none


class _Stage(NamedTuple):
    """Where the present stage began."""

    number: Array  # −1 is a single step, which only measures how large the errors are
    level: Array
    steps: Array
    x: Array
    errors: Array
    spread: Array  # of Ψx


class _Search(NamedTuple):
    stage: _Stage
    curve: Curve
    pool: Pool  # of the trials before this one
    best: Array  # each trial's x of the least score
    best_levels: Array
    race: Race | None  # of those against the rival's
    change: Array  # of x in the latest octave, over its contrast
    level: Array  # the choice of the trials so far
    undecided: Array
    shared: Array  # whether the noise seems to be predicted too


class Continuation(Trials):
    """The trials of a minimiser. If `resumes`, the solve goes on from their x, and else from x0.
    The options are those of `Validation`. In a race, `rival` is the hybrid's entry."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        safety: Array,
        known: Array | None,
        across: str | None,
        resumes: bool,
        rival: Entry | None,
    ) -> None:
        super().__init__(problem)
        self.known, self.across, self.resumes, self.rival = known, across, resumes, rival
        self.unit = unit_of(problem, across)
        self.safety = safety * bias_of(problem)
        # The standard error of a trial's score. A smaller change is taken for chance.
        self.chance = _SCATTER * lax.rsqrt(jnp.maximum(self.counts[:, 0].mean(), 1))
        # Under a penalty that is not convex, noise comes in suddenly as λ falls, and the score is
        # flat just before that. So the strides are shorter, and a small gain is not doubted.
        convex = not problem.prior.curves_down()
        self.stride = 1 if convex else 0.5
        self.doubt = (convex and self.trials > 1) * TUNING.doubt * self.chance
        self.reweighs = convex and problem.noise is not None and problem.noise.majorises
        # The score has risen if it gains what fitting one datum's noise would add. A robust fit
        # needs more: its score wavers, and at too large a λ it drops bright points as outliers.
        self.least_rise = self.chance if self.reweighs else self.chance**2
        # A signal has few coefficients, so its own detail may spread them as noise would.
        self.reach = TUNING.reach / (2 if len(self.axes) == 1 else 1)
        self.loosest = TUNING.tolerances[1] * self.stride**2
        self.has_gap = method.creeps and convex and has_inverse(problem)
        # Steps are cheap where data are few, and such problems are often badly conditioned.
        self.pace = TUNING.pace + (0 if self.has_gap else self.trials - 1)
        self.settled = TUNING.settled / (1 if self.has_gap else TUNING.patience**method.creeps)

    def first(self) -> tuple[Any, _Search]:
        x, zero = jnp.zeros_like(self.problem.x0), jnp.zeros_like(self.scale)
        errors, count = jnp.zeros_like(self.counts[0]), jnp.int32(0)
        stage, curve = _Stage(count, zero, count, x, errors, zero), Curve.empty(zero)
        pool = Pool(curve.table, curve.covered, zero, zero)
        best, levels = (jnp.zeros((self.trials, *a.shape), a.dtype) for a in (x, zero))
        no, race = count > 0, self.rival and Race(*jnp.zeros((2, self.trials, 4), zero.dtype))
        search = _Search(stage, curve, pool, best, levels, race, zero + jnp.inf, zero, no, no)
        known = self.known
        return 0 if known is None else jnp.where(anywhere(known < 0), 0, self.trials), search

    def rule(self, searching: Array, search: _Search) -> Rule:
        lam = self.unit * jnp.exp2(jnp.where(searching, search.stage.level, search.level))
        lam *= jnp.where(searching, 1, self.safety)
        lam = lam if self.known is None else jnp.where(self.known < 0, lam, self.known)
        tolerance = jnp.clip(TUNING.negligible * search.change, _STILL, self.loosest)
        return Validated(lam, tolerance)

    def skips(self, phase: Array, search: _Search) -> Array | None:
        if search.race is None:
            return None
        wins, contends = self.wins(search), search.race.minimiser_contends()
        return (phase > 0) & ~jnp.where(phase == self.trials, wins, contends)

    def wins(self, search: _Search) -> Array:
        """Whether the minimiser wins its race. If noise can be predicted, a lead means nothing."""
        race = cast(Race, search.race)
        return race.minimiser_wins() | (race.minimiser_contends() & search.shared)

    def posed(self, phase: Any, search: _Search) -> Problem:
        # Many trials mean few data. The trials' mean x is then a rough start, and the solve does
        # not count as resumed.
        rough = self.trials > 2 and not has_inverse(self.problem)
        resumed = self.resumes and not rough and self._has_start(phase, search)
        return at_stage(super().posed(phase, search), resumed=resumed)

    def entered(self, phase: Any, search: _Search) -> tuple[Problem, _Search]:
        stage, curve = search.stage, search.curve
        scored = like((curve.stages > 0) & (stage.errors[0] > 0), self.scale)
        unsettled = like((search.change > _STILL) & (stage.errors[0] > 0), scored)
        own = Pool(curve.table * scored, curve.covered * scored, scored, unsettled)
        own = own if self.across is None else varying(lax.psum(own, self.across), own)
        pool = jax.tree.map(jnp.add, search.pool, own)
        doubt = self.doubt * lax.rsqrt(jnp.maximum(pool.trials / self.trials, 1))
        level, undecided, shared = pool.choice(doubt, self.reach)
        # If no λ made a difference the data say nothing of the noise, and are taken as they are.
        informative = pool.table[:, 0].any()
        undecided |= ~informative & (pool.trials > 0)
        probe = jnp.full_like(level, TUNING.probe)
        search = search._replace(
            stage=stage._replace(number=0 * stage.number - 1, level=probe, steps=0 * stage.steps),
            curve=curve._replace(stages=0 * curve.stages),
            pool=pool,
            level=jnp.where(informative, level, -jnp.inf),
            undecided=undecided,
            shared=undecided | shared,
        )
        problem = self.posed(phase, search)
        if self.resumes:
            # Start from a mean of the trials' x, weighted towards those whose best λ is near the
            # chosen one. One trial may favour a far smaller λ than the rest do, and its x is then
            # very noisy.
            shares = jax.nn.softmax(-jnp.abs(search.best_levels - level))
            mean = jnp.tensordot(like(shares, search.best), search.best, 1, precision="highest")
            x0 = jnp.where(self._has_start(phase, search), mean, problem.x0)
            problem = dataclasses.replace(problem, x0=x0, warm_start=True)
        return problem, search

    def observed(
        self, phase: Array, search: _Search, steps: Array, old: Array, new: Iterate, active: Array
    ) -> tuple[_Search, Array]:
        stage, taken, move = search.stage, steps - search.stage.steps, norm(new.x - search.stage.x)
        settled = is_shorter(new.x - old, self.settled * move / self.pace) | ~(move > 0)
        behind = jnp.greater(new.gap, TUNING.gap if self.has_gap else jnp.inf)
        patient = behind & (search.curve.fell(self.chance) | (search.curve.stages < 2))
        most = (TUNING.patience + 1) * self.pace * (TUNING.patience if self.has_gap else 1)
        spent = taken >= most * jnp.where(patient, TUNING.patience, 1)
        # The first stage is longer, since a prior may begin with a smoothed penalty.
        least = self.pace + jnp.where(stage.number == 0, TUNING.pace, 0)
        due = ((settled & ~behind) | spent) & (taken >= least)
        due = active & (due | (stage.number < 0) | new.solved)

        def next_stage() -> tuple[_Search, Array]:
            scored, over = self._scored(phase, search, steps, new.x, move)
            # Once x cannot keep up with λ, only a clear fall of the score is worth going on for.
            over |= behind & (scored.curve.stages > 1) & ~scored.curve.fell(self.chance)
            ends = unless_alone(due)
            chosen = jax.tree.map(lambda a, b: jnp.where(ends, a, b), scored, search)
            return varying((chosen, over & ends), search)

        return lax.cond(anywhere(due), next_stage, lambda: varying((search, due & False), search))

    def is_undecided(self, search: _Search) -> Array:
        # Data that are predicted to rounding error leave nothing to decide.
        inexact = search.stage.errors[0] * self.problem.b.size**0.5 > _STILL
        return inexact & (search.undecided | hides_its_noise(self.problem))

    def scores(self, search: _Search) -> Scores:
        scores, rows = search.pool.scores(), jnp.arange(len(LEVELS))
        counted = jnp.isfinite(scores)
        rows = jnp.minimum(jnp.argmax(counted) + rows, jnp.where(counted, rows, 0).max())
        lam = self.unit * jnp.exp2(like(LEVELS, scores)[rows])
        return Scores(lam, jnp.exp(scores[rows] - scores.min()))

    def _has_start(self, phase: Any, search: _Search) -> Array:
        """Whether this is the last phase, and trials have left an x for it."""
        return (phase == self.trials) & (search.stage.errors[0] > 0)

    def _scored(
        self, phase: Array, search: _Search, steps: Array, x: Array, move: Array
    ) -> tuple[_Search, Array]:
        """The search once a stage has ended at x, and whether that ends the trial."""
        stage, prediction = search.stage, self.predicted(x)
        errors, probing = self.errors(phase, prediction), search.stage.number < 0
        rises, likeness = _rise(stage.errors, errors), self.likeness(phase, prediction)
        spread = self._spread(x) if self.axes else stage.spread  # with no likeness there is no toll
        curve = search.curve.extended(stage.level, rises, _rise(stage.spread, spread), likeness)
        octaves = jnp.maximum(search.curve.levels[-1] - stage.level, 1)
        change = divide(move / octaves, norm(x - x.mean()))

        # Under a convex penalty a lower λ fits better. If it does not, the weights of a robust fit
        # are swinging, and more stages would measure only how they settle.
        swings = self.reweighs & (rises[:2] > 0).all()
        # A minimum has a rise on each side. If the score rose at once, begin again further up. A
        # swing earns that only once. So does a rise from the toll alone, by an octave, and not for
        # a sparse x: further up, the toll would take x's growth from nothing for noise.
        once = stage.number == 1
        rose = (score_of(curve.rows[-1]) > self.least_rise) & (once | ~swings)
        tolled_rose = (tolled(curve.rows[-1]) > self.chance**2) & (not has_inverse(self.problem))
        higher = search.curve.levels[-1] + jnp.where(rose, TUNING.pace, 1.0)
        again = (curve.stages == 2) & (rose | (once & tolled_rose)) & (higher <= float(LEVELS[0]))
        lower = self._next_level(stage, x, self.misfit(phase, prediction, errors))
        level = jnp.where(again, higher, lower)
        still = (change < _STILL) & (score_of(curve.rows[-1]) < -self.chance)
        over = curve.overfits(self.chance) | still | (swings & (curve.stages > 2))
        over = ~again & (over | (level <= float(LEVELS[-1])))

        improved = curve.improved
        search = search._replace(
            stage=_Stage(stage.number + 1, level, steps, x, errors, spread),
            curve=curve._replace(stages=jnp.where(again | probing, 0, curve.stages)),
            best=self.in_place_of(phase, improved, x, search.best),
            best_levels=self.in_place_of(phase, improved, stage.level, search.best_levels),
            change=change,
        )
        if self.rival is None:
            return search, over
        rival, held = jax.tree.map(lambda rows: rows[phase], (self.rival, self.folds[:, 0]))
        own, b = self.entry(x, prediction), divide(self.problem.b, self.scale)
        latest = lax.stop_gradient(Race.between(own, rival, held, b))
        race = jax.tree.map(partial(self.in_place_of, phase, improved), latest, search.race)
        return search._replace(race=race), over | (~probing & ~race.minimiser_contends())

    def _spread(self, x: Array) -> Array:
        """‖Ψx‖₁ / ‖Ψx‖₂. Smooth noise may make x ring, so that Ψx grows and does not spread, and so
        its size counts a little too. A robust fit has its bands for that."""
        coefficients, size = normalise(self.problem.transform(x))
        return jnp.abs(coefficients).sum() * size ** (TUNING.growth * (self.problem.noise is None))

    def _next_level(self, stage: _Stage, x: Array, error: Array) -> Array:
        """The best λ lies below the one at which fit and penalty would balance if the validation
        error were all noise, so λ may fall to that at once."""
        misfit = error * jnp.sqrt(jnp.minimum(self.problem.data_size, float(x.size)))
        ceiling = jnp.round(jnp.log2(balance(self.problem, x, misfit) / self.unit))
        ceiling = jnp.where(jnp.isfinite(ceiling), jnp.minimum(ceiling, 0), 0)
        lower = jnp.clip(ceiling, stage.level - TUNING.pace, stage.level - self.stride)
        return jnp.where(stage.number < 0, ceiling, lower)


def _rise(old: Array, new: Array) -> Array:
    """Of the log; or none if either is zero."""
    return jnp.log(jnp.where(old * new > 0, divide(new, old), 1))
