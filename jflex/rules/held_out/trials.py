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


class Trials:
    """A method, run side by side on each fold of a problem. All arrays have the folds first."""

    def __init__(self, problem: Problem, method: "Method") -> None:
        self.problem, self.method, self.held = problem, method, split(problem)
        self.shown = ~self.held.any(axis=1, keepdims=True)
        if problem.weights is not None:
            self.shown &= (problem.weights > 0)[None, None]
        self.noise = problem.noise
        # An absolute error shrugs off outliers. But it favours the median, which for skewed noise
        # such as counts is not the mean. So such a model is judged by its own loss.
        self.own_loss = self.noise is not None and not self.noise.majorises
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
        """For each kind of held-out data, or for the data `shown`, the mean absolute error. It is
        in standard deviations if a noise model gives those, and else over ‖b‖."""
        where = self.shown if shown else self.held
        residuals = jnp.abs(self.problem.b[None] - predictions)
        if self.own_loss:
            return _mean(square_root(self._weights(predictions)) * residuals, where)
        if self.noise is not None:  # outliers would swamp even absolute errors
            return _mean(jnp.sqrt(divide(residuals, self.unit)), where) ** 2
        return _mean(divide(residuals, self.unit), where)

    def relative_residual(self, predictions: Array) -> Array:
        """‖Ax − b‖ / ‖b‖, were all the data fitted as those shown are."""
        squares = abs2(divide(self.problem.b[None] - predictions, self.unit))
        return jnp.sqrt(self.problem.data_size * _mean(squares, self.shown)[0])

    def change_of_loss(self, before: Array, after: Array) -> Array:
        """For each kind, how much the noise model's mean loss rose between two predictions."""
        middle = (before + after) / 2
        slope = 2 * times(self._weights(middle), middle - self.problem.b[None])
        return _mean((slope.conj() * (after - before)).real, self.held)

    def _weights(self, predictions: Array) -> Array:
        return self._each(self.problem.noise_weights, predictions)

    def _shown(self, held: Array, lam: Any) -> Problem:
        rule = Fixed(varying(like(lam, self.unit), self.unit))
        return dataclasses.replace(self.problem.weighted(~held.any(axis=0)), rule=rule, plain=False)

    def _each(self, fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        if len(self.held) > 1:
            return jax.vmap(fn)(*arguments)
        return jax.tree.map(lambda a: a[None], fn(*jax.tree.map(lambda a: a[0], arguments)))


def _mean(values: Array, where: Array) -> Array:
    """Over the folds and the data, for each kind."""
    axes = (0, *range(2, where.ndim))
    return divide(jnp.where(where, values[:, None], 0).sum(axes), like(where.sum(axes), values))
