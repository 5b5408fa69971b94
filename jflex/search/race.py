"""Choose between the paper's hybrid and the minimiser, from their trials on the same folds.

Where x is truly sparse, the minimiser is far better. Where x is only compact or compressible, the
minimiser makes spikes or blocks of it, and yet predicts held-out data a little better, because A
hides the damage. So the predictions count only if A shows how the two differ, or if the minimiser
is much the sparser.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.numerics import divide, like, norm
from jflex.search.tuning import TUNING


class Entry(NamedTuple):
    """What a trial found."""

    coefficients: Array  # of the x with the least score
    predictions: Array  # from that x, over ‖b‖


class Race(NamedTuple):
    """How the minimiser's entry compares with the hybrid's. Stacked, it has a row for each trial,
    which is zero until the minimiser has an entry."""

    norms: Array  # of the coefficients and the predictions, each followed by its gap to the other's
    sums: Array  # the two ℓ1 norms; the minimiser's lead on the held-out data, and its square

    @classmethod
    def between(cls, minimiser: Entry, hybrid: Entry, held: Array, b: Array) -> Self:
        """For one trial, whose validation data `held` marks. `b` has norm 1."""
        (own, predicted), (other, rival) = minimiser, hybrid
        predicted, rival, b = (jnp.where(held, values, 0) for values in (predicted, rival, b))
        lead = jnp.abs(b - rival) - jnp.abs(b - predicted)
        norms = map(norm, (own, own - other, predicted, predicted - rival))
        terms = jnp.abs(own), jnp.abs(other), lead, lead**2
        return cls(jnp.stack([*norms]), jnp.stack([term.sum() for term in terms]))

    def minimiser_contends(self) -> Array:
        """Whether a better prediction would count. A lower λ will not bring that back."""
        return jnp.logical_or(*self._grounds())

    def minimiser_wins(self) -> Array:
        """Whether it also misses the held-out data by less, by more than a standard error. If it is
        much the sparser it wins a tie too, since a spread-out spike is then the greater risk."""
        (visible, sparser), (*_, lead, squares) = self._grounds(), self.sums.sum(axis=0)
        error = jnp.sqrt(squares)  # Student's t is lead / error
        return (visible & (lead > error)) | (sparser & (lead > -error))

    def _grounds(self) -> tuple[Array, Array]:
        """Whether A shows how the two differ, and whether the minimiser is much the sparser."""
        size, apart, predicted, seen = jax.vmap(norm, 1)(self.norms)
        distance, (own, other, *_) = divide(apart, size), self.sums.sum(axis=0)
        visible = seen > TUNING.visible * distance * predicted
        # One trial among several is unsure of the ℓ1 norms, so less is asked until all have run.
        margin = TUNING.sparser * jnp.sqrt(like(self.norms[:, 0] > 0, own).mean())
        return visible, (other > (1 + margin) * own) & (distance > TUNING.apart)
