"""Restore a large picture a tile at a time, with one λ."""

import dataclasses
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jflex._inputs import Shape, under_transformation
from jflex._numerics import abs2, divide, like, norm
from jflex._solution import History, Solution, Status
from jflex.loop.progress import Counter
from jflex.pictures.frame import Frame, Restorer
from jflex.pictures.tiling import Tiling, cut
from jflex.priors.experts import contrast_of
from jflex.rules.base import Rule
from jflex.rules.stopping import SmallChange

# The pilots that choose λ lie at these quantiles of detail, since that is where the error is.
_PILOTS = (0.55, 0.7, 0.8, 0.9)
_SETTLED = 3e-3  # of the whole picture's contrast
_MOST_THREADS = 8  # each holds a solve's memory


def restore_in_tiles(
    restore: Restorer, frame: Frame, tiling: Tiling, pilots: Tiling, progress: bool | None
) -> Solution:
    """`restore(frame)`, from overlapping tiles. A rule for λ sees a few of `pilots`."""
    searching = isinstance(restore.options["lam"], Rule)
    corners, contrast = tiling.corners, contrast_of(frame.start, restore.axes)
    counter = Counter(len(corners) + searching * len(_PILOTS), "tile", progress)
    shared: dict[str, Any] = {}

    def pilot(corner: Array) -> Solution:
        return restore(_tile(frame, corner, pilots.shape))

    def one(corner: Array) -> Solution:
        tile, own = _tile(frame, corner, tiling.shape), dict(shared)
        if searching and "stop" not in restore.options:
            own["stop"] = SmallChange(_tolerance(tile.start, contrast, restore.axes))
        return restore(tile, **own)

    poor = jnp.array(False)
    if searching:
        trials = _each(pilot, _detailed(frame, pilots.corners, pilots.shape, restore.axes), counter)
        shared["lam"], poor = _consensus(trials)
        if "gradient" not in restore.options:
            shared["gradient"] = "implicit"
    tiles = _each(one, corners, counter)
    # Tiles overlap, so the squares of their norms add up to more than the whole's.
    share = math.prod(tiling.whole) / (len(corners) * math.prod(tiling.shape))
    return _joined(dataclasses.replace(tiles, x=tiling.blend(tiles.x)), share, poor)


def _each(solve: Callable[[Array], Solution], corners: Array, counter: Counter) -> Solution:
    """The solutions at these corners, stacked. XLA hardly spreads one over the cores, so when
    nothing traces them they run side by side."""

    def counted(corner: Array) -> Solution:
        solution = solve(corner)
        counter.count(solution.steps)
        return solution

    if under_transformation():
        return jax.lax.map(counted, corners)
    x64, device = jax.enable_x64.value, jax.default_device.value  # each thread has its own

    def on_host(corner: Array) -> Solution:
        with jax.enable_x64(x64), jax.default_device(device):
            return jax.device_get(counted(corner))

    (first, *others), pool = (
        jax.device_get(corners),
        ThreadPoolExecutor(min(_cores(), _MOST_THREADS)),
    )
    try:
        solutions = [on_host(first), *pool.map(on_host, others)]  # the first compiles
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.tree.map(lambda *parts: np.stack(parts), *solutions)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@eqx.filter_jit
def _tile(frame: Frame, corner: Array, shape: Shape) -> Frame:
    """A tile. If none of its pixels counts, their rough values stand in for them."""
    whole = frame.image.shape
    tile = jax.tree.map(lambda a: cut(a, corner, shape) if np.shape(a) == whole else a, frame)
    seen = tile.weights.any()
    image = jnp.where(seen, tile.image, like(tile.start, tile.image))
    return tile._replace(image=image, weights=jnp.where(seen, tile.weights, like(1, tile.weights)))


@eqx.filter_jit
def _detailed(frame: Frame, corners: Array, shape: Shape, axes: Shape) -> Array:
    """The corners of the pilots, among tiles that are not mostly blank or ignored."""

    def detail(corner: Array) -> Array:
        x, weights = (cut(a, corner, shape) for a in (frame.start, frame.weights))
        changes = (
            abs2(x - jnp.roll(x, 1, axis))[(slice(None),) * axis + (slice(1, None),)]
            for axis in axes
        )
        counted = like(weights.astype(bool), x.real).mean()
        return jnp.where(counted > 0.3, sum(change.mean() for change in changes), 0)

    details = jax.lax.stop_gradient(jax.lax.map(detail, corners))
    order, count = jnp.argsort(-details), like(jnp.sum(details > 0), details)
    return corners[order[((1 - jnp.array(_PILOTS, count.dtype)) * count).astype(order.dtype)]]


@eqx.filter_jit
def _consensus(trials: Solution) -> tuple[Array, Array]:
    """The pilots' median λ, and whether half of them distrust the model."""
    return jnp.median(trials.lam), 2 * jnp.sum(trials.status == Status.POOR_FIT) >= len(trials.lam)


@eqx.filter_jit
def _tolerance(x: Array, contrast: Array, axes: Shape) -> Array:
    """For the change in a tile, over its own contrast. A flat one must not stop too soon."""
    return _SETTLED * jnp.clip(jax.lax.stop_gradient(divide(contrast, contrast_of(x, axes))), 1, 3)


@eqx.filter_jit
def _joined(tiles: Solution, share: float, poor: Array) -> Solution:
    """One solution, from a stack of them with their x already blended."""

    def total(norms: Array) -> Array:
        return share**0.5 * jax.vmap(norm, 1)(norms.reshape(len(norms), -1)).reshape(
            norms.shape[1:]
        )

    failed = jnp.any(tiles.status == Status.NONFINITE)
    status = jnp.where(poor, jnp.int32(Status.POOR_FIT), tiles.status.max())
    past = tiles.history
    return dataclasses.replace(
        tiles,
        lam=tiles.lam[0],
        steps=tiles.steps.max(),
        status=jnp.where(failed, jnp.int32(Status.NONFINITE), status),
        residual_norm=total(tiles.residual_norm),
        history=History(total(past.residual_norm), past.lam[0], total(past.solution_norm), None),
    )
