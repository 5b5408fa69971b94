"""The length of MMGKS's step.

It is shortened by a line search if there are bounds, or a loss that the majorant does not bound.
It is lengthened (over-relaxed) if the majorant has proved much steeper than the objective.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.numerics import abs2, divide, inner, norm, times
from jflex.methods.mmgks.majorant import Majorant
from jflex.methods.mmgks.projection import Projection
from jflex.methods.mmgks.subspace import Subspace
from jflex.methods.objective import Carried, combination

_FRACTIONS = (0, 1 / 256, 1 / 32, 1 / 8, 1 / 2, 1)  # of a step, at which a loss is looked at
_MOST_RELAXATION = 1.9  # any factor below 2 still lowers the majorant, and so the objective


def advance(majorant: Majorant, subspace: Subspace, projection: Projection, lam: Array) -> Subspace:
    """Move to the minimiser of the projected problem, or as far towards it as is safe."""
    objective, iterate, y = majorant.objective, subspace.iterate, projection.solution(lam)
    noise, unit = objective.problem.noise, jnp.maximum(majorant.lam, 1)  # of the normal equations
    if projection.free is not None:
        step = jnp.where(projection.free, combination(y, projection.basis).u, projection.landing)
        wanted = iterate.u + step
        allowed = objective.feasible(wanted)
        cut = objective.carry(jnp.where(allowed == wanted, step, allowed - iterate.u))
        return subspace.advance_along(cut, _fraction(majorant, iterate, cut, lam))
    if noise is not None and not noise.majorises:
        y = times(_fraction(majorant, iterate, combination(y, projection.basis), lam), y)
    elif projection.standard is None:  # a rule's λ holds only for the step as it was solved
        y = times(_relaxation(subspace, projection, unit), y)
    return subspace.advance(projection.basis, y, projection.normal, unit)


def _relaxation(subspace: Subspace, projection: Projection, unit: Array) -> Array:
    """The majorant's curvature along the latest step, over the one that the objective showed."""
    (G, descent), (length, before) = projection.normal, subspace.latest
    expected = length * G[2, 2].real
    share = jnp.clip(divide(before / unit - descent[2].real, expected), 1 / _MOST_RELAXATION, 1)
    return jnp.where(expected > 0, 1 / share, 1)


def _fraction(majorant: Majorant, iterate: Carried, step: Carried, lam: Array) -> Array:
    """How much of `step`, from 0 to 1, takes the loss plus the penalty's majorant lowest."""
    objective, noise = majorant.objective, majorant.objective.problem.noise
    unit = norm(step.Au) + norm(objective.b - iterate.Au)
    Ad, ds, weights = divide(step.Au, unit), divide(step.s, unit), lam * majorant.weights
    start = divide(inner(ds, times(weights, iterate.s)).real, unit)
    rise = jnp.sum(weights * abs2(ds))
    quadratic = noise is None or noise.majorises

    def slope(t: Array) -> Array:
        Au = iterate.Au + times(t, step.Au)
        residual = divide(objective.b - Au, unit)
        own = majorant.fit_weights if quadratic else objective.noise_weights(Au)
        return start + t * rise - inner(Ad, residual if own is None else times(own, residual)).real

    t = jnp.array((0, 1) if quadratic else _FRACTIONS, lam.dtype)
    slopes = jax.vmap(slope)(t)
    after = jnp.maximum(jnp.argmax((slopes > 0).at[-1].set(True)), 1)
    between = divide(slopes[after - 1], slopes[after - 1] - slopes[after])
    root = t[after - 1] + jnp.clip(between, 0, 1) * (t[after] - t[after - 1])
    return jnp.where(slopes[0] >= 0, 0, jnp.where(slopes[after] > 0, root, 1))
