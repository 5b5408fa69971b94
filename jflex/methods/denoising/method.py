"""Plug-and-play by half-quadratic splitting (Zhang and others, 2021): fit, denoise, and repeat.

The fit minimises ‖Ax − b‖² + μ‖x − z‖², where z is the last result of the denoiser. Along a
singular vector of gain a, it turns noise of deviation s in b into s·a / (a² + μ) in x. If that
exceeds the σ that the denoiser is told, the excess passes for signal and grows with each pass. So μ
is not a free number: it is the least at which no gain makes more noise than σ.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array

from jflex.core.numerics import divide, inner, like, norm, normalise, signs, square_root, times
from jflex.methods.base import Iterate, Method
from jflex.methods.common import data_as_image, target_of
from jflex.methods.denoising.fitting import Fit
from jflex.methods.fit_weights import FitWeights
from jflex.operators.linearity import TOLERANCE
from jflex.posing.problem import Problem, root_weights, within_bounds
from jflex.priors.denoising.denoiser import Denoiser, denoised
from jflex.rules.stopping import After, StoppingRule

# σ starts at this many times the contrast of x, where a denoiser fills holes and wipes out streaks.
# It falls as this power of the passes that are left, so that about half of them work on detail.
_TOP, _RAMP = 1.5, 2.5
MOMENTUM = 0.5  # what A does not see moves only a little in each pass, and always the same way
_MARGIN = 1.15  # on the noise, for what the momentum adds to it


class _State(NamedTuple):
    z: Array
    ahead: Array  # z, carried on by the momentum
    residual: Array  # b − Az
    residual_ahead: Array
    correction: Array  # that the last fit made
    fit: Fit
    gain: Array  # of A without its weights, as a mean over what it passes
    samples: Array  # whether that is its only gain but zero, as for a mask or an FFT
    contrast: Array


class PlugAndPlay(Method):
    """The method for a `Denoiser`. Each step is one pass of it. λ is the noise's variance."""

    takes_bounds = takes_noise = True

    def check(self, problem: Problem) -> None:
        if problem.lam is None and not problem.rule.has_target():
            raise ValueError(
                f"lam={type(problem.rule).__name__} has no projected problem to choose from under "
                "prior=Denoiser. Pass None, the noise's variance, or jflex.Discrepancy(noise_norm)."
            )

    def default_stop(self, problem: Problem) -> StoppingRule:
        return After(passes_of(problem))

    def init(self, problem: Problem, capacity: int) -> tuple[_State, Iterate]:
        A, b, x0 = problem.unweighted, problem.b, problem.x0
        probe, gain = normalise(like(A(normalise(A.adjoint(signs(b.shape, b.dtype)))[0]), b))
        samples = norm(A.adjoint(probe)) < (1 + TOLERANCE) * gain
        level, contrast = _level_and_contrast(problem)
        z = x0 if problem.warm_start else jnp.full_like(x0, level)
        if not problem.warm_start and (kernel := A.periodic_kernel()) is not None:
            # A blurred picture is the best guess at the scene beyond its frame.
            total = like(kernel.sum(), z)
            z = jnp.where(2 * jnp.abs(total) > gain, divide(data_as_image(problem), total), z)
        z, fit = within_bounds(problem, z), Fit.of(problem)
        residual = b - like(problem.A(z), b)
        state = _State(z, z, residual, residual, jnp.zeros_like(z), fit, gain, samples, contrast)
        return state, Iterate(z, _noise_of(problem) ** 2, norm(residual))

    def step(self, problem: Problem, state: _State, k: Array) -> tuple[_State, Iterate]:
        noise, last = _noise_of(problem), passes_of(problem) - 1
        own = FitWeights.at_first(problem).renewed(problem, problem.b - state.residual, 0 * k)
        weights, typical = like(own.values, noise), like(own.typical.real, noise)
        # If every entry of x is seen alike, this is plain denoising, and its passes are averaged.
        plain = state.samples & (problem.data_size >= problem.x0.size) & (problem.noise is None)
        left = jnp.where(plain, 0, jnp.maximum(last - like(k, noise), 0) / max(last, 1))
        sigma = divide(noise, state.gain * jnp.sqrt(typical)) + _TOP * state.contrast * left**_RAMP

        ratio, gains = divide(noise, sigma), state.gain * root_weights(problem) * jnp.sqrt(weights)
        # The greatest of a·(s / σ − a): over the gains that A is known to have, or else over all.
        known = jnp.maximum((gains * (ratio - gains)).max(), 0)
        mu = jnp.where(state.samples, known, pull_for(noise, sigma))
        step = state.fit.correction(problem, state.residual_ahead, weights, mu, state.correction)

        z = denoised(cast(Denoiser, problem.prior), state.ahead + step, sigma, k)
        z = jnp.where(plain, state.z + divide(z - state.z, like(k + 1, noise)), z)
        z = within_bounds(problem, z)
        residual = problem.b - like(problem.A(z), problem.b)
        push = like(jnp.where((k > 0) & (left > 0), MOMENTUM, 0), noise)
        state = state._replace(
            z=z,
            ahead=z + times(push, z - state.z),
            residual=residual,
            residual_ahead=residual + times(push, residual - state.residual),
            correction=step,
        )
        return state, Iterate(z, noise**2, norm(times(square_root(weights), residual)))


def pull_for(noise: Array, sigma: Array) -> Array:
    """The least μ at which no gain turns this much noise in b into more than σ in x."""
    return (_MARGIN * divide(noise, sigma) / 2) ** 2


def is_plug_and_play(method: Method) -> bool:
    """Whether this is the method for a `Denoiser`."""
    return isinstance(method, PlugAndPlay)


def passes_of(problem: Problem) -> int:
    """Over how many steps σ falls to the level of the noise."""
    return min(cast(Denoiser, problem.prior).passes, problem.max_steps)


def _noise_of(problem: Problem) -> Array:
    """The standard deviation of a weighted datum."""
    if problem.lam is not None:
        return square_root(problem.lam)
    return divide(target_of(problem), jnp.sqrt(problem.data_size))


def _level_and_contrast(problem: Problem) -> tuple[Array, Array]:
    """The constant x that fits b best, and the size of a step of steepest descent from there."""
    A, b, x = problem.A, problem.b, problem.x0
    flat, length = normalise(like(A(jnp.ones_like(x)), b))
    # If A nearly ignores a constant, as a difference does, the fit to it would be one to noise.
    seen = length > TOLERANCE**0.5 * norm(A(signs(x.shape, x.dtype)))
    along = jnp.where(seen, inner(flat, b), 0)
    along = like(along.real, along) if problem.over_reals else along
    rest, size = normalise(b - along * flat)
    gain = norm(A(normalise(like(A.adjoint(rest), x))[0]))
    return divide(along, length), divide(size, gain) / x.size**0.5
