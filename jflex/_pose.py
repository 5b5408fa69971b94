"""The compiled part of a solve: pose the problem in one precision, fill in defaults, and run."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jflex._closures import as_constant
from jflex._data import ordered
from jflex._numerics import at_precision, like, split_parts, varying
from jflex._problem import Problem
from jflex._solution import Solution, Status
from jflex.loop.implicit import attach_derivatives, require_minimiser
from jflex.loop.run import run_method
from jflex.methods.base import Method
from jflex.methods.mmgks import MMGKS
from jflex.noise.base import NoiseModel
from jflex.operators.base import Operator, prepared, result_dtype
from jflex.operators.posed import RealParts
from jflex.operators.probing import only_samples
from jflex.priors.base import Prior, transform_of
from jflex.rules.base import Fixed, Rule
from jflex.rules.stopping import StoppingRule


def solve_checked(
    A: Operator,
    prior: Prior,
    method: Method,
    rule: Rule,
    stop: StoppingRule | str,
    b: Array,
    x0: Array | None,
    x_true: Array | None,
    weights: Array | None,
    noise: NoiseModel | None,
    bounds: tuple[Array, Array] | None,
    *,
    cold: bool,
    differentiable: bool,
    may_switch: bool,
    devices: int,
    max_steps: int,
    gradient: str,
    keep_basis: bool,
    progress: bool,
) -> Solution:
    """`solve`, for arguments that have been checked. With `may_switch`, MMGKS takes the place of
    a method that cannot regularise this operator."""
    transform_of(prior).check_shape(A.in_shape)
    choices = A, prior, method, rule, stop, x0, x_true, weights, noise, bounds
    choices, b = varying((at_precision(choices, b.dtype), b))
    A, prior, method, rule, stop, x0, x_true, weights, noise, bounds = choices

    def without_ignored(b: Array) -> Array:
        return b if weights is None else jnp.where(weights > 0, b, 0)

    b = without_ignored(b) if noise is None else without_ignored(noise.signal(without_ignored(b)))
    # A bad item of a batch solves for b = 0, so that it holds up no other and adds no NaN to
    # the gradient of what they share.
    valid = _all_finite((b, x0, prior, rule, weights, noise))
    valid &= (weights is None or weights.any()) & (bounds is None or ordered(*bounds).all())
    b, x0, weights, bounds = jax.tree.map(
        lambda a: jnp.where(valid, a, 0), (b, x0, weights, bounds)
    )
    flags = {"plain": gradient == "plain", "cold": cold, "differentiable": differentiable}
    problem = _pose(A, b, x0, prior, weights, noise, bounds, max_steps, **flags)

    # A Krylov space of such an A ends after one step, which returns the data.
    if may_switch and only_samples(problem.unweighted, problem.x0):
        method = MMGKS()
    problem = dataclasses.replace(problem, rule=rule)
    method.check(problem)
    running = varying(at_precision(rule.prepared_for(problem, method), b.dtype), b)
    problem = dataclasses.replace(problem, rule=running)
    if (start := running.starting_point()) is not None:
        start = start if problem.bounds is None else jnp.clip(start, *problem.bounds)
        problem = dataclasses.replace(problem, x0=start, warm_start=True, cold=True)
        gradient = "implicit" if method.minimises else gradient
    until = at_precision(method.default_stop(problem), b.dtype) if isinstance(stop, str) else stop
    if x_true is not None:
        x_true = like(x_true if jnp.iscomplexobj(problem.x0) else x_true.real, problem.x0)

    def run() -> Solution:
        options = {"keep_basis": keep_basis, "progress": progress}
        return run_method(
            method, problem, until, max_steps, x_true=x_true, devices=devices, **options
        )

    if gradient == "implicit":
        require_minimiser(method, problem, type(rule).__name__)
    if gradient == "implicit" and differentiable:
        solution = attach_derivatives(method, problem, as_constant(run, True))
    else:
        solution = run()
    poor = as_constant(lambda: running.distrusts(problem, solution.x), differentiable)
    if not isinstance(stop, str):  # the caller's own stopping rule may leave any residual
        poor &= solution.status != Status.CONVERGED
    return _mark_failure(solution, valid, poor)


def _pose(
    A: Operator,
    b: Array,
    x0: Array | None,
    prior: Prior,
    weights: Array | None,
    noise: NoiseModel | None,
    bounds: tuple[Array, Array] | None,
    max_steps: int,
    **flags: bool,
) -> Problem:
    """The problem in one dtype, with λ = 0. It is complex if any part is, unless x must be real."""
    transform, real = transform_of(prior), b.real.dtype
    dtype = b.dtype if x0 is None else np.result_type(b.dtype, x0.dtype)
    dtype = result_dtype(transform, A.in_shape, result_dtype(A, A.in_shape, dtype))
    linearity = A.linearity() if dtype.kind == "c" else "complex"
    start = jnp.zeros(A.in_shape, dtype) if x0 is None else x0
    if linearity == "real input" and result_dtype(transform, A.in_shape, real).kind == "f":
        A, b, start, dtype, linearity = RealParts(A), split_parts(b), start.real, real, "complex"
        weights = None if weights is None else jnp.stack([weights, weights])
    b, start, lam = varying((b.astype(dtype), start.astype(dtype), jnp.zeros((), real)))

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
    problem = Problem(A, b, start, prior, Fixed(lam), None, A, noise, bounds, max_steps, **flags)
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
