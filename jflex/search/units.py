"""The size of λ that suits a problem, before any trial."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.channels import may_be_channels
from jflex.core.mesh import varying
from jflex.core.numerics import divide, like, norm, square_root, times
from jflex.methods.admm.grid import coupled_axes
from jflex.methods.common import data_as_image
from jflex.posing.problem import Problem, has_inverse, less_mean
from jflex.priors.base import evaluate
from jflex.search.tuning import TUNING


def unit_of(problem: Problem, across: str | None) -> Array:
    """The λ that weighs a first guess at x as much as b; or its geometric mean along an axis."""
    unit = balance(problem, *_first_guess(problem))
    live, unit = like(unit > 0, unit), jnp.where(unit > 0, unit, 1)
    if across is None:
        return unit
    return varying(jnp.exp(divide(*lax.psum((jnp.log(unit), live), across))), unit)


def balance(problem: Problem, x: Array, misfit: Array) -> Array:
    """The λ at which the penalty's majorant at x equals misfit²."""
    s = problem.transform(x)
    curvature = evaluate(problem.prior.curvature, s, jnp.zeros((), jnp.int32))
    return divide(misfit, norm(times(square_root(curvature), s))) ** 2


def bias_of(problem: Problem) -> float:
    """The factor by which the λ of cross-validation is to be raised."""
    shape, scanned = problem.x0.shape, problem.unweighted.structure().sums_along_rays
    if len(shape) != 3 or may_be_channels(min(shape)) or not scanned:
        return 1.0
    joined = coupled_axes(problem, problem.transform)[1] == (0, 1, 2)
    return TUNING.for_scanned_volumes if joined else 1.0


def _first_guess(problem: Problem) -> tuple[Array, Array]:
    """A rough estimate of x, and the norm of b less the offset that the prior ignores."""
    kernel, shape = problem.unweighted.convolution_kernel(), problem.x0.shape
    if kernel is None or len(shape) != problem.b.ndim or has_inverse(problem):
        return problem.rough_solution(), norm(problem.centred()[1])
    # Blurred data are such an estimate already, and need no product to be compiled.
    return divide(data_as_image(problem), jnp.abs(kernel).sum()), norm(less_mean(problem)[0])
