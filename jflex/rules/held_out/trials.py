"""Solves on part of the data, and their errors on the rest."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex._numerics import abs2, divide, like, norm, square_root, times, varying
from jflex._problem import Problem
from jflex.rules.base import Fixed
from jflex.rules.held_out.split import split

if TYPE_CHECKING:
    from jflex.methods.base import Method


class Tried(Fixed):
    """A λ that is on trial, or that a trial chose."""

    def is_estimate(self) -> bool:
        return True


class Trials:
    """A method, run side by side on each fold of a problem. All arrays have the folds first."""

    def __init__(self, problem: Problem, method: "Method") -> None:
        self.problem, self.method, (self.held, self.shown) = problem, method, split(problem)
        self.noise = problem.noise
        # An absolute error shrugs off outliers. But it favours the median, which for skewed noise
        # such as counts is not the mean. So such a model is judged by its own loss.
        self.own_loss = self.noise is not None and not self.noise.majorises
        # Where outliers are expected, they would swamp even that, and square roots are averaged.
        self.order = 1 if self.noise is None or self.own_loss else 2
        self.unit = norm(problem.b)

    def start(self, capacity: int) -> tuple[PyTree, Array]:
        """The first states, and x."""

        def one(held: Array) -> tuple[PyTree, Array]:
            state, iterate = self.method.init(self._shown(held, 0), capacity)
            return jax.tree.map(lambda a: like(a, jnp.asarray(a)), state), like(
                iterate.x, self.problem.x0
            )

        return varying(self._each(one, self.held), self.problem)

    def step(self, states: PyTree, lam: Any, k: Array) -> tuple[PyTree, Array, Array]:
        """The next states, x, and whether each trial can go no further."""

        def one(held: Array, old: PyTree) -> tuple[PyTree, Array, Array]:
            state, iterate = self.method.step(self._shown(held, lam), old, k)
            ended = jnp.logical_or(iterate.solved, iterate.broke_down)
            return jax.tree.map(like, state, old), like(iterate.x, self.problem.x0), ended

        return varying(self._each(one, self.held, states), self.problem)

    def predict(self, x: Array) -> Array:
        return self._each(lambda x: like(self.problem.A(x), self.problem.b), x)

    def errors(self, predictions: Array, *, shown: bool = False) -> Array:
        """For each kind of held-out data, or for the like data `shown`, a typical absolute error.
        It is in standard deviations if a noise model gives those, and else over ‖b‖."""
        return _mean(self._losses(predictions), self.shown if shown else self.held) ** self.order

    def relative_residual(self, predictions: Array) -> Array:
        """‖Ax − b‖ / ‖b‖, were all the data fitted as those shown are."""
        squares = abs2(divide(self.problem.b[None] - predictions, self.unit))
        return jnp.sqrt(self.problem.data_size * _mean(squares, self.shown)[0])

    def worsening(self, before: Array, after: Array) -> tuple[Array, Array, Array]:
        """For each kind, about how much the log of the error rose between two predictions: on the
        data held out, and on the like data shown. And the standard error of the first."""
        if self.own_loss:  # a good fit has a mean loss of about 1, which is a square
            middle = (before + after) / 2
            slope = times(self._weights(middle), middle - self.problem.b[None])
            rises, sizes = (slope.conj() * (after - before)).real, jnp.ones_like(middle.real)
        else:
            old, new = self._losses(before), self._losses(after)
            rises, sizes = self.order * (new - old), (old + new) / 2
        held, shown = (divide(_mean(rises, m), _mean(sizes, m)) for m in (self.held, self.shown))
        count = like(self.held.sum((0, *range(2, self.held.ndim))), held)
        spread = jnp.sqrt(divide(_mean(rises**2, self.held), count))
        return held, shown, divide(spread, _mean(sizes, self.held))

    def _losses(self, predictions: Array) -> Array:
        residuals = jnp.abs(self.problem.b[None] - predictions)
        if self.own_loss:
            return square_root(self._weights(predictions)) * residuals
        return (
            divide(residuals, self.unit)
            if self.order == 1
            else jnp.sqrt(divide(residuals, self.unit))
        )

    def _weights(self, predictions: Array) -> Array:
        return self._each(self.problem.noise_weights, predictions)

    def _shown(self, held: Array, lam: Any) -> Problem:
        rule = Tried(varying(like(lam, self.unit), self.unit))
        return dataclasses.replace(self.problem.weighted(~held.any(axis=0)), rule=rule, plain=False)

    def _each(self, fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        if len(self.held) > 1:
            return jax.vmap(fn)(*arguments)
        return jax.tree.map(lambda a: a[None], fn(*jax.tree.map(lambda a: a[0], arguments)))


def _mean(values: Array, where: Array) -> Array:
    """Over the folds and the data, for each kind."""
    axes = (0, *range(2, where.ndim))
    return divide(jnp.where(where, values[:, None], 0).sum(axes), like(where.sum(axes), values))
