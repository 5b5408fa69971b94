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
from jflex.methods.mmgks.gram import gram, normal_equations, root, solve_gram, standard_form
from jflex.methods.mmgks.majorant import Majorant
from jflex.methods.mmgks.subspace import Subspace
from jflex.methods.objective import Objective


class Projection(NamedTuple):
    """The problem for the step Σ yᵢ basisᵢ."""

    iterate: Carried
    b: Array  # weighted
    free: Array | None  # the entries at which no bound is active
    landing: Array  # for the other entries, the step that ends on their bound
    basis: list[Carried]
    normal: tuple[Array, Array]  # its normal equations, for the last λ
    standard: tuple[Tikhonov, Array] | None  # for any λ; None if λ is fixed
    gap: Array
    settled_at: Array  # the λ for which the gradient is mere rounding noise, or else −1

    def solution(self, lam: Array) -> Array:
        """y for this λ. A step that is only rounding noise is not taken."""
        if self.standard is None:
            y = solve_gram(*self.normal)
        else:
            y = matmul(self.standard[1], self.standard[0].solution(lam))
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
    fit = gram(
        [*(v.Au for v in basis), times(divide(jnp.ones_like(misfit), misfit), b - iterate.Au)],
        fit_weights,
    )
    fit, penalty = map(objective.scalars, (fit, gram([v.s for v in basis], weights)))
    slope = times(size, penalty[:, 0])
    if free is not None:
        # Add the Lagrange multipliers of the active bounds to the gradient. Without them, the
        # earlier steps would seem to lower the objective by taking x through its bounds.
        push = divide(dots([(v.u, pull - resistance - descent) for v in basis]), misfit)
        fit = fit.at[:-1, -1].add(-push).at[-1, :-1].add(-push)
        used = jnp.ones(len(fit), fit.dtype).at[0].set(unheld)
        fit, penalty = (jnp.outer(used, used)[: len(G), : len(G)] * G for G in (fit, penalty))
        slope *= used[:-1]
    grams, fixed = (fit, penalty, misfit, slope), objective.problem.lam is not None
    normal, standard = normal_equations(*grams, lam), None if fixed else standard_form(*grams, lam)

    gain = jnp.sqrt(jax.lax.stop_gradient(jnp.diagonal(fit).real[:-1].max()))
    settled_at = jnp.where(norm(descent) < 16 * eps(size) * gain * misfit, lam, -1)
    gap = jnp.zeros_like(lam)
    # A solve whose λ came from cross-validation stops once x changes little, and needs no gap.
    if not (fixed and objective.problem.rule.is_estimate()):
        gap = objective.gap(iterate, descent, resistance, fit_weights)
    landing = divide(descent, majorant.diagonal)
    return Projection(
        iterate, majorant.weigh(b), free, landing, basis, normal, standard, gap, settled_at
    )


def for_rule(
    objective: Objective, own: Projection, probe: Projection | None, k: Array
) -> Projected:
    """The projected problem, with the curves that the rule asked for."""
    assert own.standard is not None
    small, b, reference = own.standard[0], objective.problem.b, reference_of(objective.problem)
    trace = Trace(small) if probe is None else _hutchinson(probe)
    distance = NoDistance(small) if reference is None else _distance(objective, own, reference)
    curves = Residual(small), trace, distance
    return Projected(k + 1, norm(b), objective.problem.data_size, small, curves)


def _hutchinson(probe: Projection) -> Curve:
    """The trace of the influence matrix: the fit to random signs, measured along those signs."""
    assert probe.standard is not None
    (small, to_basis), along = probe.standard, dots([(probe.b, v.Au) for v in probe.basis])
    return Reading(small, matmul(along, to_basis), inner(probe.b, probe.iterate.Au))


def _distance(objective: Objective, own: Projection, reference: Array) -> Curve:
    assert own.standard is not None
    (small, to_basis), visible = own.standard, objective.problem.A.region_of_interest
    error, length = normalise(reference - visible(objective.to_x(own.iterate.u)))
    directions = [visible(objective.step_in_x(v.u)) for v in own.basis]
    R = root(objective.scalars(gram([*directions, error])))
    return Length(small, matmul(R[:, :-1], to_basis), times(length, R[:, -1]))
