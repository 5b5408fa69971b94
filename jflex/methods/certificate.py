"""Bounds on how far the objective is above its minimum, on which CONVERGED rests."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core import numerics
from jflex.core.mesh import Devices
from jflex.core.numerics import abs2, divide, eps, frequencies_of, inner, norm, plain_norm, times
from jflex.methods.objective import Carried, Objective
from jflex.priors.power import dual_norm


def gap_at(
    objective: Objective,
    point: Carried,
    lam: Array,
    descent: Array,
    resistance: Array,
    noise_weights: Array | None = None,
    lengths: Array | None = None,
) -> Array:
    """`Iterate.gap`: the lower of two bounds on the excess, over the objective.

    `descent` is minus half the gradient, less what the bounds hold back, and `resistance` is the
    penalty's part of half the gradient. `lengths` are the norms of A's columns, if they are known.
    """
    unit = objective.residual_norm(jnp.zeros_like(point.Au), noise_weights)
    misfit = objective.residual_norm(point.Au, noise_weights)
    parts = point.u - objective.unseen(point.u), lam, descent, resistance, unit, misfit, lengths
    u, lam, descent, resistance, unit, misfit, lengths = lax.stop_gradient(parts)
    # In units of ‖b‖, so that no square leaves the range of floats.
    misfit, descent, resistance = (divide(v, unit) for v in (misfit, descent, resistance))
    gap = _by_gradient(divide(u, unit), misfit, descent, resistance, lengths)
    if objective.null is None:
        prior, pull = numerics.held_constant(objective.problem.prior), descent + resistance
        if (dual := dual_norm(prior, pull)) is not None:
            lam = divide(lam, unit)
            penalty, reach = lam * divide(prior.penalty_at(u), unit), divide(2 * dual, lam)
            by_duality = _by_duality(penalty, inner(pull, divide(u, unit)).real, misfit, reach)
            gap = jnp.where((lam > 0) & (by_duality < gap), by_duality, gap)
    return gap


def gap_through_transform(
    objective: Objective, point: Carried, forces: Array, descent: Array, misfit: Array
) -> Array:
    """An estimate of `Iterate.gap` for a Ψ with no inverse, or zero if there is none.

    Beside a kink the gradient stays large long after x has settled, so it is of no use as a test.
    But x would be the minimiser if the penalty's `forces` on Ψx changed by a δ for which Ψᴴδ is
    `descent`. This is the square of the least such δ over those forces, times the penalty's share
    of the objective. It takes an FFT, so x must lie on one device and have at most three axes.
    """
    s, forces, descent, misfit = lax.stop_gradient((point.s, forces, descent, misfit))
    spectrum = objective.transform.gram_bound(frequencies_of(descent.shape, descent), descent.shape)
    if spectrum is None or descent.ndim > 3 or Devices.of(descent).size > 1:
        return jnp.zeros_like(misfit)

    def estimate() -> Array:
        imbalance = abs2(jnp.fft.fftn(divide(descent, norm(forces))))
        penalty = 2 * inner(divide(forces, misfit), divide(s, misfit)).real
        return divide(imbalance, lax.stop_gradient(spectrum)).mean() * penalty / (1 + penalty)

    return lax.cond(objective.problem.stage.searching, lambda: jnp.zeros_like(misfit), estimate)


def _by_gradient(
    u: Array, misfit: Array, descent: Array, resistance: Array, lengths: Array | None
) -> Array:
    """For a convex objective the excess is at most ‖gradient‖ times the distance to the minimiser,
    and ‖u‖ stands in for that distance. Each entry is measured by the length of its column.

    A gradient below the level of rounding counts as zero. But if the penalty's own gradient is
    that small too, there is no telling whether it was minimised, so all of it counts as excess.
    """
    objective, rounding = misfit**2 + jnp.abs(inner(resistance, u)), 16 * eps(u)
    if lengths is not None:
        u = times(lengths, u)
        descent, resistance = divide(descent, lengths), divide(resistance, lengths)
    imbalance, share = (plain_norm(v) * plain_norm(u) for v in (descent, resistance))
    excess = jnp.maximum(imbalance - rounding, 0) + jnp.where(share < 2 * rounding, share, 0)
    return jnp.minimum(excess / (objective + rounding**2), 1)


def _by_duality(penalty: Array, work: Array, misfit: Array, reach: Array) -> Array:
    """The duality gap, where the penalty is a norm (as in Fercoq, Gramfort and Salmon, 2015).

    The dual point is the residual, divided by its `reach` if that is over 1, which makes it
    feasible. `work` is Re⟨Aᴴ residual, u⟩. Unlike the gradient, this gap hardly counts a
    coefficient that is nearly zero and on its way there.
    """
    share = 1 / jnp.maximum(reach, 1)
    excess = ((1 - share) * misfit) ** 2 + penalty - 2 * share * work
    return divide(jnp.abs(excess), misfit**2 + penalty)
