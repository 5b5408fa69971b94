"""Refine total variation's picture with a few passes of the shipped network.

TV has found λ, the outliers and the scene beyond the frame, so three passes do what a dozen would
from nothing. Each is a step of half-quadratic splitting, as in `PlugAndPlay`. The numbers here were
rounded from those that gradient descent found for 96 blurs of the network's training photographs.
"""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.channels import plane_of
from jflex.core.inputs import Shape
from jflex.core.mesh import varying
from jflex.core.numerics import abs2, at_precision, divide, like, norm, square_root, times
from jflex.core.solution import History, Solution
from jflex.imaging.pictures.prior import Edges
from jflex.methods.common import on_region
from jflex.methods.denoising.fitting import Fit
from jflex.methods.denoising.method import MOMENTUM, pull_for
from jflex.methods.fit_weights import FitWeights
from jflex.operators.base import Operator
from jflex.operators.blur.convolution import extend_from_frame
from jflex.posing.data import as_bounds
from jflex.posing.pose import pose
from jflex.posing.problem import Problem, Stage, within_bounds
from jflex.priors.denoising.denoiser import Denoiser, denoised
from jflex.solver.calling import call_compiled

# The last pass has a σ of so many times the noise, plus this share of the contrast. Each pass
# before it has so many times more.
_PASSES, _OF_NOISE, _OF_CONTRAST, _RATIO = 3, 1.3, 0.045, 2.2
# The noise is taken for what TV leaves of the data, but within these multiples of the contrast
# times √λ. So a larger λ smooths more, as when the search has raised it for noise that is shared.
_NOISE_FOR_LAM = 0.8, 4
_ODDS = 0.15  # of TV against the network, at the least: their errors differ, and partly cancel
_WINDOW = 11  # pixels over which two misfits are averaged, twice, to be compared


def refined(solution: Solution, A: Operator, options: dict[str, Any]) -> Solution:
    """The solution of `solve(A, **options)`, whose prior is `Edges`, with a better x. The passes
    count as part of its last step."""
    edges, bounds = options["prior"], as_bounds(options["bounds"], A.in_shape)
    x_true = None if options["x_true"] is None else on_region(A, options["x_true"])
    data = options["b"], options["weights"], options["noise"], bounds, x_true
    found = solution.x, solution.history, solution.steps
    denoiser = Denoiser.pretrained(axes=edges.transform.axes)
    x, residual_norm, history = call_compiled(_refined, A, denoiser, edges, data, found)
    return dataclasses.replace(solution, x=x, residual_norm=residual_norm, history=history)


def _refined(*arguments: Any, differentiable: bool) -> tuple[Array, Array, History]:
    A, denoiser, edges, data, found = varying(at_precision(arguments, arguments[-1][0].dtype))
    (b, weights, noise, bounds, x_true), (first, history, steps) = data, found

    # A solve that failed stays failed, and adds no NaN to the gradient of a batch.
    valid = jnp.isfinite(first).all()
    counted, start = valid & weights.astype(bool), jnp.where(valid, first, 0)
    b = jnp.where(counted, b, 0)
    b = b if noise is None else jnp.where(counted, noise.signal(b), 0)
    flags = {"plain": False, "differentiable": differentiable, "max_steps": _PASSES}
    problem = pose(A, b, start, denoiser, None, weights, noise, bounds, stage=Stage(False), **flags)

    # The noise model's weights stay as they are at TV's picture, in units of a typical one.
    own = FitWeights.at(problem, like(problem.A(start), problem.b))
    typical = own.typical.real
    problem = dataclasses.replace(problem.weighted(divide(own.values.real, typical)), noise=None)
    x, misfit = _passes(problem, edges, divide(history.lam[-1], typical))

    x, visible = jnp.where(valid, x, first), problem.A.region_of_interest(x)
    error = None if x_true is None else divide(norm(visible - like(x_true, x)), norm(x_true))
    iterate = None if history.x is None else x
    last = History(jnp.sqrt(typical) * misfit, history.lam[-1], norm(visible), error, iterate)
    later = valid & (jnp.arange(1, len(history.lam) + 1, dtype=steps.dtype) >= steps)
    renewed = jax.vmap(jnp.where, (0, None, 0))
    history = jax.tree.map(lambda new, old: renewed(later, new, old), last, history)
    return x, history.residual_norm[-1], history


def _passes(problem: Problem, edges: Edges, lam: Array) -> tuple[Array, Array]:
    """The refined picture, and its residual norm. TV's is the problem's x0."""
    x0, contrast, fit = problem.x0, like(edges.contrast, lam), Fit.of(problem)
    denoiser, first = cast(Denoiser, problem.prior), problem.b - like(problem.A(x0), problem.b)
    limits = (factor * contrast * square_root(lam) for factor in _NOISE_FOR_LAM)
    noise = jnp.clip(divide(norm(first), jnp.sqrt(problem.data_size)), *limits)

    def one(carry: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], None]:
        z, ahead, residual, step = carry
        sigma = (_OF_NOISE * noise + _OF_CONTRAST * contrast) * _RATIO ** like(_PASSES - 1 - k, lam)
        step = fit.correction(problem, residual, like(1, lam), pull_for(noise, sigma), step)
        new = within_bounds(problem, denoised(denoiser, ahead + step, sigma, k))
        ahead = new + MOMENTUM * (new - z)
        return (new, ahead, problem.b - like(problem.A(ahead), problem.b), step), None

    start = varying((x0, x0, first, jnp.zeros_like(x0)), problem)
    # Inside a loop, XLA's code for the derivative of a convolution is very slow.
    passes = jnp.arange(_PASSES, dtype=jnp.int32)
    _, x, residual, _ = lax.scan(one, start, passes, unroll=problem.differentiable)[0]

    # TV's picture takes over where the network's explains the data worse, as at a star, whose flux
    # it does not keep; and where noise drowns the scene, as it never did in training.
    plane = plane_of(x.shape, edges.transform.axes, "None")
    worse = _averaged(abs2(divide(residual, noise)) - abs2(divide(first, noise)), plane)
    odds = _ODDS + extend_from_frame(jnp.maximum(worse, 0) ** 2, x.shape, "edge")
    share = like(noise > 0, noise) / (1 + odds + divide(noise, contrast) ** 2)
    # The network lifts a dark ground a little. Over a wide sky that adds up, so it is taken back.
    change, seen = times(share, x - x0), problem.A.region_of_interest
    lift = divide(*(seen(a).sum(plane, keepdims=True) for a in (change, share)))
    x = within_bounds(problem, x0 + change - times(share, lift))
    return x, norm(problem.b - like(problem.A(x), problem.b))


def _averaged(values: Array, axes: Shape) -> Array:
    strides = [1] * values.ndim
    for axis in axes * 2:
        window = [_WINDOW if i == axis else 1 for i in range(values.ndim)]
        values = lax.reduce_window(values / _WINDOW, 0.0, lax.add, window, strides, "SAME")
    return values
