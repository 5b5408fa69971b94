"""The compiled part of a solve: pose the problem in one precision, fill in defaults, and run."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jflex.core.findings import Symptom
from jflex.core.mesh import varying
from jflex.core.numerics import at_precision, like
from jflex.core.solution import Solution, Status
from jflex.methods.base import Method
from jflex.noise.base import NoiseModel
from jflex.operators.base import Operator
from jflex.posing.data import ordered
from jflex.posing.pose import pose
from jflex.posing.problem import Stage
from jflex.priors.base import Prior, transform_of
from jflex.rules.base import Rule
from jflex.rules.stopping import StoppingRule
from jflex.search.held_out import Validation
from jflex.solver.choice import Known, default_methods, require_suitable
from jflex.solver.running import Outcome, Runner


def solve_checked(
    A: Operator,
    prior: Prior,
    method: Method | None,
    rule: Rule | None,
    search: Validation | None,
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
    keep_scores: bool,
    keep_iterates: bool,
    progress: bool,
) -> Outcome:
    """`solve`, for checked arguments. λ comes from the `rule`, or else the `search`."""
    transform_of(prior).check_shape(A.in_shape)
    choices = A, prior, method, rule, search, stop, x0, x_true, weights, noise, bounds
    choices, b = varying((at_precision(choices, b.dtype), b))
    A, prior, method, rule, search, stop, x0, x_true, weights, noise, bounds = choices

    def without_ignored(b: Array) -> Array:
        return b if weights is None else jnp.where(weights > 0, b, 0)

    b = without_ignored(b) if noise is None else without_ignored(noise.signal(without_ignored(b)))
    # An invalid item of a batch is solved for b = 0 instead. It then stops at once, and adds no NaN
    # to the gradient of the parameters that the batch shares.
    valid = _all_finite((b, x0, prior, rule, search, weights, noise))
    valid &= (weights is None or weights.any()) & (bounds is None or ordered(*bounds).all())
    arrays = b, x0, weights, bounds
    b, x0, weights, bounds = jax.tree.map(lambda a: jnp.where(valid, a, 0), arrays)
    stage = Stage(cold=x0 is None or search is not None)
    rule = rule if search is None else search.stand_in(method)
    flags = {"plain": gradient == "plain", "differentiable": differentiable, "max_steps": max_steps}
    problem = pose(A, b, x0, prior, rule, weights, noise, bounds, stage=stage, **flags)

    if x_true is not None:
        x_true = like(x_true if jnp.iscomplexobj(problem.x0) else x_true.real, problem.x0)
    until = None if isinstance(stop, str) else stop
    options: dict[str, Any] = {"x_true": x_true, "keep_iterates": keep_iterates}
    options |= {"progress": progress, "devices": devices}
    runner = Runner(problem, search, until, gradient, keep_basis, keep_scores, options)

    methods = default_methods(problem, known, search, keep_basis) if method is None else (method,)
    if gradient == "implicit":  # of the two in a race, only the minimiser has such a gradient
        methods = methods[-1:]
    for each in methods:
        require_suitable(each, problem, known)
    outcome = runner.race(*methods) if len(methods) == 2 else runner.run(*methods)
    left_to_us = method is None and until is None and problem.lam is not None and not keep_basis
    if left_to_us and search is None and known.ridge and methods[0].minimises is None:
        outcome = runner.finished(outcome)

    poor = jnp.asarray(outcome.symptom, bool)
    if until is not None:  # the caller's own stopping rule may leave any residual
        poor &= outcome.solution.status != Status.CONVERGED
    status = jnp.where(poor, jnp.int32(Status.POOR_FIT), outcome.solution.status)
    # Noise that neighbours share leaves the search undecided, and would pass for a misfit.
    undecided = outcome.undecided & (jnp.int32(outcome.symptom) != Symptom.WILD.value)
    status = jnp.where(undecided, jnp.int32(Status.UNDECIDED), status)
    return outcome._replace(solution=_mark_failure(outcome.solution, valid, status))


def _all_finite(tree: PyTree) -> Array:
    leaves = filter(eqx.is_inexact_array, jax.tree.leaves(tree))
    return jnp.stack([jnp.isfinite(leaf).all() for leaf in leaves]).all()


def _mark_failure(solution: Solution, valid: Array, status: Array) -> Solution:
    """Give a failed solve NONFINITE and an x of NaN, so that it cannot pass for a picture."""
    failed = ~valid | (solution.status == Status.NONFINITE)
    status = jnp.where(failed, jnp.int32(Status.NONFINITE), status)
    # Written as ∞ − ∞, because a NaN constant would trip jax_debug_nans in a solve that works.
    flag = like(jnp.where(failed, jnp.inf, 0), solution.x)
    return dataclasses.replace(solution, x=solution.x + (flag - flag), status=status)
