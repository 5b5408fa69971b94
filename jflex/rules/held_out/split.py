"""Which data to hold out.

Scattered data are predicted much as the whole x is recovered, so they judge λ best. But errors
that neighbours share, as from JPEG or a striped sensor, can be predicted from those neighbours,
and then fitting them looks good. So from a blurred picture whole bands are held out as well.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from jflex._inputs import Shape
from jflex._numerics import random_bits
from jflex._problem import Problem

_PARTS = 10  # one part is held out at a time
_ENOUGH = 200  # held-out data. With fewer in one part, more parts take their turn
_BAND, _PERIOD = 3, 32  # a band is wider than such errors reach, and narrower than most blurs


def split(problem: Problem) -> Bool[Array, "folds kinds *data"]:
    """For each trial, the data that it holds out: the scattered ones, and then any bands."""
    shape, size = problem.b.shape, problem.b.size
    folds = min(math.ceil(_ENOUGH * _PARTS / size), _PARTS, size)
    if folds > 1:  # equal parts matter when they are small
        parts = jnp.asarray(np.random.default_rng(0).permutation(size).reshape(shape) % _PARTS)
    else:
        parts = random_bits(shape, seed=7) % _PARTS
    scattered = jnp.stack([parts == fold for fold in range(folds)])
    kinds = [scattered]
    if axes := _banded_axes(problem):
        bands = jnp.broadcast_to(_bands(shape, axes), scattered.shape)
        kinds = [scattered & ~bands, bands]
    held = jnp.stack(kinds, axis=1)
    return held if problem.weights is None else held & (problem.weights > 0)[None, None]


def _banded_axes(problem: Problem) -> list[int]:
    """The last two axes along which a blur reaches across a band, and the data hold a few."""
    kernel, shape = problem.unweighted.convolution_kernel(), problem.b.shape
    if kernel is None or kernel.ndim != len(shape):
        return []
    return [i for i, n in enumerate(shape) if kernel.shape[i] > _BAND and n >= 2 * _PERIOD][-2:]


def _bands(shape: Shape, axes: list[int]) -> Array:
    inside = [
        (lax.broadcasted_iota(jnp.int32, shape, i) + _PERIOD // 2) % _PERIOD < _BAND for i in axes
    ]
    return jnp.stack(inside).any(axis=0)
