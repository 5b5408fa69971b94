"""What both searches share: trials on part of the data, and their errors on the rest."""

import abc
import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex.core.numerics import divide, like, norm, square_root
from jflex.core.solution import Scores
from jflex.loop.phases import Phases
from jflex.posing.problem import Problem, at_stage
from jflex.rules.base import Rule
from jflex.search.folds import folds_of, shared_axes
from jflex.search.race import Entry
from jflex.search.tuning import TUNING


class Trials(Phases, abc.ABC):
    """One trial for each fold, in which its validation data have weight 0; then the solve.

    Errors come in rows: on the validation data, on the training data, and in any bands.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.axes, self.scale = shared_axes(problem), norm(problem.b)
        self.folds = folds_of(problem, self.axes)
        self.trials = len(self.folds)
        self.counts = like(self.folds, self.scale).sum(tuple(range(2, self.folds.ndim)))

    @abc.abstractmethod
    def rule(self, searching: Array, search: PyTree) -> Rule:
        """The rule for λ: that of a trial if `searching`, and else the one that they chose."""

    @abc.abstractmethod
    def scores(self, search: PyTree) -> Scores:
        """The validation curve, in any number of rows, of which the last may repeat."""

    def entry(self, x: Array, prediction: Array) -> Entry:
        """What x brings to a race."""
        return Entry(self.problem.transform(x), divide(prediction, self.scale))

    def posed(self, phase: Any, search: PyTree) -> Problem:
        searching = jnp.asarray(phase < self.trials)
        held = searching & ~self.folds[self._index(phase), 1]
        problem = at_stage(self.problem.weighted(~held), searching=searching)
        return dataclasses.replace(problem, rule=self.rule(searching, search))

    def concluded(self, search: PyTree) -> Problem:
        return dataclasses.replace(self.problem, rule=self.rule(jnp.array(False), search))

    def predicted(self, x: Array) -> Array:
        return like(self.problem.A(x), self.problem.b)

    def means(self, phase: Array, values: Array) -> Array:
        """Of one value for each datum, in the shape of errors."""
        masks = self.folds[self._index(phase)]
        totals = jnp.where(masks, values[None], 0).sum(tuple(range(1, masks.ndim)))
        return divide(totals, self.counts[self._index(phase)])

    def errors(self, phase: Array, prediction: Array) -> Array:
        """The mean absolute errors over ‖b‖, which a few wild data hardly change.

        If the noise model expects outliers, square roots are averaged, which they change even less.
        Under any other, squares are. An absolute error favours the median, and for skewed noise
        such as counts that is not the mean.
        """
        noise = self.problem.noise
        power = 1 if noise is None else 1 / 2 if noise.majorises else 2
        residual = divide(jnp.abs(self.problem.b - prediction), self.scale)
        return self.means(phase, residual**power) ** (1 / power)

    def misfit(self, phase: Array, prediction: Array, errors: Array) -> Array:
        """The validation error, as the fit weighs it."""
        if self.problem.noise is None or self.problem.noise.majorises:
            return errors[0] * self.scale
        root = square_root(self.problem.noise_weights(prediction))
        return self.means(phase, root * jnp.abs(self.problem.b - prediction))[0]

    def likeness(self, phase: Array, prediction: Array) -> Array:
        """The correlation of the signs of neighbouring training residuals, along the axis where it
        is highest, less its standard error and what white noise would leave. It may be negative
        only for a signal."""
        if not self.axes:
            return jnp.zeros_like(self.scale)
        counted = self.folds[self._index(phase), 1] & (self.problem.b != 0)  # not an empty field
        signs = jnp.where(counted, jnp.sign(self.problem.b - prediction), 0)
        skew = divide(signs.sum(), like(counted, self.scale).sum())
        signs = jnp.where(counted, signs - skew, 0)
        highest = like(-1 if len(self.axes) == 1 else 0, self.scale)
        for axis in self.axes:
            pairs = signs * jnp.roll(signs, 1, axis)
            count = like(pairs != 0, pairs).sum()
            own = divide(pairs.sum() - jnp.sqrt(count), count) - TUNING.white
            highest = jnp.maximum(highest, own)
        return highest

    def in_place_of(self, phase: Array, better: Array, new: Array, each: Array) -> Array:
        """`each`, which has an entry for each trial, with `new` as this trial's if it is better."""
        own = (jnp.arange(self.trials, dtype=jnp.int32) == phase) & better
        return jnp.where(own.reshape(-1, *[1] * new.ndim), new[None], each)

    def _index(self, phase: Any) -> Any:
        return 0 if self.trials == 1 else jnp.minimum(phase, self.trials - 1)
