"""From a checked picture to its solution: by channels, in tiles, or whole."""

import dataclasses
from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from jflex.core.inputs import Shape, is_traced, numpy_for
from jflex.core.solution import Solution, Status
from jflex.imaging.pictures.canvas import Canvas
from jflex.imaging.pictures.defaults import fitted
from jflex.imaging.pictures.frame import Frame, Restorer
from jflex.imaging.pictures.highlights import highlights_of
from jflex.imaging.pictures.planning import Plan, has_floor, ignores_layout, tiling_for
from jflex.imaging.pictures.shading import unshaded
from jflex.imaging.pictures.survey import floor_of, least_outlier, shot_weights, survey
from jflex.imaging.pictures.tiled import restore_in_tiles
from jflex.imaging.pictures.tiling import joined, stacked
from jflex.noise.outliers import OutliersBeyond
from jflex.operators.base import Operator
from jflex.operators.blur.uniform import Blur
from jflex.posing.data import warn_of_unmeasured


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
    poor = numpy_for(parts).where(parts.status == Status.POOR_FIT, parts.status, 0)
    solution = joined(parts, x, poor.max())
    if frame.x_true is None:
        return solution
    squares = (abs(frame.x_true) ** 2).sum(axes).reshape(-1, 1).astype(solution.lam.dtype)
    error = ((squares * parts.history.error**2).sum(axis=0) / squares.sum()) ** 0.5
    return dataclasses.replace(solution, history=dataclasses.replace(solution.history, error=error))


def restored(frame: Frame, psf: Array, *, plan: Plan) -> Solution:
    """The solution for one PSF, which lies along the plan's axes. Its x has the image's shape."""
    options, axes, shape = dict(plan.options), plan.axes, frame.image.shape

    order = kept = tuple(range(len(shape)))
    if not plan.obstacle and ignores_layout(frame, options["prior"]):
        order = (*(i for i in order if i not in axes), *axes)  # FFTs are twice as fast this way
        kept = tuple(i for i in order if shape[i] > 1 or i in axes)
    frame = frame.each(lambda a: _transposed(a, order).reshape([shape[i] for i in kept]))
    axes = tuple(map(kept.index, axes))

    seen = survey(frame.image, frame.weights, axes, plan.find_clipped)
    if not is_traced(seen.weights) and not seen.weights.any():
        raise ValueError(
            "image holds nothing but NaN, infinity or ignored pixels. Check its source."
        )
    weights = shot_weights(seen) if plan.shot_noise else seen.weights
    frame = frame._replace(weights=weights, smoothed=seen.smoothed)
    if plan.find_outliers:
        frame = frame._replace(noise=OutliersBeyond(least_outlier(frame.image, psf)))
    frame = unshaded(frame, psf, axes) if plan.find_shade else frame
    guess = frame.signal(frame.smoothed)
    lights = highlights_of(guess, seen.clipped, psf, axes)
    frame = frame._replace(x0=lights.start) if frame.x0 is None else frame
    options["prior"] = fitted(options["prior"], axes, guess)

    if plan.find_floor and has_floor(frame, psf, options):
        floor = floor_of(frame, guess, psf, axes)
        frame = frame._replace(bounds=(numpy_for(floor).broadcast_to(floor, guess.shape), None))

    solution = _in_tiles_or_whole(frame, psf, plan._replace(axes=axes, options=options))

    x, xp = frame.within_bounds(lights.restored(solution.x)), numpy_for(solution.x, guess, seen)
    if is_traced(seen.flat) or seen.flat.any():  # a constant channel is returned as it was given
        x = xp.where(seen.flat & xp.isfinite(x), guess.astype(x.dtype), x)
        exact = seen.flat.all() & xp.isfinite(x).all()  # the solve judged only its own rounding
        status = xp.where(exact, np.int32(Status.CONVERGED), solution.status)
        solution = dataclasses.replace(solution, status=status)
    x = _transposed(x.reshape([shape[i] for i in order]), tuple(np.argsort(order).tolist()))
    return dataclasses.replace(solution, x=x)


def _in_tiles_or_whole(frame: Frame, psf: Array, plan: Plan) -> Solution:
    options, shape = dict(plan.options), frame.image.shape
    obstacle = plan.obstacle or ("" if frame.x_true is None else "x_true")
    tiling = tiling_for(plan.tile, shape, dict(zip(plan.axes, psf.shape, strict=True)), obstacle)
    blur = Blur(psf, tiling.shape if tiling else shape, boundary=plan.boundary, axes=plan.axes)
    A: Operator = blur
    if not plan.obstacle and options.get("method") is None and options["prior"].is_stationary():
        warn_of_unmeasured(blur, frame.image, frame.weights)  # a canvas does not look for them
        A = Canvas.around(blur)
    if tiling is None:
        return Restorer(A, options)(frame)
    progress = options.pop("progress", None)
    return restore_in_tiles(Restorer(A, options), frame, tiling, plan.axes, progress)


def _transposed(array: Array, order: Shape) -> Array:
    return numpy_for(array).asarray(array).transpose(order).copy()
