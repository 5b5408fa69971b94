"""The validation score as a function of λ, pooled over the folds.

Trials stop at different levels of λ, so each one's scores are interpolated onto one grid.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jflex.core.numerics import divide, like

# λ stays on this grid, so a small change of b leaves it alone, and a derivative takes it as fixed.
_LEVELS = np.arange(4, -36, -1 / 8)
# The score's standard error, as a multiple of `chance`. For the log of the mean of n absolute
# errors it is 0.75 / √n.
_STANDARD_ERROR = 2.5


class Curve(NamedTuple):
    """Scores have a column for each kind of validation data. Only their differences matter."""

    stages: Array  # how many this trial has scored
    levels: Array  # of the last three
    scores: Array
    least: Array
    own: Array  # this trial's scores on the grid; past its ends, the nearest one repeats
    covered: Array  # the part of the grid between its ends
    total: Array  # the sums of those two over the trials before it
    coverage: Array

    @classmethod
    def empty(cls, score: Array) -> Self:
        zero, grid = jnp.zeros_like(score), jnp.zeros(len(_LEVELS), score.dtype)
        table = jnp.zeros((len(_LEVELS), len(score)), score.dtype)
        return cls(jnp.int32(0), grid[:3], table[:3], zero, table, grid, table, grid)

    @property
    def rise(self) -> Array:
        """How far the latest scores are above the least."""
        return self.scores[-1] - self.least

    def spans(self, level: Array) -> Array:
        return level > float(_LEVELS[-1])

    def extended(self, level: Array, change: Array, ignored: Array, steepness: float) -> Self:
        """With one more stage, whose scores differ from the last one's by `change`.

        Between stages the score is a line plus a multiple of exp(−steepness · level). As the
        steepness nears zero, that becomes a parabola.
        """
        first, grid = self.stages == 0, like(_LEVELS, level)
        score = jnp.where(first, 0, self.scores[-1] + change)
        levels = jnp.where(first, level, jnp.append(self.levels[1:], level))
        scores = jnp.where(first, 0, jnp.concatenate([self.scores[1:], score[None]]))

        (a, b, c), t = levels, jnp.maximum(grid, level)[:, None]

        def chord(at_b: Array, at_c: Array, t: Array) -> Array:
            return at_c + (t - c) * divide(at_c - at_b, c - b)

        def bulge(t: Array) -> Array:
            at_t, at_b = (jnp.expm1(steepness * (c - u)) for u in (t, b))
            return at_t - chord(at_b, 0 * at_b, t)

        bend = jnp.where(a > b, divide(scores[0] - chord(scores[1], scores[2], a), bulge(a)), 0)
        values = chord(scores[1:2], scores[2:], t) + bend[None] * bulge(t)
        # Two curves pass between each pair of stages. The one centred on the better stage counts.
        top = jnp.where(scores[1] < scores[0], a, b)
        own = jnp.where(grid[:, None] <= top[None], values, jnp.where(first, 0, self.own))
        return self._replace(
            stages=jnp.where(ignored, 0, self.stages + 1),
            levels=levels,
            scores=scores,
            least=jnp.where(first, 0, jnp.minimum(self.least, score)),
            own=own,
            covered=jnp.where((level <= grid) & (grid <= b), 1, jnp.where(first, 0, self.covered)),
        )

    def pooled(self) -> Self:
        """With this trial added to the total, and room for the next."""
        total, coverage = self.total + self.own, self.coverage + self.covered
        return self._replace(stages=jnp.zeros_like(self.stages), total=total, coverage=coverage)


def chosen_level(curve: Curve, trials: int, chance: Array) -> Array:
    """The level of the least pooled score, among the levels that half the trials reached.

    With few data the score has several local minima, and the deepest may belong to an x that is
    mostly noise. So this takes the one at the largest λ that is within a standard error of the
    deepest (after Breiman and others, 1984).

    The bands that `folds.py` holds out may want a larger λ than the scattered data do. If their
    score also rises by more than `chance`, neighbouring pixels share their errors, and the bands' λ
    is taken. Such errors reach a little into the bands too, so λ is raised by half the difference
    again, and by at most an octave.
    """
    counted = 2 * curve.coverage >= trials
    scores = jnp.where(counted[:, None], curve.total / trials, jnp.inf)
    dips = scores <= jnp.concatenate([scores[1:], scores[-1:]])
    dips &= scores <= scores.min(axis=0, keepdims=True) + _STANDARD_ERROR * chance
    best = like(_LEVELS, chance)[jnp.argmax(dips, axis=0)]
    last = scores[len(_LEVELS) - 1 - jnp.argmax(counted[::-1]), -1]
    excess = jnp.where(last > scores[:, -1].min() + chance, jnp.maximum(best[-1] - best[0], 0), 0)
    return best[0] + excess + jnp.minimum(excess / 2, 1)
