"""Find λ for a `Denoiser`, where it is the variance of the noise.

A datum of leverage h leaves 1 − h times the residual when it is fitted that it leaves when it is
held out. For a posterior mean, the mean product of the two is the noise's variance. That product
hardly depends on λ, so a trial needs no ladder of values: each step takes its λ from the last.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.mesh import varying
from jflex.core.numerics import divide, like, norm, square_root
from jflex.core.solution import Scores
from jflex.loop.steps import keep_if_stopped
from jflex.methods.base import Iterate
from jflex.methods.denoising.method import passes_of
from jflex.posing.problem import Problem, less_mean
from jflex.rules.base import Rule
from jflex.search.chosen import Validated
from jflex.search.trials import Trials
from jflex.search.tuning import TUNING


class _Search(NamedTuple):
    """Variances are over `unit`."""

    latest: Array  # the variance for the trial's next step
    likeness: Array
    rows: Array  # for each step of this trial, its variance and its validation error
    pool: Array  # the sums of the earlier trials' last variance and likeness, and their number
    level: Array  # log₂ of the variance that they choose


class NoiseLevel(Trials):
    """The options are those of `Validation`."""

    def __init__(
        self, problem: Problem, safety: Array, known: Array | None, across: str | None
    ) -> None:
        super().__init__(problem)
        self.safety, self.known, self.across = safety, known, across
        unit = divide(norm(less_mean(problem)[0]), jnp.sqrt(problem.data_size)) ** 2
        self.unit = unit if across is None else varying(lax.pmean(unit, across), unit)

    def first(self) -> tuple[Any, _Search]:
        zero = jnp.zeros_like(self.scale)
        rows = jnp.zeros((passes_of(self.problem), 2), zero.dtype)
        return 0, _Search(zero, zero, rows, jnp.zeros(3, zero.dtype), zero)

    def rule(self, searching: Array, search: _Search) -> Rule:
        chosen = self.safety * self.unit * jnp.exp2(search.level)
        chosen = chosen if self.known is None else jnp.where(self.known < 0, chosen, self.known)
        return Validated(jnp.where(searching, self.unit * search.latest, chosen), 0 * chosen)

    def entered(self, phase: Any, search: _Search) -> tuple[Problem, _Search]:
        own = jnp.stack([search.latest, search.likeness, like(phase > 0, self.scale)])
        own = own if self.across is None else varying(lax.psum(own, self.across), own)
        pool = search.pool + own
        variance, likeness, _ = divide(pool, pool[2])
        shared = TUNING.for_a_denoiser * (likeness + TUNING.white)  # the correlation itself
        level = jnp.log2(variance) + jnp.clip(shared, 0, TUNING.reach / 2)
        # Rounded, so that a small change of b leaves it alone, and a derivative takes it as fixed.
        search = search._replace(pool=pool, level=jnp.round(8 * level) / 8)
        start = jnp.full_like(level, 2.0**TUNING.probe)
        return super().entered(phase, search._replace(latest=start))

    def observed(
        self, phase: Array, search: _Search, steps: Array, old: Array, new: Iterate, active: Array
    ) -> tuple[_Search, Array]:
        prediction = self.predicted(new.x)
        root = square_root(self.problem.noise_weights(prediction))
        validation, training, *_ = self.means(phase, root * jnp.abs(self.problem.b - prediction))
        # The mean of |e|² over the square of the mean of |e|, for Gaussian noise.
        ratio = 4 / math.pi if jnp.iscomplexobj(prediction) else math.pi / 2
        later = jnp.arange(1, len(search.rows) + 1, dtype=steps.dtype)[:, None] >= steps
        seen = search._replace(
            latest=divide(ratio * validation * training, self.unit),
            likeness=self.likeness(phase, prediction),
            rows=jnp.where(later, jnp.stack([search.latest, validation])[None], search.rows),
        )
        return keep_if_stopped(active, seen, search), steps >= len(search.rows)

    def scores(self, search: _Search) -> Scores:
        variances, errors = search.rows.T
        return Scores(self.unit * variances, divide(errors, errors.min()))
