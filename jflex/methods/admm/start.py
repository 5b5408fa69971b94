"""Where ADMM starts. The scene beyond the frame converges last, so its start matters most."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.numerics import divide
from jflex.methods.admm.grid import Grid
from jflex.methods.common import data_as_image
from jflex.operators.blur.convolution import extend_from_frame
from jflex.posing.problem import Problem, root_weights, within_bounds


def start_of(problem: Problem, grid: Grid) -> Array:
    """x0, unless that is constant; or else the data, over the PSF's sum if that is a blur's."""
    gain, x0 = divide(grid.transfer.ravel()[0].real, grid.strongest), problem.x0
    x = gain * data_as_image(problem)
    x = jnp.where(x0.max() > x0.min(), x0, x) if problem.warm_start else x
    if problem.rule.is_estimate() and x.shape != problem.b.shape:
        x = _with_likelier_surround(problem, grid, x, gain)
    return within_bounds(problem, x)


def _with_likelier_surround(problem: Problem, grid: Grid, x: Array, gain: Array) -> Array:
    """x; or if that fits better, x with darkness around the frame, and with the light that its edge
    lost to the dark put back. A trial is too short to find such a step by itself, and the misfit
    at the edge would then decide λ."""
    b = problem.b
    inside = extend_from_frame(jnp.ones_like(b), x.shape, "constant")
    lit = gain * extend_from_frame(grid.blur(inside, b.shape), x.shape)
    starts = jnp.stack([x, x * divide(inside, lit)])
    as_given, dark = jax.vmap(
        lambda start: jnp.abs(b - root_weights(problem) * grid.blur(start, b.shape)).sum()
    )(starts)
    return jnp.where(dark < as_given, starts[1], x)
