"""The small subspace that MMGKS recycles from step to step."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.numerics import divide, eps, inner, is_shorter, like, matmul, norm
from jflex.methods.objective import Carried, Objective, combination

_MOST_DRIFT = 300  # rounding units
_RENEWAL = 100  # steps, after which the iterate's product is checked


class Subspace(eqx.Module):
    """An iterate and the last few steps that led to it."""

    iterate: Carried
    steps: tuple[Carried, ...]  # normalised, the latest first
    drift: Array  # the covariance of the errors in their products, in rounding units
    latest: Array  # the latest step's length, and the descent along it where it began

    @classmethod
    def at(cls, iterate: Carried, memory: int) -> Self:
        empty = jax.tree.map(jnp.zeros_like, iterate)
        drift = jnp.zeros((memory, memory), iterate.u.dtype)
        return cls(iterate, (empty,) * memory, drift, jnp.zeros(2, drift.real.dtype))

    def advance(self, basis: list[Carried], y: Array, descent: Array) -> Self:
        """Take the step Σ yᵢ basisᵢ, and keep it in place of the oldest. `descent` is how fast the
        objective falls along each of the basis."""
        step = combination(y, basis)
        length = norm(step.u)
        drift, trusted = _follow_drift(self.drift, jax.lax.stop_gradient(divide(y, length)))
        steps = (step.over(jnp.where(trusted, length, 0)), *self.steps[:-1])
        latest = jnp.stack([length, inner(divide(y, length), descent).real])
        return type(self)(jax.tree.map(jnp.add, self.iterate, step), steps, drift, latest)

    def advance_along(self, step: Carried, fraction: Array) -> Self:
        """Take a fraction of a step whose products are fresh. If that is none of it, forget the
        earlier steps too, so that the next follows the gradient alone."""
        steps = (step.over(norm(step.u)), *self.steps[:-1])
        steps = jax.tree.map(lambda part: jnp.where(fraction > 0, part, 0), steps)
        return type(self)(self.iterate.plus(fraction, step), steps, self.drift, self.latest)

    def renewed(self, objective: Objective, k: Array) -> Self:
        """Every so often, a fresh start if A u has drifted, which could certify a wrong x. The
        steps go too: they share its errors, and would magnify any difference from it."""

        def checked() -> "Subspace":
            Au, fresh = self.iterate.Au, self.at(objective.carry(self.iterate.u), len(self.steps))
            sound = is_shorter(fresh.iterate.Au - Au, _MOST_DRIFT * eps(Au) * norm(Au))
            return jax.tree.map(lambda a, b: jnp.where(sound, a, like(b, a)), self, fresh)

        long = objective.problem.max_steps > _RENEWAL
        return jax.lax.cond((k + 1) % _RENEWAL == 0, checked, lambda: self) if long else self


def _follow_drift(drift: Array, y: Array) -> tuple[Array, Array]:
    """The covariance of the rounding errors in the stored steps once the step S y is added, and
    whether that step is accurate enough to store.

    The products of a step are combined from earlier ones and never recomputed. When the terms of S
    y cancel, their errors grow, and in time they would lead the iterate astray.
    """
    inherited = y[2:]
    shared = matmul(drift, inherited)
    variance = inner(inherited, shared) + inner(y, y)
    trusted = variance.real < _MOST_DRIFT**2
    column = jnp.where(trusted, jnp.append(variance, shared[:-1]), 0)
    older = jnp.pad(drift[:-1, :-1], (1, 0))
    return older.at[:, 0].set(column).at[0].set(column.conj()), trusted
