"""The validation and training errors as functions of λ, and the λ that they choose.

λ is handled as its level, log₂(λ / unit). A row describes one level: the logs of the validation and
training errors; the log of the error in the bands, or if there are none the first again; the toll
so far; and how alike neighbouring residuals are. Of the first four only differences matter. Trials
stop at different levels, so their rows are interpolated onto one grid, on which they are pooled.

The toll is for noise that neighbours share. Fitting that lowers the validation error, just as
fitting signal does. But signal gathers Ψx into few coefficients, and noise spreads it over many.
So each rise in its spread, ‖Ψx‖₁ / ‖Ψx‖₂, is charged in proportion to how alike the residuals are.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jflex.core.numerics import divide, like
from jflex.search.tuning import TUNING

# λ stays on this grid, so a small change of b leaves it alone, and a derivative takes it as fixed.
LEVELS = np.arange(4, -36, -1 / 8)


def score_of(rows: Array, price: float = TUNING.price) -> Array:
    """The log of the validation error, plus a penalty for overfitting."""
    return rows[..., 0] - price * rows[..., 1]


def tolled(rows: Array) -> Array:
    """The score with the toll. That never falls, so it chooses λ but cannot end a trial."""
    return score_of(rows) + rows[..., 3]


class Curve(NamedTuple):
    """One trial's rows so far."""

    stages: Array  # how many it has scored
    levels: Array  # of the last three
    rows: Array  # at those levels
    least: Array  # the rows of the least score: plain, with the toll, and at the strict price
    improved: Array  # whether the latest row is the second of those, and so has the best x
    table: Array  # on the grid; past the trial's ends, the nearest row repeats
    covered: Array  # 1 on the part of the grid between those ends

    @classmethod
    def empty(cls, zero: Array) -> Self:
        table = jnp.zeros((len(LEVELS), 5), zero.dtype)
        return cls(jnp.int32(0), table[:3, 0], table[:3], table[:3], zero > 0, table, table[:, 0])

    def fell(self, chance: Array) -> Array:
        """Whether the score did so in the latest stage, by more than chance and the toll."""
        _, before, latest = self.rows
        return (self.stages > 1) & (tolled(before - latest) > chance)

    def overfits(self, chance: Array) -> Array:
        """Whether the score has risen, and the validation error has drawn away from the training
        error; if both rose together, x is only crossing a plateau. Or else whether the fit is so
        far past both stricter choices that it must be of noise."""
        rise, apart = (score_of(self.rows[-1] - self.least[0], p) for p in (TUNING.price, 1))
        hopeless = self.least[1:, 1].min() - self.rows[-1, 1] > float(np.log(TUNING.overfitted))
        return ~(jnp.minimum(rise, apart) <= chance) | hopeless

    def extended(self, level: Array, rises: Array, spreading: Array, likeness: Array) -> Self:
        """With one more stage, in which the logs of the errors and of the spread rose so much.
        Between stages the rows follow parabolas."""
        first, grid = self.stages == 0, like(LEVELS, level)
        # This is the correlation itself. A signal whose noise is fitted leaves residuals that
        # alternate, which counts the same.
        excess = jnp.maximum(jnp.abs(likeness) + TUNING.white, 0)
        toll = TUNING.toll * excess * jnp.maximum(spreading, 0)
        rises = jnp.append(jnp.resize(rises, (3,)), toll)
        row = jnp.append(jnp.where(first, 0, self.rows[-1, :4] + rises), likeness)[None]
        levels = jnp.where(first, level, jnp.append(self.levels[1:], level))
        rows = jnp.where(first, row, jnp.concatenate([self.rows[1:], row]))

        (a, b, c), t = levels, jnp.maximum(grid, level)[:, None]
        slopes = divide(rows[1:] - rows[:2], (levels[1:] - levels[:2])[:, None])
        bend = jnp.where(a > b, divide(slopes[1:] - slopes[:1], c - a), 0)
        values = row + (t - c) * (slopes[1:] + (t - b) * bend)
        # Two parabolas pass between each pair of stages. The one centred on the better one counts.
        top = jnp.where(score_of(rows[1] - rows[0]) < 0, a, b)
        table = jnp.where(first | (grid[:, None] <= top), values, self.table)
        covered = jnp.where((level <= grid) & (grid <= b), 1, jnp.where(first, 0, self.covered))
        plain, charged, strict = row - self.least
        gains = score_of(plain), tolled(charged), score_of(strict, TUNING.strict_price)
        better = first | (jnp.stack(gains) <= 0)
        least = jnp.where(better[:, None], row, self.least)
        return type(self)(self.stages + 1, levels, rows, least, better[1], table, covered)


class Pool(NamedTuple):
    """The sums of some trials' curves."""

    table: Array
    covered: Array
    trials: Array
    unsettled: Array  # how many ended while λ still changed x

    def scores(self) -> Array:
        """The mean scores, with the toll."""
        return self._mean(tolled(self.table))

    def choice(self, doubt: Array, reach: float = TUNING.reach) -> tuple[Array, Array, Array]:
        """The chosen level; whether the plain score, with no toll, never rose; and whether the
        choice is over an octave above that score's. Each octave that λ falls must gain `doubt`.

        The toll adds at most `reach` octaves. If the plain score never rose, it has the full
        `TUNING.reach`, and λ is no lower than the score's corner, if it has one.
        """
        levels, plain = like(LEVELS, doubt), self._mean(score_of(self.table))
        best, strict = jnp.argmin(plain), self._mean(score_of(self.table, TUNING.strict_price))
        undecided = jnp.isinf(jnp.append(plain[1:], jnp.inf)[best]) & (self.unsettled > 0)
        corner = undecided & (jnp.argmin(strict) > jnp.argmax(jnp.isfinite(strict)))

        def least(scores: Array) -> Array:
            return levels[jnp.argmin(scores - doubt * levels)]

        scattered, _, bands, *_ = divide(self.table, self.trials).T
        scores = self.scores() + TUNING.of_bands * (bands - scattered)
        # If the score never rose, its least is only where the trial ended.
        highest = levels[best] + like(jnp.where(undecided, TUNING.reach, reach), levels)
        level = least(jnp.where(levels <= highest, scores, jnp.inf))
        level = jnp.where(corner, jnp.maximum(level, least(strict)), level)
        return jnp.clip(level, *self._limits(best)), undecided, level > least(plain) + 1

    def _mean(self, sums: Array) -> Array:
        """It is infinite at the levels that under half the trials reached."""
        counted = 2 * self.covered >= self.covered.max()
        return jnp.where(counted, divide(sums, self.trials), jnp.inf)

    def _limits(self, best: Array) -> tuple[Array, Array]:
        """Those that the bands set on the level, given the `best` for the scattered data.

        If they want a higher one, and residuals are alike even at the best, the noise is shared.
        It reaches a little into the bands too, so their level is raised by as much again, up to an
        octave. If they do not, then residuals are alike from lost detail, and the toll errs.
        """
        scattered, training, bands, _, likeness = divide(self.table, self.trials).T
        scores = jnp.where(jnp.isfinite(self.scores()), bands - TUNING.in_bands * training, jnp.inf)
        levels = like(LEVELS, bands)
        excess = jnp.maximum(levels[jnp.argmin(scores)] - levels[best], 0)
        own, shared = levels[best] + excess, (excess > 0) & (likeness[best] > 0)
        least = jnp.where(shared, own + jnp.minimum(excess, 1), -jnp.inf)
        return least, jnp.where((bands != scattered).any(), own + TUNING.reach / 4, jnp.inf)
