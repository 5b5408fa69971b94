"""The compiled part of a solve: pose the problem in one precision, fill in defaults, and run."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jflex._numerics import at_precision, like, split_parts, varying
from jflex._problem import Problem
from jflex._solution import Solution, Status
from jflex.loop.implicit import attach_derivatives, require_minimiser, without_derivatives
from jflex.loop.run import run_method
from jflex.methods.base import Method
from jflex.methods.common import synthesis_of
from jflex.methods.flexible import FLSQR
from jflex.methods.mmgks import MMGKS
from jflex.operators.base import Operator, RealParts, prepared, result_dtype
from jflex.priors.base import Prior, transform_of
from jflex.rules.base import Fixed, Rule
from jflex.rules.stopping import StoppingRule


def pick_method(method: Method | None, prior: Prior, A: Operator) -> Method:
    """What `method=None` means."""
    if method is not None:
        return method
    return FLSQR() if transform_of(prior).is_invertible(A.in_shape) else MMGKS()


def solve_checked(
    A: Operator,
    prior: Prior,
    method: Method | None,
    rule: Rule | None,
    stop: StoppingRule | str,
    b: Array,
    x0: Array | None,
    x_true: Array | None,
    *,
    devices: int,
    max_steps: int,
    gradient: str,
    keep_basis: bool,
    progress: bool,
) -> Solution:
    """`solve`, for arguments that have been checked."""
    transform_of(prior).check_shape(A.in_shape)
    choices = at_precision((A, prior, method, rule, stop, x0, x_true), b.dtype)
    (A, prior, method, rule, stop, x0, x_true), b = varying((choices, b))

    # A bad item of a batch solves for b = 0, so that it holds up no other and adds no NaN to
    # the gradient of what they share.
    valid = _all_finite((b, x0, prior, rule))
    b, x0 = jax.tree.map(lambda array: jnp.where(valid, array, 0), (b, x0))
    problem, chosen = _pose(A, b, x0, prior, gradient == "plain"), pick_method(method, prior, A)
    prior.check_coefficients(synthesis_of(problem).in_shape)

    rule = rule or chosen.automatic_rule(problem)
    problem = dataclasses.replace(problem, rule=rule)
    running = varying(at_precision(rule.prepared_for(problem, chosen), b.dtype), b)
    problem = dataclasses.replace(problem, rule=running)
    chosen.check(problem)
    until = at_precision(chosen.default_stop(problem), b.dtype) if isinstance(stop, str) else stop
    if x_true is not None:
        x_true = like(x_true if jnp.iscomplexobj(problem.x0) else x_true.real, problem.x0)

    def run() -> Solution:
        options = {"keep_basis": keep_basis, "progress": progress}
        return run_method(
            chosen, problem, until, max_steps, x_true=x_true, devices=devices, **options
        )

    if gradient != "implicit":
        return _mark_failure(run(), valid)
    require_minimiser(chosen, problem, type(rule).__name__)
    return _mark_failure(attach_derivatives(chosen, problem, without_derivatives(run)), valid)


def _pose(A: Operator, b: Array, x0: Array | None, prior: Prior, plain: bool) -> Problem:
    """The problem in one dtype, with λ = 0. It is complex if any part is, unless x must be real."""
    transform, real = transform_of(prior), b.real.dtype
    dtype = b.dtype if x0 is None else np.result_type(b.dtype, x0.dtype)
    dtype = result_dtype(transform, A.in_shape, result_dtype(A, A.in_shape, dtype))
    linearity = A.linearity() if dtype.kind == "c" else "complex"
    start = jnp.zeros(A.in_shape, dtype) if x0 is None else x0
    if linearity == "real input" and result_dtype(transform, A.in_shape, real).kind == "f":
        A, b, start, dtype, linearity = RealParts(A), split_parts(b), start.real, real, "complex"
    b, start, lam = varying((b.astype(dtype), start.astype(dtype), jnp.zeros((), real)))
    flags = {"warm_start": x0 is not None, "over_reals": linearity != "complex", "plain": plain}
    return Problem(prepared(A), b, start, prior, Fixed(lam), **flags)


def _all_finite(tree: PyTree) -> Array:
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(tree))
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()


def _mark_failure(solution: Solution, valid: Array) -> Solution:
    """Give a failed solve NONFINITE and an x of NaN, so that it cannot pass for a picture."""
    status = jnp.where(valid, solution.status, jnp.int32(Status.NONFINITE))
    # Written as ∞ − ∞, because a NaN constant would trip jax_debug_nans in a solve that works.
    flag = like(jnp.where(status == Status.NONFINITE, jnp.inf, 0), solution.x)
    return dataclasses.replace(solution, x=solution.x + (flag - flag), status=status)
