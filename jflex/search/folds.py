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

from jflex.core.inputs import Shape
from jflex.core.numerics import like, norm, random_bits
from jflex.posing.problem import Problem, has_inverse, less_mean

Masks = Bool[Array, "folds 2 kinds *data"]

_PARTS = 10  # one part is held out at a time
_ENOUGH = 200  # held-out data. With fewer in one part, more parts take their turn
_BAND, _PERIOD = 3, 32  # a band is wider than such errors reach, and narrower than most blurs


def fold_count(problem: Problem) -> int:
    """How many parts are held out in turn."""
    parts, size = _parts(problem), problem.b.size
    return min(math.ceil(_ENOUGH * parts / size), parts, size)


def _parts(problem: Problem) -> int:
    """Into how many parts the data are cut. Trials on coefficients are long, so where a tenth is
    too little they take fifths, and are half as many."""
    few = problem.b.size < _ENOUGH * _PARTS
    return _PARTS // 2 if few and has_inverse(problem) else _PARTS


def folds_of(problem: Problem) -> Masks:
    """Masks of the data, in shape (trials, 2, kinds, *b.shape). The kinds are scattered data and,
    for a blur, bands. For each kind, the first mask is the validation data. The second is the
    training data to compare them with: all of them, or those beside the bands."""
    shape, size = problem.b.shape, problem.b.size
    folds = fold_count(problem)
    if size < _ENOUGH * _PARTS:  # equal parts matter when they are small
        order = np.random.default_rng(0).permutation(size)
        parts = jnp.asarray(order.reshape(shape) % _parts(problem))
    else:
        parts = random_bits(shape, seed=7) % _PARTS
    scattered = jnp.stack([parts == fold for fold in range(folds)])
    kinds = [(scattered, ~scattered)]
    if axes := _banded_axes(problem):
        bands, wider = (jnp.broadcast_to(_bands(shape, axes, n), scattered.shape) for n in (0, 2))
        bands &= (useful := _representative(problem, bands[0]))
        shown = ~scattered & ~bands
        kinds = [(scattered & ~bands, shown)]
        kinds.append((jnp.where(useful, bands, scattered), shown & (wider | ~useful)))
    live = True if problem.weights is None else (problem.weights > 0)[None, None]
    masks = jnp.stack([kind[side] for side in (0, 1) for kind in kinds], axis=1) & live
    return masks.reshape(folds, 2, len(kinds), *shape)


def _banded_axes(problem: Problem) -> list[int]:
    """The last two axes along which a blur reaches across a band, and the data hold a few."""
    kernel, shape = problem.unweighted.convolution_kernel(), problem.b.shape
    if kernel is None or kernel.ndim != len(shape):
        return []
    return [i for i, n in enumerate(shape) if kernel.shape[i] > _BAND and n >= 2 * _PERIOD][-2:]


def _representative(problem: Problem, bands: Array) -> Array:
    """Whether the bands cross a fair share of the picture's content. A small object on a dark
    ground may lie between them."""
    centred, share = less_mean(problem)[0], like(bands, problem.b)
    return norm(share * centred) > jnp.sqrt(share.real.mean() / 5) * norm(centred)


def _bands(shape: Shape, axes: list[int], extra: int) -> Array:
    """The bands, with `extra` pixels on each side."""
    indices = (lax.broadcasted_iota(jnp.int32, shape, axis) for axis in axes)
    phases = ((index + _PERIOD // 2 + extra) % _PERIOD for index in indices)
    return jnp.stack([phase < _BAND + 2 * extra for phase in phases]).any(axis=0)
