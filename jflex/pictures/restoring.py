"""From a checked picture to its solution: by channels, in tiles, or whole."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from jflex._inputs import Shape, is_traced, numpy_for
from jflex._solution import Solution, Status
from jflex.pictures.defaults import fitted
from jflex.pictures.floor import floor_of
from jflex.pictures.frame import Frame, Restorer
from jflex.pictures.joining import joined, stacked
from jflex.pictures.planning import has_floor, ignores_layout, obstacle_to_reshaping, tiling_for
from jflex.pictures.survey import shot_weights, survey
from jflex.pictures.tiled import restore_in_tiles


def by_channels(
    restore: Callable[[Frame, Array], Solution], frame: Frame, psf: Array, axes: Shape, apart: bool
) -> Solution:
    """`restore(frame, psf)`, for each channel in turn if asked, or if each has its own PSF."""
    sizes = [psf.shape[axis] for axis in axes]
    shape = frame.image.shape if apart else psf.shape
    own = [axis for axis, size in enumerate(shape) if size > 1 and axis not in axes]
    if not own:
        return restore(frame, psf.reshape(sizes))

    def channel(index: int) -> Solution:
        place = (slice(None),) * own[0] + (slice(index, index + 1),)
        its_psf = psf[place] if psf.shape[own[0]] > 1 else psf
        return restore(frame.each(lambda a: a[place]), its_psf.reshape(sizes))

    parts = stacked([channel(index) for index in range(shape[own[0]])])
    x = numpy_for(parts).concatenate(list(parts.x), own[0])
    solution = joined(parts, x, (parts.status == Status.POOR_FIT).any())
    if frame.x_true is None:
        return solution
    squares = (abs(frame.x_true) ** 2).sum(axes).reshape(-1, 1).astype(solution.lam.dtype)
    error = ((squares * parts.history.error**2).sum(axis=0) / squares.sum()) ** 0.5
    return dataclasses.replace(solution, history=dataclasses.replace(solution.history, error=error))


def restored(
    frame: Frame,
    psf: Array,
    *,
    axes: Shape,
    tile: Any,
    find_clipped: bool,
    find_floor: bool,
    shot_noise: bool,
    options: dict[str, Any],
) -> Solution:
    """The solution for one PSF, which lies along these axes. Its x has the image's shape."""
    options, shape = dict(options), frame.image.shape
    boundary = options.pop("boundary", "unknown")
    obstacle = obstacle_to_reshaping(frame, axes, boundary, options)

    order = kept = tuple(range(len(shape)))
    if not obstacle and ignores_layout(frame, options["prior"]):
        order = (*(i for i in order if i not in axes), *axes)  # FFTs are twice as fast this way
        kept = tuple(i for i in order if shape[i] > 1 or i in axes)
    frame = frame.each(lambda a: _transposed(a, order).reshape([shape[i] for i in kept]))
    axes = tuple(map(kept.index, axes))

    seen = survey(frame.image, frame.weights, axes, find_clipped)
    if not is_traced(seen.weights) and not seen.weights.any():
        raise ValueError(
            "image holds nothing but NaN, infinity or ignored pixels. Check its source."
        )
    weights = shot_weights(seen) if shot_noise else seen.weights
    frame = frame._replace(weights=weights, smoothed=seen.smoothed)
    guess = frame.signal(frame.smoothed)
    frame = frame._replace(x0=guess) if frame.x0 is None else frame
    options["prior"] = fitted(options["prior"], axes, guess)

    if find_floor and has_floor(frame, psf, options):
        floor = floor_of(frame, guess, psf, axes)
        frame = frame._replace(bounds=(numpy_for(floor).broadcast_to(floor, guess.shape), None))

    padded = not obstacle and options.get("method") is None and options["prior"].is_stationary()
    restore = Restorer(psf, axes, boundary, options, padded)
    obstacle = obstacle or ("" if frame.x_true is None else "x_true")
    sizes = dict(zip(axes, psf.shape, strict=True))
    if tiling := tiling_for(tile, frame.image.shape, sizes, obstacle):
        solution = restore_in_tiles(restore, frame, tiling, options.pop("progress", None))
    else:
        solution = restore(frame)

    x, xp = frame.within_bounds(solution.x), numpy_for(solution.x, guess, seen)
    if is_traced(seen.flat) or seen.flat.any():  # such channels come back as they came
        x = xp.where(seen.flat & xp.isfinite(x), guess.astype(x.dtype), x)
    x = _transposed(x.reshape([shape[i] for i in order]), tuple(np.argsort(order).tolist()))
    return dataclasses.replace(solution, x=x)


def _transposed(array: Array, order: Shape) -> Array:
    return numpy_for(array).asarray(array).transpose(order).copy()
