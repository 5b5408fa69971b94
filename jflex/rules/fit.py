"""Judge whether x can be trusted, from what a well-regularised solve leaves of the data.

No model is exact, so a residual that is unlike noise is not enough. It matters if it is large, or
if the solve has amplified it into ringing.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex._causes import Symptom
from jflex._inputs import Shape
from jflex._numerics import abs2, divide, inner, like, norm, normalise, square_root, times
from jflex._problem import Problem
from jflex.operators.convolution import crop_to_frame, extend_from_frame

_SAMPLE = 16384  # residuals that a median is taken of
_WILD = 4 / 0.6745  # medians of |r|: Gaussian noise goes past this once in 16,000
_SMOOTH = 0.05  # the weight of a misfit that varies slowly, like beam hardening, and spoils little
# The limits were set on the first two draws of benchmarks/verdict_set.py, and on measured data.
_UNLIKE_NOISE = 0.25  # of the residual's energy
_LARGE = 0.035  # of the signal
_AMPLIFIED = 0.18  # the misfit's share of the residual, times the ringing
_AT_THE_EDGE = 1.4  # times the energy that the outer sixteenth would have if all were alike


def symptom_of(problem: Problem, x: Array) -> Array:
    """A `Symptom`, which is `NONE` unless the misfit matters."""
    prediction = like(problem.A(x), problem.b)
    root = square_root(problem.noise_weights(prediction))
    # Zeros that stand for unsampled data, or for rays that miss, would pass for a lack of noise.
    counted = (root > 0) & (problem.b != 0)
    r, misfit = normalise(jnp.where(counted, times(root, problem.b - prediction), 0))
    slack = lax.rsqrt(jnp.maximum(like(counted.sum(), misfit), 1))  # of a correlation, by chance

    reach = _WILD * (1 + 3 * slack) * _median(jnp.abs(r), counted)
    tame = times(jnp.minimum(divide(reach, jnp.abs(r)), 1), r)
    if problem.noise is not None:  # it is there to bear the wild part
        r, share = normalise(tame)
        tame, misfit = r, share * misfit
    wild = abs2(r - tame).sum()
    near, far = _correlation(r, 1), _correlation(r, 3)
    rough = jnp.maximum(near - (1 - _SMOOTH) * far - slack, 0)

    size = jnp.sqrt(wild + rough) * divide(misfit, _signal(problem, root))
    large = (wild + near - slack > _UNLIKE_NOISE) & (size > _LARGE)
    amplified = jnp.maximum(near - far / 2 - slack, 0) * _ringing(problem, x) > _AMPLIFIED

    kind = jnp.where(_lies_at_the_edge(tame), Symptom.AT_THE_EDGE.value, Symptom.MISFIT.value)
    return jnp.where(large | amplified, jnp.where(wild > near, Symptom.WILD.value, kind), 0)


def _median(sizes: Array, counted: Array) -> Array:
    stride = 2 * (sizes.size // (2 * _SAMPLE)) + 1
    sample = jnp.sort(jnp.where(counted, sizes, 2).ravel()[::stride])  # no size is above 1
    return sample[jnp.sum(sample < 2) // 2]


def _correlation(r: Array, lag: int) -> Array:
    """That of entries this far apart, along the axis where it is greatest, for r of norm 1."""
    correlations = [like(0, r.real)]
    for axis, size in enumerate(r.shape):
        if size >= 8:  # the noise of a few colours or coils may well be shared
            pair = (lax.slice_in_dim(r, i, size - lag + i, axis=axis) for i in (0, lag))
            correlations.append(inner(*pair).real)
    return jnp.stack(correlations).max()


def _signal(problem: Problem, root: Array) -> Array:
    """The norm of the weighted data, less their mean."""
    flat = normalise(root if problem.weights is None else root * square_root(problem.weights))[0]
    b, flat = times(root, problem.b), like(flat, problem.b)
    return jnp.maximum(norm(b - inner(flat, b) * flat), 1e-4 * norm(b))


def _ringing(problem: Problem, x: Array) -> Array | float:
    """How much more of its variation x loses to one blur than to a second, less one.

    A scene has detail at all scales, so it loses a like share each time. Ringing lies where the
    blur is strongest, and is gone after the first.
    """
    A, frame = problem.unweighted, problem.b.shape
    kernel = A.convolution_kernel()
    if kernel is None or kernel.ndim != len(frame) or any(map(int.__lt__, x.shape, frame)):
        return 0.0
    axes = tuple(axis for axis, size in enumerate(frame) if min(size, kernel.shape[axis]) > 1)
    live = jnp.ones(frame, bool) if problem.weights is None else problem.weights > 0
    x = normalise(x)[0]
    once = like(A(x), x)
    twice = like(A(extend_from_frame(once, x.shape)), x)
    sharp, once, twice = (_variation(u, live, axes) for u in (crop_to_frame(x, frame), once, twice))
    return divide(sharp, once) * divide(twice, once) - 1


def _variation(u: Array, live: Array, axes: Shape) -> Array:
    """The total variation of the live pixels, times the root of the area that holds it. So a sharp
    edge or a star counts for little."""

    def after(a: Array, axis: int | None) -> Array:
        starts = (slice(1, None) if i == axis else slice(-1) for i in range(a.ndim))
        return a[tuple(s if i in axes else slice(None) for i, s in enumerate(starts))]

    squares, counted = jnp.zeros_like(after(u, None).real), after(live, None)
    for axis in axes:
        squares += abs2(after(u, axis) - after(u, None))
        counted &= after(live, axis)
    squares = jnp.where(counted, squares, 0)
    return divide(jnp.sqrt(squares).sum() ** 2, jnp.sqrt(squares.sum()))


def _lies_at_the_edge(r: Array) -> Array:
    middle = r[tuple(slice(n // 16, n - n // 16) for n in r.shape)]
    inside, whole = abs2(middle).sum(), abs2(r).sum()
    return whole - inside > _AT_THE_EDGE * inside * (r.size / middle.size - 1) + 1e-3 * whole
