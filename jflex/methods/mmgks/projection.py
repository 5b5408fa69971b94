"""The majorant, projected onto the subspace."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex._numerics import (
    divide,
    dots,
    eps,
    inner,
    like,
    matmul,
    norm,
    normalise,
    signs,
    square_root,
    times,
)
from jflex.krylov.projected import Curve, Length, NoDistance, Projected, Reading, Residual, Trace
from jflex.krylov.tikhonov import Tikhonov
from jflex.methods.carried import Carried
from jflex.methods.common import reference_of
from jflex.methods.mmgks.gram import gram, root, standard_form
from jflex.methods.mmgks.majorant import Majorant
from jflex.methods.mmgks.subspace import Subspace
from jflex.methods.objective import Objective


class Projection(NamedTuple):
    """The problem for the step Σ yᵢ basisᵢ, in standard form with y = to_basis · w."""

    iterate: Carried
    b: Array  # weighted
    free: Array | None  # where no bound holds the iterate
    landing: Array  # the step that takes each of the others to its bound
    basis: list[Carried]
    small: Tikhonov
    to_basis: Array
    gap: Array
    settled_at: Array  # the λ for which the gradient is mere rounding noise, or else −1

    def solution(self, lam: Array) -> Array:
        """y for this λ. A step that is only rounding noise is not taken."""
        y = matmul(self.to_basis, self.small.solution(lam))
        noise = (lam == self.settled_at) | (norm(y) < 4 * eps(lam) * norm(self.iterate.u))
        return jnp.where(noise, 0, y)


def project(
    majorant: Majorant, subspace: Subspace, probing: Projection | None = None
) -> Projection:
    """Enlarge the subspace by one direction, and project the majorant onto it.

    With `probing`, the data are random signs, and x is held wherever that projection holds it.
    """
    objective, fit_weights, weights, lam, *_ = majorant
    root_weights = jnp.ones((), lam.dtype) if fit_weights is None else square_root(fit_weights)
    b = (
        objective.b
        if probing is None
        else divide(signs(objective.b.shape, objective.b.dtype), root_weights)
    )
    iterate, size = subspace.iterate, norm(subspace.iterate.u)

    pull, resistance = objective.forces(iterate, majorant.weigh(b - iterate.Au), lam * weights)
    if probing is None:
        descent, free = majorant.within_bounds(iterate.u, pull - resistance)
    else:
        free = probing.free
        descent = pull - resistance if free is None else jnp.where(free, pull - resistance, 0)
    # Scaling the iterate, or shifting it along the null space, would move entries off their bounds.
    unheld = like(True if free is None else free.all(), size)
    basis = [
        iterate.over(size),
        majorant.direction(descent, times(unheld, pull), free),
        *subspace.steps,
    ]

    misfit = norm(times(root_weights, b - iterate.Au))
    fit = gram([*(v.Au for v in basis), divide(b - iterate.Au, misfit)], fit_weights)
    fit, penalty = map(objective.scalars, (fit, gram([v.s for v in basis], weights)))
    slope = times(size, penalty[:, 0])
    if free is not None:
        # The bounds push back on what they hold. Without that, the earlier steps would promise a
        # gain from going through them.
        push = divide(dots([(v.u, pull - resistance - descent) for v in basis]), misfit)
        fit = fit.at[:-1, -1].add(-push).at[-1, :-1].add(-push)
        used = jnp.ones(len(fit), fit.dtype).at[0].set(unheld)
        fit, penalty = (jnp.outer(used, used)[: len(G), : len(G)] * G for G in (fit, penalty))
        slope *= used[:-1]
    small, to_basis = standard_form(fit, penalty, misfit, slope, lam)

    gain = jnp.sqrt(jax.lax.stop_gradient(jnp.diagonal(fit).real[:-1].max()))
    settled_at = jnp.where(norm(descent) < 16 * eps(size) * gain * misfit, lam, -1)
    gap = objective.gap(iterate, descent, resistance, fit_weights)
    landing = divide(descent, majorant.diagonal)
    return Projection(
        iterate, majorant.weigh(b), free, landing, basis, small, to_basis, gap, settled_at
    )


def for_rule(
    objective: Objective, own: Projection, probe: Projection | None, k: Array
) -> Projected:
    """The projected problem, with the curves that the rule asked for."""
    b, reference = objective.problem.b, reference_of(objective.problem)
    trace = Trace(own.small) if probe is None else _hutchinson(probe)
    distance = NoDistance(own.small) if reference is None else _distance(objective, own, reference)
    curves = Residual(own.small), trace, distance
    return Projected(k + 1, norm(b), objective.problem.data_size, own.small, curves)


def _hutchinson(probe: Projection) -> Curve:
    """The trace of the influence matrix: the fit to random signs, measured along those signs."""
    along = dots([(probe.b, v.Au) for v in probe.basis])
    return Reading(probe.small, matmul(along, probe.to_basis), inner(probe.b, probe.iterate.Au))


def _distance(objective: Objective, own: Projection, reference: Array) -> Curve:
    visible = objective.problem.A.region_of_interest
    error, length = normalise(reference - visible(objective.to_x(own.iterate.u)))
    directions = [visible(objective.step_in_x(v.u)) for v in own.basis]
    R = root(objective.scalars(gram([*directions, error])))
    return Length(own.small, matmul(R[:, :-1], own.to_basis), times(length, R[:, -1]))
