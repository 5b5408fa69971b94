"""Build the `Problem`: in one dtype, with its weights folded in, and its prior fitted to x."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jflex.core.mesh import varying
from jflex.core.numerics import split_parts
from jflex.noise.base import NoiseModel
from jflex.operators.base import Operator, prepared, result_dtype
from jflex.posing.problem import Problem
from jflex.posing.weighted import RealParts
from jflex.priors.base import Prior, transform_of


def pose(
    A: Operator,
    b: Array,
    x0: Array | None,
    prior: Prior,
    rule: Any,
    weights: Array | None,
    noise: NoiseModel | None,
    bounds: tuple[Array, Array] | None,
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
        whole = jnp.broadcast_to(bounds[0], A.in_shape), jnp.broadcast_to(bounds[1], A.in_shape)
        start = jnp.clip(start, *whole)
        # XLA's code for one small bound and one large slows `deblur` by a tenth.
        bounds = whole if any(bound.size == start.size for bound in bounds) else bounds
    A, prior = prepared(A), prior.prepared_for(start)
    flags |= {"warm_start": x0 is not None, "over_reals": linearity != "complex"}
    problem = Problem(A, b, start, prior, rule, None, A, noise, bounds, **flags)
    problem = problem if weights is None else problem.weighted(weights)
    prior = prior.scaled_to(lambda: problem.A.region_of_interest(problem.rough_solution()))
    return dataclasses.replace(problem, prior=prior)
