"""The small subspace that MMGKS recycles from step to step."""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex._numerics import divide, eps, inner, matmul, norm, normalise
from jflex.krylov.recycled import gram, pencil
from jflex.krylov.tikhonov import Tikhonov
from jflex.methods.lifted import Lifted, Space, combination

_MOST_DRIFT = 300  # rounding units


class Expansion(NamedTuple):
    """Directions S, and the problem for the step S y, in variables w with y = back w."""

    S: list[Lifted]
    small: Tikhonov
    back: Array
    gap: Array
    settled_at: Array  # the λ for which the gradient is mere rounding noise, or else −1


class Subspace(eqx.Module):
    """An iterate and the last few steps that led to it."""

    point: Lifted
    recent: tuple[Lifted, ...]  # normalised
    drift: Array  # the covariance of the errors in their products, in rounding units

    @classmethod
    def at(cls, point: Lifted, memory: int) -> Self:
        empty = jax.tree.map(jnp.zeros_like, point)
        return cls(point, (empty,) * memory, jnp.zeros((memory, memory), point.u.dtype))

    def expand(
        self,
        space: Space,
        b: Array,
        lam: Array,
        curvature: Array,
        diagonal: Array,
        unseen_gain: Array,
    ) -> Expansion:
        """Add the preconditioned gradient of ‖Au − b‖² + λ Σ curvatureᵢ |sᵢ|², and project."""
        point = self.point
        pull, resistance = space.forces(point, b, lam, curvature)
        descent = pull - resistance
        seen = divide(descent, diagonal)
        if space.diagonal:
            gradient = space.lift(normalise(seen)[0])
        else:  # the diagonal holds the penalty's curvature, which is none along its null space
            unseen = divide(space.unseen(pull), unseen_gain)
            length = norm(seen + unseen)
            gradient = space.lift(divide(seen, length), divide(unseen, length))
        size, (r, misfit) = norm(point.u), normalise(b - point.Au)
        S = [point.over(size), gradient, *self.recent]
        fit, penalty = gram([*(v.Au for v in S), r]), gram([v.s for v in S], curvature)
        gain = jnp.sqrt(jax.lax.stop_gradient(jnp.diagonal(fit).real[:-1].max()))
        settled = norm(descent) < 16 * eps(size) * gain * misfit
        small, back = pencil(space.scalars(fit), space.scalars(penalty), misfit, size, lam)
        gap = space.gap(point, pull, resistance)
        return Expansion(S, small, back, gap, jnp.where(settled, lam, -1))

    def move(self, expansion: Expansion, lam: Array) -> Self:
        """Go to the minimiser for this λ."""
        y = matmul(expansion.back, expansion.small.solution(lam))
        noise = (lam == expansion.settled_at) | (norm(y) < 4 * eps(lam) * norm(self.point.u))
        y = jnp.where(noise, 0, y)
        step = combination(y, expansion.S)
        length = norm(step.u)
        drift, trusted = _follow_drift(self.drift, jax.lax.stop_gradient(divide(y, length)))
        recent = (step.over(jnp.where(trusted, length, 0)), *self.recent[:-1])
        return type(self)(jax.tree.map(jnp.add, self.point, step), recent, drift)


def _follow_drift(drift: Array, y: Array) -> tuple[Array, Array]:
    """The errors of the kept steps once S y joins them, and whether it is fit to keep.

    The products of a step are combined from earlier ones and never recomputed. When S y cancels,
    their errors grow, and left alone they would in time steer the iterate away.
    """
    inherited = y[2:]
    shared = matmul(drift, inherited)
    variance = inner(inherited, shared) + inner(y, y)
    trusted = variance.real < _MOST_DRIFT**2
    column = jnp.where(trusted, jnp.append(variance, shared[:-1]), 0)
    older = jnp.pad(drift[:-1, :-1], (1, 0))
    return older.at[:, 0].set(column).at[0].set(column.conj()), trusted
