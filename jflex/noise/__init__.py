"""Estimate ‖e‖ from A and b, for `lam=None`.

Each estimator looks where the signal should be absent. Whatever signal it does see only raises
its estimate, and it adds a margin for its own sampling error, so the least of them is taken.
Erring high costs a little sharpness, while erring low lets the noise into x.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array

from jflex._numerics import eps, normalise
from jflex.noise.iterative import from_null_space, from_sparse_fit
from jflex.noise.spectral import from_quiet_frequencies
from jflex.operators.base import Operator
from jflex.operators.probing import estimate_norm
from jflex.priors.transforms import AbstractTransform, Synthesis


def estimate_noise(A: Operator, b: Array, transform: AbstractTransform) -> Array:
    """An estimate of ‖e‖, for noise that is white and of one variance."""
    b, data_norm = normalise(b)
    kernel = A.convolution_kernel()
    level = from_quiet_frequencies(b, kernel)
    # A blur of some width has quiet frequencies, and an image of some size has plenty of them.
    if kernel is not None and kernel.size >= 9 and b.size >= 2048:
        return level * data_norm

    small = b.size * math.prod(A.in_shape) <= 2**20
    gain = estimate_norm(A, b)
    unseen_level, unseen = from_null_space(A, b, gain, 400 if small else 64)
    level = jnp.minimum(level, unseen_level)
    if transform.is_invertible(A.in_shape):
        H = A @ Synthesis.of(transform, jnp.zeros(A.in_shape, b.dtype))
        level = jnp.minimum(level, from_sparse_fit(H, b))

    # If A damps nothing and nothing told signal from noise, the data are best taken as they are.
    unknowable = (unseen < 0.01) & (level > 0.3)
    return jnp.where(unknowable, eps(b) ** 0.5, level) * data_norm
