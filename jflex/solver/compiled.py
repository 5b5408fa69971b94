"""The compiled part of a solve: pose the problem in one precision, fill in defaults, and run."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jflex.core.mesh import varying
from jflex.core.numerics import at_precision, like, split_parts
from jflex.core.solution import Solution, Status
from jflex.methods.base import Method
from jflex.noise.base import NoiseModel
from jflex.operators.base import Operator, prepared, result_dtype
from jflex.posing.data import ordered
from jflex.posing.problem import Problem
from jflex.posing.weighted import RealParts
from jflex.priors.base import Prior, transform_of
from jflex.rules.base import Rule
from jflex.rules.stopping import StoppingRule
from jflex.solver.choice import Known, default_methods, require_suitable
from jflex.solver.running import Outcome, Runner, cross_validate


def solve_checked(
    A: Operator,
    prior: Prior,
    method: Method | None,
    rule: Rule,
    stop: StoppingRule | str,
    b: Array,
    x0: Array | None,
    x_true: Array | None,
    weights: Array | None,
    noise: NoiseModel | None,
    bounds: tuple[Array, Array] | None,
    *,
    known: Known,
    differentiable: bool,
    devices: int,
    max_steps: int,
    gradient: str,
    keep_basis: bool,
    progress: bool,
) -> Outcome:
    """`solve`, for arguments that have been checked."""
    transform_of(prior).check_shape(A.in_shape)
    choices = A, prior, method, rule, stop, x0, x_true, weights, noise, bounds
    choices, b = varying((at_precision(choices, b.dtype), b))
    A, prior, method, rule, stop, x0, x_true, weights, noise, bounds = choices

    def without_ignored(b: Array) -> Array:
        return b if weights is None else jnp.where(weights > 0, b, 0)

    b = without_ignored(b) if noise is None else without_ignored(noise.signal(without_ignored(b)))
    # An invalid item of a batch is solved for b = 0 instead. It then stops at once, and adds no NaN
    # to the gradient of the parameters that the batch shares.
    valid = _all_finite((b, x0, prior, rule, weights, noise))
    valid &= (weights is None or weights.any()) & (bounds is None or ordered(*bounds).all())
    b, x0, weights, bounds = jax.tree.map(
        lambda a: jnp.where(valid, a, 0), (b, x0, weights, bounds)
    )
    cold = x0 is None or rule.validation() is not None
    flags = {"plain": gradient == "plain", "cold": cold, "differentiable": differentiable}
    problem = _pose(A, b, x0, prior, rule, weights, noise, bounds, max_steps, **flags)

    if x_true is not None:
        x_true = like(x_true if jnp.iscomplexobj(problem.x0) else x_true.real, problem.x0)
    until = None if isinstance(stop, str) else stop
    options = {"x_true": x_true, "progress": progress, "devices": devices, "bounds": bounds}
    runner = Runner(problem, until, gradient, keep_basis, options)

    methods = default_methods(problem, known, keep_basis) if method is None else (method,)
    if gradient == "implicit":  # of the two in a race, only the minimiser has such a gradient
        methods = methods[-1:]
    for each in methods:
        require_suitable(each, problem, known)
    outcome = runner.race(*methods) if len(methods) == 2 else runner.run(*methods)
    left_to_us = method is None and until is None and problem.lam is not None and not keep_basis
    if left_to_us and known.ridge and methods[0].minimises is None:
        outcome = runner.finished(outcome)

    poor = jnp.asarray(outcome.symptom, bool)
    if until is not None:  # the caller's own stopping rule may leave any residual
        poor &= outcome.solution.status != Status.CONVERGED
    return outcome._replace(solution=_mark_failure(outcome.solution, valid, poor))


def _pose(
    A: Operator,
    b: Array,
    x0: Array | None,
    prior: Prior,
    rule: Rule,
    weights: Array | None,
    noise: NoiseModel | None,
    bounds: tuple[Array, Array] | None,
    max_steps: int,
    **flags: Any,
) -> Problem:
    """The problem in one dtype. It is complex if any part is, unless x must be real."""
    transform, real = transform_of(prior), b.real.dtype
    dtype = b.dtype if x0 is None else np.result_type(b.dtype, x0.dtype)
    dtype = result_dtype(transform, A.in_shape, result_dtype(A, A.in_shape, dtype))
    linearity = A.linearity() if dtype.kind == "c" else "complex"
    start = jnp.zeros(A.in_shape, dtype) if x0 is None else x0
    if linearity == "real input" and result_dtype(transform, A.in_shape, real).kind == "f":
        A, b, start, dtype, linearity = RealParts(A), split_parts(b), start.real, real, "complex"
        weights = None if weights is None else jnp.stack([weights, weights])
    b, start = varying((b.astype(dtype), start.astype(dtype)))

    if bounds is not None:
        if dtype.kind == "c":
            raise ValueError(
                "bounds need a real x, but b, A, x0 or the transform is complex. Leave bounds out, "
                "or make x real: as_operator(lambda x: A(x.real), in_shape=A.in_shape)."
            )
        bounds = jnp.broadcast_to(bounds[0], A.in_shape), jnp.broadcast_to(bounds[1], A.in_shape)
        start = jnp.clip(start, *bounds)
    A, prior = prepared(A), prior.prepared_for(start)
    flags |= {"warm_start": x0 is not None, "over_reals": linearity != "complex"}
    posed = A, b, start, prior, rule, None, A, noise, bounds, max_steps
    problem = Problem(*posed, cross_validate=cross_validate, **flags)
    problem = problem if weights is None else problem.weighted(weights)
    prior = prior.scaled_to(lambda: problem.A.region_of_interest(problem.rough_solution()))
    return dataclasses.replace(problem, prior=prior)


def _all_finite(tree: PyTree) -> Array:
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(tree))
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()


def _mark_failure(solution: Solution, valid: Array, poor: Array) -> Solution:
    """Give a failed solve NONFINITE and an x of NaN, so that it cannot pass for a picture."""
    failed = ~valid | (solution.status == Status.NONFINITE)
    status = jnp.where(poor, jnp.int32(Status.POOR_FIT), solution.status)
    status = jnp.where(failed, jnp.int32(Status.NONFINITE), status)
    # Written as ∞ − ∞, because a NaN constant would trip jax_debug_nans in a solve that works.
    flag = like(jnp.where(failed, jnp.inf, 0), solution.x)
    return dataclasses.replace(solution, x=solution.x + (flag - flag), status=status)
