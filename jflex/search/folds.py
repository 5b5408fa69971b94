"""Which data to hold out.

Scattered data are predicted much as the whole x is recovered, so they judge λ best. But a signal's
samples often share nearly all their noise with the two beside them. So it gives up runs of samples.
In a picture, shared noise such as JPEG's is smooth enough to pass for signal at a single pixel, but
not across a band. So a blurred picture may give up some bands as well.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jflex.core.channels import may_be_channels
from jflex.core.numerics import norm, random_bits
from jflex.operators.probing import only_samples
from jflex.posing.problem import Problem, has_inverse
from jflex.search.tuning import TUNING


def folds_of(problem: Problem, axes: list[int]) -> Bool[Array, "trials kinds *data"]:
    """For each trial, masks of the validation data, of the training data, and of any bands.
    Noise may be shared along these `axes`."""
    shape, size = problem.b.shape, problem.b.size
    # Trials on coefficients are long, so if there are to be several they are half as many.
    few = size < TUNING.enough * TUNING.parts
    parts = TUNING.parts // 2 if few and has_inverse(problem) else TUNING.parts
    if len(axes) == 1 and shape[axes[0]] >= TUNING.run * TUNING.parts:
        runs = np.indices(shape, sparse=True)[axes[0]] // TUNING.run
        part = jnp.broadcast_to((runs + parts // 2) % parts, shape)
    elif few:  # equal parts matter when they are small
        part = jnp.asarray(np.random.default_rng(0).permutation(size).reshape(shape) % parts)
    else:
        part = random_bits(shape, seed=7) % parts
    trials, spare = min(math.ceil(TUNING.enough * parts / size), parts, size), _spare(problem)
    held = jnp.stack([(part == trial) & spare for trial in range(trials)])
    live = True if problem.weights is None else (problem.weights > 0)[None, None]
    if (bands := _bands(problem, axes)) is None:
        return jnp.stack([held, ~held], axis=1) & live
    bands = jnp.broadcast_to(bands, held.shape)
    return jnp.stack([held & ~bands, ~held & ~bands, bands], axis=1) & live


def _bands(problem: Problem, axes: list[int]) -> Array | None:
    """Rows and columns of a picture whose blur reaches across them. They cost a fifth of the data,
    and mislead if they miss the scene's objects, so only a fit that expects flaws has them."""
    kernel, shape = problem.unweighted.convolution_kernel(), problem.b.shape
    robust = problem.noise is not None and problem.noise.majorises
    if not robust or kernel is None or kernel.ndim != len(shape):
        return None
    if len(axes) != 2 or has_inverse(problem):
        return None
    width, period = TUNING.bands
    crossed = [i for i in axes if kernel.shape[i] > width and shape[i] >= 2 * period]
    places, bands = np.indices(shape, sparse=True), jnp.zeros(shape, bool)
    for i in crossed:
        bands |= (places[i] + period // 2) % period < width
    for i in crossed:  # near the frame they would measure only the guess at what lies beyond it
        margin = min(kernel.shape[i], period // 2)
        bands &= (margin <= places[i]) & (places[i] < shape[i] - margin)
    return bands if crossed else None


def shared_axes(problem: Problem) -> list[int]:
    """The axes of b along which to look for shared noise. If A only samples x, residuals that are
    alike show x's own texture; between rays, the grid; and in k-space, the object's outline.
    Counts share no noise, though the signs of faint ones are alike. Channels do no harm."""
    if problem.noise is not None and not problem.noise.majorises:
        return []
    A, shape = problem.unweighted, problem.b.shape
    kernel = A.convolution_kernel()
    reach = kernel.shape if kernel is not None and kernel.ndim == len(shape) else shape
    axes = [i for i, n in enumerate(shape) if reach[i] > 1 and not may_be_channels(n)]
    scanned = A.structure().sums_along_rays or jnp.iscomplexobj(problem.b)
    return [] if scanned or only_samples(A, problem.x0) else axes


def _spare(problem: Problem) -> Array:
    """All data but one that alone measures x's mean, as the centre of k-space does. A prior that
    ignores offsets could not make up for that one."""
    A = problem.unweighted
    if has_inverse(problem) or A.convolution_kernel() is not None or A.structure().sums_along_rays:
        return jnp.ones(problem.b.shape, bool)
    seen = jnp.abs(A(jnp.ones_like(problem.x0)))
    return math.sqrt(2) * seen <= norm(seen)
