"""Find the stopping step for a method that regularises by stopping early."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.numerics import abs2, divide, eps, inner, is_shorter, like, norm, normalise
from jflex.core.solution import Scores
from jflex.loop.steps import keep_if_stopped
from jflex.methods.base import Iterate
from jflex.posing.problem import Problem
from jflex.rules.base import Rule
from jflex.search.chosen import Stopped
from jflex.search.trials import Trials
from jflex.search.tuning import TUNING


class _Search(NamedTuple):
    """Each table has a row for each step. Past the end of a trial, its last row repeats."""

    own: Array  # the errors of this trial
    earlier: Array  # the sum of those of the trials before it
    reached: Array  # how many trials took each step, or had nothing left to fit
    moved: Array  # whether any step changed the validation error
    step: Array  # the rule that the trials so far would choose
    level: Array
    best: Array  # each trial's x of the least validation error


class EarlyStopping(Trials):
    """Trials with λ = 0. The step of least validation error gives an estimate of the noise for the
    discrepancy principle, and a last step in case the solve does not meet that."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(dataclasses.replace(problem, x0=_start(problem), warm_start=True))

    def first(self) -> tuple[Any, _Search]:
        rows, zero = self.problem.max_steps, jnp.zeros_like(self.scale)
        table = jnp.zeros((rows, 3), zero.dtype)
        reached, moved = jnp.zeros(rows, jnp.int32), jnp.array(False)
        best = jnp.broadcast_to(self.problem.x0, (self.trials, *self.problem.x0.shape))
        return 0, _Search(table, table, reached, moved, jnp.int32(0), zero, best)

    def rule(self, searching: Array, search: _Search) -> Rule:
        step, level = jnp.where(searching, 0, search.step), jnp.where(searching, 0, search.level)
        return Stopped(step, level)

    def entered(self, phase: Any, search: _Search) -> tuple[Problem, _Search]:
        search = search._replace(earlier=search.earlier + search.own)
        step, level = self._best(search)
        start = jnp.broadcast_to(self._row(phase, self.problem.x0), search.own.shape)
        return super().entered(phase, search._replace(own=start, step=step, level=level))

    def observed(
        self, phase: Array, search: _Search, steps: Array, old: Array, new: Iterate, active: Array
    ) -> tuple[_Search, Array]:
        rows, row = jnp.arange(1, len(search.own) + 1, dtype=steps.dtype), self._row(phase, new.x)
        ended = jnp.logical_or(new.solved, new.broke_down) | (row[1] < TUNING.fitted * row[0])
        before = search.own[-1, 0]
        own = jnp.where(rows[:, None] < steps, search.own, row[None])
        seen = search._replace(
            own=own,
            reached=search.reached + like((rows == steps) | (ended & (rows > steps)), steps),
            moved=search.moved | (jnp.abs(row[0] - before) > 8 * eps(row) * before),
            best=self.in_place_of(phase, row[0] < search.own[:, 0].min(), new.x, search.best),
        )
        factor, more = TUNING.overrun
        risen = like(steps, row) > factor * like(jnp.argmin(own[:, 0]), row) + more
        return keep_if_stopped(active, seen, search), ended | risen | (steps >= len(rows))

    def scores(self, search: _Search) -> Scores:
        errors = search.earlier[:, 0]
        return Scores(jnp.zeros_like(errors), divide(errors, errors.min()))

    def _row(self, phase: Array, x: Array) -> Array:
        """The errors of x, and then its mean square residual on the training data."""
        prediction = self.predicted(x)
        squares = self.means(phase, abs2(divide(self.problem.b - prediction, self.scale)))
        return jnp.concatenate([self.errors(phase, prediction), squares[1:]])

    def _best(self, search: _Search) -> tuple[Array, Array]:
        """The last step that the solve should take, and the least ‖Ax − b‖ / ‖b‖ that it should
        reach. They are `max_steps` and zero if the validation error never rose."""
        counted = 2 * search.reached >= self.trials
        best = jnp.argmin(jnp.where(counted, search.earlier[:, 0], jnp.inf)).astype(jnp.int32)
        validation, training, squares = search.earlier[best] / self.trials
        # The noise lies between the training and the validation error. It is nearer the first,
        # since the second also holds the part of the signal that other data cannot predict.
        residual = jnp.sqrt(self.problem.data_size * squares)
        level = TUNING.discrepancy * residual * jnp.cbrt(divide(validation, training))
        # Rounded, so that a small change of b leaves it alone, and a derivative takes it as fixed.
        level = 2 ** (jnp.round(64 * jnp.log2(level)) / 64)
        # If no step made a difference the data say nothing of the noise, and are taken as they are.
        last = self.problem.max_steps
        open_ended = ~search.moved | (best == last - 1)
        return jnp.where(open_ended, last, best + 1), jnp.where(open_ended, 0, level)


def _start(problem: Problem) -> Array:
    """x0; or if b is nearly a constant offset, the constant x that explains it. Otherwise the
    edges, and the holes that the validation data leave, would turn that offset into structure, and
    a Krylov method would spend its steps on it."""
    if problem.warm_start:
        return problem.x0
    # As it depends on b, a batch takes this product with the kernels that its others use.
    ones = jnp.full_like(problem.x0, norm(problem.b) > 0)
    direction, length = normalise(like(problem.A(ones), problem.b))
    fit = inner(direction, problem.b)
    offset = is_shorter(problem.b - fit * direction, TUNING.offset * norm(problem.b))
    return problem.x0 + jnp.where(offset, divide(fit, length), 0)
