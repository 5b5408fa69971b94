"""Judge whether x can be trusted, from what a well-regularised solve leaves of the data.

No model is exact, so a residual that is unlike noise is not enough. It matters if it is large, or
if the solve has amplified it into ringing.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.findings import Symptom
from jflex.core.inputs import Shape
from jflex.core.numerics import MEDIAN_DEVIATION, abs2, divide, dots, like, norm, square_root, times
from jflex.operators.blur.convolution import crop_to_frame, extend_from_frame
from jflex.posing.problem import Problem, root_weights
from jflex.search.tuning import TUNING

_SAMPLE = 16384  # residuals that a median is taken of
_WILD = 4 / MEDIAN_DEVIATION  # medians of |r|: Gaussian noise goes past this once in 16,000
_SMOOTH = 0.05  # the weight of a misfit that varies slowly, like beam hardening, and spoils little
# The limits were set on the first two draws of benchmarks/verdict_set.py, and on measured data.
_UNLIKE_NOISE = 0.25  # the share of the residual's energy in outliers, or shared by neighbours
_LARGE = 0.035  # the norm of that part of the residual, over the signal's
_AMPLIFIED = 0.18  # the misfit's share of the residual, times the ringing
# The outer sixteenth of the data may by chance hold this many times its share of the residual's
# energy.
_AT_THE_EDGE = 1.4


def symptom_of(problem: Problem, x: Array) -> Array:
    """A `Symptom`, which is `NONE` unless the misfit matters."""
    blurred = like(problem.unweighted(x), problem.b)
    given = root_weights(problem)
    prediction = times(given, blurred)
    root = square_root(problem.noise_weights(prediction))
    root = divide(root, norm(times(root, problem.b)))  # so no square leaves the range of floats
    # Zeros that stand for unsampled data, or for rays that miss, would pass for a lack of noise.
    counted = (root > 0) & (problem.b != 0)
    r = jnp.where(counted, times(root, problem.b - prediction), 0)
    slack = lax.rsqrt(jnp.maximum(like(counted, root).sum(), 1))  # a correlation's standard error

    reach = _WILD * (1 + 3 * slack) * _median(jnp.abs(r), counted)
    tame = times(jnp.minimum(divide(reach, jnp.abs(r)), 1), r)
    r = r if problem.noise is None else tame  # a noise model already allows for outliers
    energy, wild, near, far, at_the_edge = _shares(r, tame)
    rough = jnp.maximum(near - (1 - _SMOOTH) * far - slack, 0)

    signal = _signal(times(root, problem.b), root * given)
    large = (wild + near - slack > _UNLIKE_NOISE) & ((wild + rough) * energy > _LARGE**2 * signal)
    structure = jnp.maximum(near - far / 2 - slack, at_the_edge)
    amplified = structure * _ringing(problem, x, blurred) > _AMPLIFIED

    kind = jnp.where(at_the_edge > 0, Symptom.AT_THE_EDGE.value, Symptom.MISFIT.value)
    return jnp.where(large | amplified, jnp.where(wild > near, Symptom.WILD.value, kind), 0)


def hides_its_noise(problem: Problem) -> Array:
    """Whether b is to be denoised, and even its finest detail is not white.

    That detail is then either noise that neighbours share, which a trial keeps, or a fine texture,
    which a trial smooths away. Held-out data cannot tell which.
    """
    b, kernel = problem.b.real, problem.unweighted.convolution_kernel()
    axes = [i for i, n in enumerate(b.shape) if n >= 8]
    if kernel is None or kernel.size > 1 or problem.weights is not None or not axes:
        return jnp.array(False)
    fine = coarse = b
    for i in axes:  # binned in such a way that white noise keeps its size
        pairs = (lax.slice_in_dim(coarse, n, b.shape[i] - 1 + n, 2, i) for n in (0, 1))
        fine, coarse = jnp.diff(fine, 2, i), jnp.diff(sum(pairs) / 2**0.5, 2, i)
    limit = TUNING.coarser * (1 + 3 / coarse.size**0.5)
    return _median(jnp.abs(coarse), coarse != 0) > limit * _median(jnp.abs(fine), fine != 0)


def _median(sizes: Array, counted: Array) -> Array:
    stride = 2 * (sizes.size // (2 * _SAMPLE)) + 1
    sample = jnp.sort(jnp.where(counted, sizes, jnp.inf).ravel()[::stride])
    middle = like(jnp.isfinite(sample), sample).sum() // 2  # a sum of floats compiles faster
    return jnp.nan_to_num(sample[middle.astype(jnp.int32)], posinf=0)


def _shares(r: Array, tame: Array) -> tuple[Array, ...]:
    """Five numbers that describe the residual r. `tame` is r with its outliers clipped.

    They are its energy; the share of that in outliers; its correlation between entries 1 apart, and
    3 apart, each along the axis where it is highest; and the share of the edge's energy that is
    more than the interior would predict.
    """
    axes = [i for i, n in enumerate(r.shape) if n >= 8]  # a few colours or coils may share noise

    def shifted(lag: int, axis: int) -> Array:
        widths = [(lag, -lag, 0) if i == axis else (0, 0, 0) for i in range(r.ndim)]
        return lax.pad(r, like(0, r), widths)

    middle = tame[tuple(slice(n // 16, n - n // 16) for n in r.shape)]
    inside = jnp.pad(middle, [(n // 16, n // 16) for n in r.shape])
    pairs = [(u, u) for u in (r, r - tame, inside, tame - inside)]
    sums = dots(pairs + [(r, shifted(lag, axis)) for lag in (1, 3) for axis in axes]).real
    near, far = divide(sums[4:].reshape(2, len(axes)).max(axis=1, initial=0), sums[0])
    excess = jnp.maximum(sums[3] - _AT_THE_EDGE * sums[2] * (r.size / middle.size - 1), 0)
    return sums[0], divide(sums[1], sums[0]), near, far, divide(excess, sums[3])


def _signal(b: Array, flat: Array) -> Array:
    """The energy of weighted data of norm 1, less their mean. `flat` is a weighted constant."""
    flat = like(divide(flat, flat.sum()), b)
    along, length = dots([(flat, b), (flat, flat)])
    return jnp.maximum(abs2(b - divide(along, length) * flat).sum(), 1e-8)


def _ringing(problem: Problem, x: Array, once: Array) -> Array | float:
    """A measure of ringing: how much more of its total variation x loses to a first blur than to a
    second. It is near zero for a natural scene.

    A scene has detail at all scales, so it loses a similar share each time. Ringing lies at the
    frequencies that the blur damps most, and is gone after the first.
    """
    A, frame = problem.unweighted, problem.b.shape
    kernel = A.convolution_kernel()
    if kernel is None or kernel.ndim != len(frame) or any(map(int.__lt__, x.shape, frame)):
        return 0.0
    axes = tuple(axis for axis, size in enumerate(frame) if min(size, kernel.shape[axis]) > 1)
    live = jnp.ones(frame, bool) if problem.weights is None else problem.weights > 0
    pictures = jnp.stack([crop_to_frame(x, frame), once, A(extend_from_frame(once, x.shape))])
    sharp, first, second = _variations(pictures, live, axes)
    return divide(sharp, first) * divide(second, first) - 1


def _variations(pictures: Array, live: Array, axes: Shape) -> Array:
    """For each picture, the total variation of the live pixels, times the root of the area that
    holds it. So a sharp edge or a star counts for little."""

    def after(a: Array, axis: int | None) -> Array:
        starts = (slice(1, None) if i == axis else slice(-1) for i in range(live.ndim))
        return a[..., *(s if i in axes else slice(None) for i, s in enumerate(starts))]

    each = tuple(range(1, pictures.ndim))
    unit = jnp.abs(pictures).sum(each, keepdims=True)
    pictures, counted = divide(pictures, unit), after(live, None)
    squares = jnp.zeros_like(after(pictures, None).real)
    for axis in axes:
        squares += abs2(after(pictures, axis) - after(pictures, None))
        counted &= after(live, axis)
    squares = jnp.where(counted[None], squares, 0)
    return unit.ravel() * divide(jnp.sqrt(squares).sum(each) ** 2, jnp.sqrt(squares.sum(each)))
