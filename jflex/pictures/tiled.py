"""Restore a large picture a tile at a time, with one λ."""

import dataclasses
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jflex._inputs import Shape, numpy_for, under_transformation
from jflex._solution import History, Solution, Status
from jflex._solve import as_rule
from jflex.loop.progress import Counter
from jflex.pictures.frame import Frame, Restorer
from jflex.pictures.tiling import Tiling, cut
from jflex.rules.held_out.chosen import Requested

# The pilots that choose λ lie at these quantiles of detail, since that is where the error is.
# Each costs three tiles, so a picture with few tiles takes only the middle two.
_PILOTS = (0.55, 0.7, 0.8, 0.9)
_MOST_THREADS = 8  # each holds a solve's memory


def restore_in_tiles(
    restore: Restorer, frame: Frame, tiling: Tiling, progress: bool | None
) -> Solution:
    """`restore(frame)`, from overlapping tiles. If λ is to be found, a few find it first."""
    corners, search = tiling.corners, as_rule(restore.options["lam"]).validation()
    quantiles = _PILOTS if len(corners) >= 4 * len(_PILOTS) else _PILOTS[1:-1]
    counter = Counter(len(corners) + (search is not None) * len(quantiles), "tile", progress)

    def solved(corners: Any, **options: Any) -> Solution:
        def one(corner: Array) -> Solution:
            solution = restore(_tile(frame, corner, tiling.shape), **options)
            counter.count(solution.steps)
            return solution

        return _each(one, corners)

    if search is None:
        tiles, poor = solved(corners), False
    else:  # the pilots and the tiles differ only in a number, so they share a compiled solve
        ask: Any = np.full((), -1, frame.image.real.dtype)
        places = _detailed(frame, tiling, restore.axes, quantiles)
        pilots = solved(places, lam=Requested(search._replace(known=ask)))
        xp = numpy_for(pilots)
        median = xp.asarray(xp.median(pilots.lam))
        tiles = solved(corners, lam=Requested(search._replace(known=median)))
        poor = 2 * xp.sum(pilots.status == Status.POOR_FIT) >= len(quantiles)
    # Tiles overlap, so the squares of their norms add up to more than the whole's.
    share = math.prod(tiling.whole) / (len(corners) * math.prod(tiling.shape))
    return _joined(dataclasses.replace(tiles, x=tiling.blend(tiles.x)), share, poor)


def _each(fn: Callable[[Array], PyTree], corners: Any) -> PyTree:
    """The results at these corners, stacked. XLA hardly spreads one solve over the cores, so when
    nothing traces them they run side by side."""
    if under_transformation():
        return jax.lax.map(fn, corners)
    x64, device = jax.enable_x64.value, jax.default_device.value  # each thread has its own

    def on_host(corner: Array) -> PyTree:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.device_get(fn(corner))

    pool = ThreadPoolExecutor(min(_cores(), _MOST_THREADS))
    try:
        results = list(pool.map(on_host, np.asarray(corners)))  # while one compiles, others wait
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *parts: np.stack(parts), *results)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _tile(frame: Frame, corner: Array, shape: Shape) -> Frame:
    """A tile. If none of its pixels counts, their rough values stand in for them."""
    tile = frame.each(lambda a: cut(a, corner, shape))
    xp, seen = numpy_for(tile), tile.weights.any()
    image = xp.where(seen, tile.image, tile.start.astype(tile.image.dtype))
    return tile._replace(
        image=image, weights=xp.where(seen, tile.weights, xp.ones_like(tile.weights))
    )


def _detailed(frame: Frame, tiling: Tiling, axes: Shape, quantiles: tuple[float, ...]) -> Array:
    """The corners of the pilots, among tiles that are not mostly blank or ignored."""

    def detail(corner: Array) -> Array:
        x, weights = (cut(a, corner, tiling.shape) for a in (frame.start, frame.weights))
        xp = numpy_for(x, weights)
        changes = sum(
            (abs(xp.diff(x, axis=axis)) ** 2).mean() for axis in axes if x.shape[axis] > 1
        )
        return xp.where((weights != 0).mean() > 0.3, changes, 0)

    details = _each(detail, tiling.corners)
    xp = numpy_for(details)
    ranks = (1 - xp.array(quantiles)) * (details > 0).sum().astype(float)
    return xp.asarray(tiling.corners)[xp.argsort(-details)[ranks.astype(int)]]


def _joined(tiles: Solution, share: float, poor: Any) -> Solution:
    """One solution, from a stack of them with their x already blended. The pilots judge the fit."""
    xp, past = numpy_for(tiles), tiles.history

    def total(norms: Array) -> Array:
        unit = xp.maximum(norms.max(), np.finfo(norms.dtype).tiny)
        return unit * (share * ((norms / unit) ** 2).sum(axis=0)) ** 0.5

    status = xp.where(tiles.status == Status.POOR_FIT, 0, tiles.status).max()
    status = xp.where(poor, np.int32(Status.POOR_FIT), status)
    status = xp.where((tiles.status == Status.NONFINITE).any(), np.int32(Status.NONFINITE), status)
    return dataclasses.replace(
        tiles,
        lam=tiles.lam[0],
        steps=tiles.steps.max(),
        status=status,
        residual_norm=total(tiles.residual_norm),
        history=History(total(past.residual_norm), past.lam[0], total(past.solution_norm), None),
    )
