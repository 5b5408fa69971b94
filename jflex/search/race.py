"""Choose between the paper's hybrid and the minimiser, from their trials on the same folds.

Where x is truly sparse, the minimiser is far better. Where x is only compact or compressible, the
minimiser makes spikes or blocks of it, and yet predicts held-out data a little better, because A
hides the damage. So a better prediction counts only if A shows how the two differ, or if the
minimiser is much the sparser.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.numerics import divide, like, norm, square_root

# The hybrid's ℓ1 norm over the minimiser's. Spreading a spike out sets it ringing, which adds a
# third or more to that norm. A compact object rings only at its edges.
_SPARSER = 1.25
# The distance between the two, over the minimiser's norm. Spikes that are spread out lose most of
# their energy, while a compressible x keeps its large coefficients.
_APART = 1 / 3
# A's gain on their difference, over its gain on x. It is 1 for a random matrix, and far less for
# what a blur hides.
_VISIBLE = 0.5


class Entry(NamedTuple):
    """What a method's trials found. The arrays have a row for each trial."""

    coefficients: Array  # of the x with the least score
    predictions: Array  # from that x, over ‖b‖


class Race:
    """The two entries, on the trials that the minimiser has `tried`. `held` marks each trial's
    validation data, and `b` has norm 1."""

    def __init__(
        self, minimiser: Entry, hybrid: Entry, tried: Array, held: Array, b: Array
    ) -> None:
        def where_tried(rows: Array) -> Array:
            return jnp.where(tried.reshape(-1, *[1] * (rows.ndim - 1)), rows, jnp.zeros_like(rows))

        self.held, both = where_tried(held), (minimiser, hybrid)
        self.b = jnp.where(self.held, b[None], 0)
        self.coefficients = [where_tried(entry.coefficients) for entry in both]
        self.predictions = [jnp.where(self.held, entry.predictions, 0) for entry in both]

    def minimiser_contends(self) -> Array:
        """Whether a better prediction would count. A lower λ will not bring that back."""
        (own, other), (predicted, rival) = self.coefficients, self.predictions
        distance = divide(norm(own - other), norm(own))
        sparser = jnp.abs(other).sum() > _SPARSER * jnp.abs(own).sum()
        visible = norm(predicted - rival) > _VISIBLE * distance * norm(predicted)
        return visible | (sparser & (distance > _APART))

    def minimiser_wins(self) -> Array:
        """Whether it also misses the held-out data by less, by more than a standard error."""
        own, other = (jnp.abs(self.b - predicted) for predicted in self.predictions)
        lead, count = other - own, like(self.held, own).sum()
        mean = divide(lead.sum(), count)
        scatter = norm(jnp.where(self.held, lead - mean, 0))
        return self.minimiser_contends() & (mean * square_root(count * (count - 1)) > scatter)
