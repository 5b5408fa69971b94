"""The small subspace that MMGKS recycles from step to step."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.numerics import (
    abs2,
    divide,
    eps,
    inner,
    is_shorter,
    like,
    matmul,
    norm,
    square_root,
    times,
)
from jflex.methods.objective import Carried, Objective, combination

_MOST_DRIFT = 300  # rounding units
_HARMLESS = 8  # rounding units of the iterate
_RENEWAL = 100  # steps, after which the iterate's product is checked


class Subspace(eqx.Module):
    """An iterate and the last few steps that led to it.

    The products of a step are combined from earlier ones and never recomputed. When the terms
    cancel, their errors grow, and the next step would fit those errors in place of the data. So
    they are followed, in rounding units.
    """

    iterate: Carried
    steps: tuple[Carried, ...]  # normalised, the latest first
    drift: Array  # the covariance of the errors in their products
    wear: Array  # the variance of the error in the iterate's
    latest: Array  # the latest step's length, and the descent along it where it began

    @classmethod
    def at(cls, iterate: Carried, memory: int) -> Self:
        empty = jax.tree.map(jnp.zeros_like, iterate)
        drift = jnp.zeros((memory, memory), iterate.u.dtype)
        real = drift.real.dtype
        return cls(iterate, (empty,) * memory, drift, jnp.ones((), real), jnp.zeros(2, real))

    def advance(self, basis: list[Carried], y: Array, normal: tuple, unit: Array | int) -> Self:
        """Take the step Σ yᵢ basisᵢ, and keep it in place of the oldest. If its errors would spoil
        the iterate, go along the new direction alone. The `normal` equations are over `unit`."""
        (G, descent), size = normal, norm(self.iterate.u)
        relative, squares = divide(y, size), jnp.diagonal(G).real
        terms = self._variance(times(square_root(squares), relative))
        cancels = terms > _MOST_DRIFT**2 * inner(relative, matmul(G, relative)).real
        safe = jnp.zeros_like(y).at[1].set(divide(descent[1], squares[1]))
        y = jnp.where(cancels & (self._variance(relative) > _HARMLESS**2), safe, y)

        step = combination(y, basis)
        length = norm(step.u)
        along = jax.lax.stop_gradient(divide(y, length))
        variance = self._variance(along)
        trusted = variance < _MOST_DRIFT**2
        column = jnp.append(like(variance, y), matmul(self.drift, along[2:])[:-1])
        column, older = jnp.where(trusted, column, 0), jnp.pad(self.drift[:-1, :-1], (1, 0))
        return type(self)(
            iterate=jax.tree.map(jnp.add, self.iterate, step),
            steps=(step.over(jnp.where(trusted, length, 0)), *self.steps[:-1]),
            drift=older.at[:, 0].set(column).at[0].set(column.conj()),
            wear=self.wear + self._variance(divide(y, jnp.maximum(size, length))),
            latest=jnp.stack([length, unit * inner(divide(y, length), descent).real]),
        )

    def _variance(self, y: Array) -> Array:
        """Of the error in the product of Σ yᵢ basisᵢ."""
        y = jax.lax.stop_gradient(y)
        inherited = inner(y[2:], matmul(self.drift, y[2:])) + inner(y[1:], y[1:])
        return inherited.real + abs2(y[0]) * self.wear

    def advance_along(self, step: Carried, fraction: Array) -> Self:
        """Take a fraction of a step whose products are fresh. If that is none of it, forget the
        earlier steps too, so that the next follows the gradient alone."""
        steps = (step.over(norm(step.u)), *self.steps[:-1])
        steps = jax.tree.map(lambda part: jnp.where(fraction > 0, part, 0), steps)
        return type(self)(
            self.iterate.plus(fraction, step), steps, self.drift, self.wear, self.latest
        )

    def renewed(self, objective: Objective, k: Array) -> Self:
        """Every so often, a fresh start if A u has drifted, which could certify a wrong x. The
        steps go too: they share its errors, and would magnify any difference from it."""

        def checked() -> "Subspace":
            Au, fresh = self.iterate.Au, self.at(objective.carry(self.iterate.u), len(self.steps))
            sound = is_shorter(fresh.iterate.Au - Au, _MOST_DRIFT * eps(Au) * norm(Au))
            return jax.tree.map(lambda a, b: jnp.where(sound, a, like(b, a)), self, fresh)

        long = objective.problem.max_steps > _RENEWAL
        return jax.lax.cond((k + 1) % _RENEWAL == 0, checked, lambda: self) if long else self
