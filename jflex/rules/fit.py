"""Judge whether a model explains its data, from what a well-regularised solve leaves of them."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex._numerics import abs2, divide, inner, like, norm, normalise, square_root, times
from jflex._problem import Problem

_SAMPLE = 16384  # residuals that a median is taken of
_WILD = 4 / 0.6745  # medians of |r|: Gaussian noise goes past this once in 16,000
_SMOOTHING = 0.35  # regularising leaves neighbours correlated by about this much at most


def unexplained(problem: Problem, x: Array) -> Array:
    """Whether the residual is unlike noise, by enough to matter.

    No model is exact, and pixels alone leave a sharp edge unexplained. So the part of the residual
    that is not noise must be a quarter of it and reach 0.8% of the signal, or else reach 3%. A
    noise model is there to bear some misfit, so under one it must reach 5%.
    """
    prediction = like(problem.A(x), problem.b)
    root = square_root(problem.noise_weights(prediction))
    # Zeros that stand for unsampled data, or for rays that miss, would pass for a lack of noise.
    counted = (root > 0) & (problem.b != 0)
    r, misfit = normalise(jnp.where(counted, times(root, problem.b - prediction), 0))
    slack = 3 * lax.rsqrt(jnp.maximum(like(counted.sum(), misfit), 1))
    share = jnp.maximum(_wild_share(jnp.abs(r), counted, slack), _shared_share(r, slack))

    flat = normalise(root if problem.weights is None else root * square_root(problem.weights))[0]
    b, flat = times(root, problem.b), like(flat, problem.b)
    signal = norm(b - inner(flat, b) * flat)
    size = jnp.sqrt(share) * divide(misfit, jnp.maximum(signal, 1e-4 * norm(b)))
    if problem.noise is not None:
        return (share > 0.05) & (size > 0.05)
    return ((share > 0.25) & (size > 0.008)) | ((share > 0.05) & (size > 0.03))


def _wild_share(sizes: Array, counted: Array, slack: Array) -> Array:
    """The share of the residual's energy that lies beyond what Gaussian noise reaches."""
    stride = 2 * (sizes.size // (2 * _SAMPLE)) + 1
    sample = jnp.sort(jnp.where(counted, sizes, 2).ravel()[::stride])
    median = sample[jnp.sum(sample < 2) // 2]
    return jnp.sum(abs2(jnp.maximum(sizes - _WILD * (1 + slack) * median, 0)))


def _shared_share(r: Array, slack: Array) -> Array:
    """The share that neighbours have in common, along the axis where that is most."""
    correlations = [jnp.zeros_like(slack)]
    for axis, size in enumerate(r.shape):
        if size >= 8:  # the noise of a few colours or coils may well be shared
            pair = (lax.slice_in_dim(r, i, size - 1 + i, axis=axis) for i in (0, 1))
            correlations.append(inner(*pair).real)
    return jnp.maximum(jnp.stack(correlations).max() - _SMOOTHING - slack / 3, 0) / (1 - _SMOOTHING)
