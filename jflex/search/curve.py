"""The validation and training errors as functions of λ, and the λ that they choose.

λ is handled as its level, log₂(λ / unit). A row describes one level: the logs of the validation and
training errors, of which only differences matter; how alike neighbouring residuals are; and the log
of the error in the bands, or if there are none the first again. Trials stop at different levels, so
their rows are interpolated onto one grid, on which they are pooled.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jflex.core.numerics import divide, like
from jflex.search.tuning import TUNING

# λ stays on this grid, so a small change of b leaves it alone, and a derivative takes it as fixed.
LEVELS = np.arange(4, -36, -1 / 8)


def score_of(rows: Array, price: Array | float = TUNING.price) -> Array:
    """The log of the validation error, plus a penalty for overfitting."""
    return rows[..., 0] - price * rows[..., 1]


def price_for(likeness: Array) -> Array:
    """Fitting noise that neighbours share lowers the validation error too, so it costs more."""
    return jnp.clip(TUNING.price + TUNING.shared * likeness, TUNING.price, TUNING.strict_price)


class Curve(NamedTuple):
    """One trial's rows so far."""

    stages: Array  # how many it has scored
    levels: Array  # of the last three
    rows: Array  # at those levels
    least: Array  # the rows of the least score at the usual price, and at that of their likeness
    improved: Array  # whether the latest row is the second of those, and so has the best x
    table: Array  # on the grid; past the trial's ends, the nearest row repeats
    covered: Array  # 1 on the part of the grid between those ends

    @classmethod
    def empty(cls, zero: Array) -> Self:
        table = jnp.zeros((len(LEVELS), 4), zero.dtype)
        return cls(jnp.int32(0), table[:3, 0], table[:3], table[:2], zero > 0, table, table[:, 0])

    @property
    def rise(self) -> Array:
        """How far the latest score is above the least."""
        return score_of(self.rows[-1] - self.least[0])

    def fell(self, chance: Array) -> Array:
        """Whether the score did so in the latest stage, by more than chance, at its own price."""
        _, before, latest = self.rows
        return (self.stages > 1) & (score_of(before - latest, price_for(latest[2])) > chance)

    def overfits(self, chance: Array) -> Array:
        """Whether the score has risen, and the validation error has drawn away from the training
        error; if both rose together, x is only crossing a plateau. Or else whether the fit is so
        far past the stricter choice that it must be of noise."""
        apart = score_of(self.rows[-1] - self.least[0], 1)
        hopeless = self.least[1, 1] - self.rows[-1, 1] > float(np.log(TUNING.overfitted))
        return ~(jnp.minimum(self.rise, apart) <= chance) | hopeless

    def extended(self, level: Array, rises: Array, likeness: Array) -> Self:
        """With one more stage, in which the errors rose so much. Between stages the rows follow
        parabolas."""
        first, grid = self.stages == 0, like(LEVELS, level)
        last = jnp.append(self.rows[-1, :2], self.rows[-1, 3])
        errors = jnp.where(first, 0, last + jnp.resize(rises, (3,)))
        row = jnp.stack([*errors[:2], likeness, errors[2]])[None]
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
        prices = jnp.stack([like(TUNING.price, level), price_for(self.least[1, 2])])
        better = first | (score_of(row - self.least, prices) <= 0)
        least = jnp.where(better[:, None], row, self.least)
        return type(self)(self.stages + 1, levels, rows, least, better[1], table, covered)


class Pool(NamedTuple):
    """The sums of some trials' curves."""

    table: Array
    covered: Array
    trials: Array
    unsettled: Array  # how many ended while λ still changed x

    def scores(self, price: Array | float = TUNING.price) -> Array:
        """The mean scores. They are infinite at the levels that under half the trials reached."""
        counted = 2 * self.covered >= self.covered.max()
        return jnp.where(counted, divide(score_of(self.table, price), self.trials), jnp.inf)

    def choice(self, doubt: Array) -> tuple[Array, Array, Array]:
        """The chosen level, whether the score never rose, and the price there.

        Each fall of the training error is priced by the likeness at its own level. If the score
        never rose but the curve has a corner, the price is the strict one, which finds that corner.
        Each octave that λ falls must also gain `doubt`.
        """
        usual, strict = self.scores(), self.scores(TUNING.strict_price)
        best, levels = jnp.argmin(usual), like(LEVELS, doubt)
        undecided = jnp.isinf(jnp.append(usual[1:], jnp.inf)[best]) & (self.unsettled > 0)
        corner = undecided & (jnp.argmin(strict) > jnp.argmax(jnp.isfinite(strict)))
        scattered, training, likeness, bands = divide(self.table, self.trials).T
        prices = price_for(jnp.where(corner, 1, likeness))
        lowest = lax.cummin(training)  # a trial that strays and comes back has gained nothing
        falls = jnp.append(lowest[:1], lowest[:-1]) - lowest
        scores = self.scores(0) + TUNING.of_bands * (bands - scattered) + jnp.cumsum(prices * falls)
        scores += TUNING.alternating * jnp.maximum(-likeness, 0)
        scores = jnp.where(corner | (levels <= levels[best] + TUNING.reach), scores, jnp.inf)
        chosen = jnp.argmin(scores - doubt * levels)
        return jnp.clip(levels[chosen], *self._limits(best)), undecided, prices[chosen]

    def _limits(self, best: Array) -> tuple[Array, Array]:
        """Those that the bands set on the level, given the `best` for the scattered data.

        If they want a higher one, and residuals are alike even at the best, the noise is shared.
        It reaches a little into the bands too, so their level is raised by as much again, up to an
        octave. If they do not, then residuals are alike from lost detail, and the price errs.
        """
        scattered, training, likeness, bands = divide(self.table, self.trials).T
        scores = jnp.where(jnp.isfinite(self.scores()), bands - TUNING.in_bands * training, jnp.inf)
        levels = like(LEVELS, bands)
        excess = jnp.maximum(levels[jnp.argmin(scores)] - levels[best], 0)
        own, shared = levels[best] + excess, (excess > 0) & (likeness[best] > TUNING.alike)
        least = jnp.where(shared, own + jnp.minimum(excess, 1), -jnp.inf)
        return least, jnp.where((bands != scattered).any(), own + TUNING.reach / 2, jnp.inf)
