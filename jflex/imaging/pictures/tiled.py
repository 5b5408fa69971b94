"""Restore a large picture a tile at a time, with one λ.

A few tiles, the pilots, are solved first to choose that λ.
"""

import dataclasses
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jflex.core.inputs import Shape, numpy_for, under_transformation
from jflex.core.solution import Solution, Status
from jflex.imaging.pictures.frame import Frame, Restorer
from jflex.imaging.pictures.tiling import Tiling, cut, joined, stacked
from jflex.loop.progress import Counter
from jflex.solver.solve import rule_or_search

# The tiles that choose λ. Each costs as much as three ordinary tiles, so a picture with few tiles
# gets half as many.
_PILOTS = 4
_MOST_THREADS = 8  # each holds a solve's memory


def restore_in_tiles(
    restore: Restorer, frame: Frame, tiling: Tiling, axes: Shape, progress: bool | None
) -> Solution:
    """`restore(frame)`, from overlapping tiles. If λ is to be found, a few find it first."""
    corners, search = tiling.corners, rule_or_search(restore.options["lam"])[1]
    count = _PILOTS if len(corners) >= 4 * _PILOTS else _PILOTS // 2
    counter = Counter(len(corners) + (search is not None) * count, "tile", progress)

    def solved(corners: Any, **options: Any) -> Solution:
        def one(corner: Array) -> Solution:
            solution = restore(_tile(frame, corner, tiling.shape), **options)
            counter.count(solution.steps)
            return solution

        return _each(one, corners)

    if search is None:
        tiles, doubt = solved(corners), np.int32(0)
    else:  # the pilots and the tiles differ only in a number, so they share a compiled solve
        ask: Any = np.full((), -1, frame.image.real.dtype)
        places = _detailed(frame, tiling, axes, count)
        pilots = solved(places, lam=search._replace(known=ask))
        xp = numpy_for(pilots)
        median = xp.asarray(xp.median(pilots.lam))
        tiles = solved(corners, lam=search._replace(known=median))
        tiles = dataclasses.replace(tiles, scores=pilots.scores)
        doubt = xp.sort(xp.where(pilots.status >= Status.POOR_FIT, pilots.status, 0))[count // 2]
    # Tiles overlap, so the squares of their norms add up to more than the whole's.
    share = math.prod(tiling.whole) / (len(corners) * math.prod(tiling.shape))
    return joined(tiles, tiling.blend(tiles.x), doubt, share)


def _each(fn: Callable[[Array], PyTree], corners: Any) -> PyTree:
    """The results at these corners, stacked."""
    if under_transformation():
        return jax.lax.map(fn, corners)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    precision = jax.enable_x64(jax.enable_x64.value)  # each thread keeps the caller's for life
    pool = ThreadPoolExecutor(min(cores or 1, _MOST_THREADS), initializer=precision.__enter__)
    try:
        # XLA hardly spreads one solve over a CPU's cores, so there tiles run side by side. But
        # other contexts, such as `jax.debug_nans()`, hold in the caller's thread alone.
        alike = pool.submit(lambda: jax.config.values).result() == jax.config.values
        run = pool.map if alike and jax.default_backend() == "cpu" else map
        return stacked(list(run(lambda corner: jax.device_get(fn(corner)), np.asarray(corners))))
    finally:
        pool.shutdown(cancel_futures=True)


def _tile(frame: Frame, corner: Array, shape: Shape) -> Frame:
    """The tile at this corner. If all its pixels have weight 0, their filled-in values are used as
    data, so that there is something to solve."""
    tile = frame.each(lambda a: cut(a, corner, shape))
    xp, seen = numpy_for(tile), tile.weights.any()
    image = xp.where(seen, tile.image, tile.smoothed.astype(tile.image.dtype))
    weights = xp.where(seen, tile.weights, xp.ones_like(tile.weights))
    return tile._replace(image=image, weights=weights)


def _detailed(frame: Frame, tiling: Tiling, axes: Shape, count: int) -> Array:
    """The corners of the pilots. λ matters where the detail is, so each stands for an equal share
    of the picture's detail, and not of its area."""

    def detail(corner: Array) -> Array:
        x, weights = (cut(a, corner, tiling.shape) for a in (frame.smoothed, frame.weights))
        xp = numpy_for(x, weights)

        def along(axis: int) -> Array:  # between pixels that count: a hole's edge is no detail
            values, live = (xp.moveaxis(a, axis, 0) for a in (x, weights > 0))
            return xp.where(live[1:] & live[:-1], abs(values[1:] - values[:-1]) ** 2, 0).sum()

        return xp.stack([along(axis) for axis in axes]).sum()

    details = _each(detail, tiling.corners)
    xp = numpy_for(details)
    order = xp.argsort(details)
    noise = xp.where(details > 0, details, details.max()).min()  # what the plainest tile has
    running = xp.cumsum(xp.maximum(details[order] - noise, 0))
    shares = ((xp.arange(count) * 2 + 1) / (2 * count)).astype(running.dtype)
    ranks = xp.searchsorted(running, shares * running[-1], side="right")
    return xp.asarray(tiling.corners)[order[xp.minimum(ranks, len(order) - 1)]]
