"""Overlapping tiles: where they lie, how to blend them, and one solution from those of parts."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from jflex.core.inputs import Shape, is_traced, numpy_for
from jflex.core.mesh import varying
from jflex.core.solution import History, Solution, Status


class Tiling(NamedTuple):
    """Tiles of one shape, so that one compiled solve serves them all."""

    whole: Shape
    shape: Shape
    starts: tuple[np.ndarray, ...]  # along each axis

    @classmethod
    def of(cls, whole: Shape, sides: dict[int, int], overlaps: dict[int, int]) -> Self:
        """The fewest and smallest tiles that are no larger than `sides` along those axes."""
        shape, starts = list(whole), [np.zeros(1, int) for _ in whole]
        for axis, side in sides.items():
            size, overlap = whole[axis], overlaps[axis]
            if size > side:
                count = math.ceil((size - overlap) / (side - overlap))
                shape[axis] = math.ceil((size - overlap) / count) + overlap
                starts[axis] = np.linspace(0, size - shape[axis], count).round().astype(int)
        return cls(whole, tuple(shape), tuple(starts))

    @property
    def corners(self) -> np.ndarray:
        """A row for each tile."""
        return np.array(list(itertools.product(*self.starts)), np.int32)

    def blend(self, tiles: Array) -> Array:
        """The whole, from a stack of tiles."""
        shares = (_shares(s, n) for s, n in zip(self.starts, self.shape, strict=True))
        places = np.array(list(np.ndindex(*map(len, self.starts))))
        lines = [rows[i].astype(tiles.dtype) for rows, i in zip(shares, places.T, strict=True)]
        return _blend(tiles, self.corners, lines, self.whole)


def cut(array: Array, corner: Array, shape: Shape) -> Array:
    """The tile of this shape with its first entry at `corner`."""
    if is_traced(corner):
        return lax.dynamic_slice(array, tuple(corner), shape)
    return array[tuple(slice(int(i), int(i) + n) for i, n in zip(corner, shape, strict=True))]


def _shares(starts: np.ndarray, side: int) -> np.ndarray:
    """For each tile along an axis, its blending weight at each of its pixels. The weights add up to
    one.

    A tile fades out smoothly, and has no weight near its edge, where its solution is least
    accurate.
    """
    shares, t = np.ones((len(starts), side)), np.arange(side) + 0.5
    for i, overlap in enumerate(side - np.diff(starts)):
        fade = np.sin(np.pi / 2 * np.clip(2 * t / overlap - 0.5, 0, 1)) ** 2
        shares[i] *= fade[::-1]
        shares[i + 1] *= fade
    total = np.zeros(starts[-1] + side)
    np.add.at(total, pixels := starts[:, None] + np.arange(side), shares)
    return shares / total[pixels]


def _blend(tiles: Array, corners: Any, lines: list[Any], whole: Shape) -> Array:
    def faded(tile: Array, lines: Any) -> Array:
        for axis, line in enumerate(lines):
            tile = tile * line.reshape([-1 if i == axis else 1 for i in range(tile.ndim)])
        return tile

    def add(total: Array, item: tuple) -> tuple[Array, None]:
        tile, corner, lines = item
        tile = faded(tile, lines) + cut(total, corner, tile.shape)
        return lax.dynamic_update_slice(total, tile, tuple(corner)), None

    if is_traced(tiles):
        start = varying(jnp.zeros(whole, tiles.dtype), tiles)
        return lax.scan(add, start, (tiles, corners, lines))[0]
    total: Any = np.zeros(whole, tiles.dtype)
    for tile, corner, *own in zip(np.asarray(tiles), corners, *lines, strict=True):
        cut(total, corner, tile.shape)[...] += faded(tile, own)
    return total


def stacked(results: list[PyTree]) -> PyTree:
    """The results as one, with a new first axis."""
    return jax.tree.map(lambda *parts: numpy_for(parts).stack(parts), *results)


def joined(parts: Solution, x: Array, doubt: Any, share: float = 1) -> Solution:
    """The solution with this x, from a stack of those of its parts. `doubt` is a status that
    warns of x, or 0. Where parts overlap, only a `share` of the squares of their norms counts."""
    xp, past = numpy_for(parts), parts.history

    def total(norms: Array) -> Array:
        unit = xp.maximum(norms.max(), np.finfo(norms.dtype).tiny)
        return unit * (share * ((norms / unit) ** 2).sum(axis=0)) ** 0.5

    status = xp.where(parts.status == Status.POOR_FIT, 0, parts.status).max()
    status = xp.where(doubt > 0, doubt, status)
    status = xp.where((parts.status == Status.NONFINITE).any(), np.int32(Status.NONFINITE), status)
    lam = xp.median(past.lam, axis=0)
    return dataclasses.replace(
        parts,
        x=x,
        lam=lam[-1],
        steps=parts.steps.max(),
        status=status,
        residual_norm=total(parts.residual_norm),
        history=History(total(past.residual_norm), lam, total(past.solution_norm), None),
    )
