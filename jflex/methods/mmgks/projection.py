"""The majorant, projected onto the subspace."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex.core import numerics
from jflex.core.numerics import divide, eps, inner, is_shorter, matmul, norm, reciprocal, times
from jflex.krylov import projected
from jflex.krylov.projected import Curve, Projected
from jflex.krylov.tikhonov import Tikhonov
from jflex.methods.certificate import gap_at, gap_through_transform
from jflex.methods.common import reference_of
from jflex.methods.mmgks.gram import Grams, gram, normal_equations, root, solve_gram, standard_form
from jflex.methods.mmgks.majorant import Gradient, Majorant
from jflex.methods.mmgks.subspace import Subspace
from jflex.methods.objective import Carried, Objective


class Projection(NamedTuple):
    """The problem for the step Σ yᵢ basisᵢ."""

    iterate: Carried
    resolution: Array  # the least step in u that is more than rounding
    fit: Array  # the Gram matrix of A times the basis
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
        # A short step still counts if it shows in the data, as along a column in large units.
        shown = divide(jax.lax.stop_gradient(y), 16 * eps(lam) * norm(self.b))
        lost = is_shorter(y, self.resolution) & ~(inner(shown, matmul(self.fit, shown)).real > 1)
        return jnp.where((lam == self.settled_at) | lost, 0, y)


def project_probe(majorant: Majorant, probe: Subspace, free: Array | None) -> Projection:
    """`project` for data that are random signs, whose fit gives Hutchinson's estimate of the
    degrees of freedom. Only the entries that are `free` in the real solve may move."""
    objective, point = majorant.objective, probe.iterate
    b = divide(numerics.signs(objective.b.shape, objective.b.dtype), majorant.root_weights())
    pull = objective.pull(b - point.Au, majorant.fit_weights)
    resistance = objective.resistance(point, majorant.lam * majorant.weights)
    descent = pull - resistance if free is None else jnp.where(free, pull - resistance, 0)
    gradient = Gradient(pull, resistance, descent, free)
    return project(majorant, probe, b, gradient, majorant.direction(gradient))


def project(
    majorant: Majorant, subspace: Subspace, b: Array, gradient: Gradient, direction: Carried
) -> Projection:
    """Enlarge the subspace by a direction, and project onto it the majorant for the data b."""
    objective, lam, iterate = majorant.objective, majorant.lam, subspace.iterate
    size, (_, resistance, descent, free) = norm(iterate.u), gradient
    basis = [iterate.over(size), direction, *subspace.steps]

    grams = _grams(majorant, basis, b - iterate.Au, size)
    grams = grams if free is None else _with_active_bounds(grams, basis, gradient)
    fixed = objective.problem.lam is not None
    normal, standard = normal_equations(grams, lam), None if fixed else standard_form(grams, lam)

    lengths = majorant.lengths
    if objective.null is not None and (not fixed or objective.problem.rule.is_estimate()):
        forces = times(lam * majorant.weights, iterate.s)
        gap = gap_through_transform(objective, iterate, forces, descent, grams.misfit)
    else:
        gap = gap_at(objective, iterate, lam, descent, resistance, majorant.fit_weights, lengths)
    landing = divide(descent, majorant.diagonal)
    settled_at = jnp.where(_is_rounding_noise(descent, lengths, grams), lam, -1)
    if objective.null is None:  # a large free coefficient does not blunt the others
        size *= numerics.plain_norm(jnp.where(majorant.weights > 0, basis[0].u, 0))
    weighted = b if majorant.fit_weights is None else times(majorant.fit_weights, b)
    scales = 4 * eps(size) * size, grams.fit[:-1, :-1], weighted
    return Projection(iterate, *scales, free, landing, basis, normal, standard, gap, settled_at)


def _grams(majorant: Majorant, basis: list[Carried], residual: Array, size: Array) -> Grams:
    """For a basis whose first vector is the iterate over its norm, `size`."""
    misfit = norm(times(majorant.root_weights(), residual))
    fit = gram([*(v.Au for v in basis), times(reciprocal(misfit), residual)], majorant.fit_weights)
    penalty = gram([v.s for v in basis], majorant.weights)
    fit, penalty = map(majorant.objective.scalars, (fit, penalty))
    return Grams(fit, penalty, misfit, times(size, penalty[:, 0]))


def _with_active_bounds(grams: Grams, basis: list[Carried], gradient: Gradient) -> Grams:
    """Add the Lagrange multipliers of the active bounds to the gradient. Without them, the earlier
    steps would seem to lower the objective by taking x through its bounds."""
    fit, penalty, misfit, slope = grams
    multipliers = gradient.pull - gradient.resistance - gradient.descent
    push = divide(numerics.dots([(v.u, multipliers) for v in basis]), misfit)
    fit = fit.at[:-1, -1].add(-push).at[-1, :-1].add(-push)
    # Scaling the iterate would move entries off their bounds, so then its direction is left out.
    used = jnp.ones(len(fit), fit.dtype).at[0].set(gradient.all_free())
    fit, penalty = (jnp.outer(used, used)[: len(G), : len(G)] * G for G in (fit, penalty))
    return Grams(fit, penalty, misfit, slope * used[:-1])


def _is_rounding_noise(descent: Array, lengths: Array | None, grams: Grams) -> Array:
    """Whether the gradient is no larger than the rounding error of Aᴴ(b − Ax), which for each
    entry is in proportion to the length of its column."""
    gain = jnp.sqrt(jax.lax.stop_gradient(jnp.diagonal(grams.fit).real[:-1].max()))
    if lengths is not None:
        descent, gain = divide(descent, lengths), jnp.maximum(gain / lengths.max(), 0.5)
    return is_shorter(descent, 16 * eps(gain) * gain * grams.misfit)


def for_rule(
    objective: Objective, own: Projection, probe: Projection | None, k: Array
) -> Projected:
    """The projected problem, with the curves that the rule asked for."""
    assert own.standard is not None
    small, b, reference = own.standard[0], objective.problem.b, reference_of(objective.problem)
    trace = Curve(projected.trace, small) if probe is None else _hutchinson(probe)
    unasked = Curve(projected.no_distance, small)
    distance = unasked if reference is None else _distance(objective, own, reference)
    curves = Curve(projected.misfit, small), trace, distance
    return Projected(k + 1, norm(b), objective.problem.data_size, small, curves)


def _hutchinson(probe: Projection) -> Curve:
    """The trace of the influence matrix: the fit to random signs, measured along those signs."""
    assert probe.standard is not None
    (small, to_basis), along = probe.standard, numerics.dots([(probe.b, v.Au) for v in probe.basis])
    return Curve(_reading, small, (matmul(along, to_basis), inner(probe.b, probe.iterate.Au)))


def _reading(small: Tikhonov, lam: Array, row: Array, base: Array) -> Array:
    return (base + matmul(row, small.solution(lam))).real


def _distance(objective: Objective, own: Projection, reference: Array) -> Curve:
    assert own.standard is not None
    (small, to_basis), visible = own.standard, objective.problem.A.region_of_interest
    error, length = numerics.normalise(reference - visible(objective.to_x(own.iterate.u)))
    directions = [visible(objective.step_in_x(v.u)) for v in own.basis]
    R = root(objective.scalars(gram([*directions, error])))
    return Curve(projected.length, small, (matmul(R[:, :-1], to_basis), times(length, R[:, -1])))
