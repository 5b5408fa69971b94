"""Overlapping tiles: where they lie, and how to blend them."""

import itertools
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jflex._inputs import Shape
from jflex._numerics import varying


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
    def corners(self) -> Array:
        """A row for each tile."""
        return jnp.asarray(np.array(list(itertools.product(*self.starts)), np.int32))

    def blend(self, tiles: Array) -> Array:
        """The whole, from a stack of tiles."""
        shares = (_shares(s, n) for s, n in zip(self.starts, self.shape, strict=True))
        places = np.array(list(np.ndindex(*map(len, self.starts))))
        lines = [rows[i].astype(tiles.real.dtype) for rows, i in zip(shares, places.T, strict=True)]
        return _blend(tiles, self.corners, lines, self.whole)


@eqx.filter_jit
def cut(array: Array, corner: Array, shape: Shape) -> Array:
    """The tile of this shape with its first entry at `corner`."""
    return lax.dynamic_slice(array, tuple(corner), shape)


def _shares(starts: np.ndarray, side: int) -> np.ndarray:
    """For each tile along an axis, its share of each of its pixels. The shares add up to one.

    A tile fades out smoothly, and has no say near its edge, where its data say least.
    """
    shares, t = np.ones((len(starts), side)), np.arange(side) + 0.5
    for i, overlap in enumerate(side - np.diff(starts)):
        fade = np.sin(np.pi / 2 * np.clip(2 * t / overlap - 0.5, 0, 1)) ** 2
        shares[i] *= fade[::-1]
        shares[i + 1] *= fade
    total = np.zeros(starts[-1] + side)
    np.add.at(total, pixels := starts[:, None] + np.arange(side), shares)
    return shares / total[pixels]


@eqx.filter_jit
def _blend(tiles: Array, corners: Array, lines: list[Array], whole: Shape) -> Array:
    def add(total: Array, item: tuple) -> tuple[Array, None]:
        tile, corner, lines = item
        for axis, line in enumerate(lines):
            tile *= jnp.expand_dims(line, np.delete(range(tile.ndim), axis).tolist()).astype(
                tile.dtype
            )
        tile += lax.dynamic_slice(total, tuple(corner), tile.shape)
        return lax.dynamic_update_slice(total, tile, tuple(corner)), None

    return lax.scan(add, varying(jnp.zeros(whole, tiles.dtype), tiles), (tiles, corners, lines))[0]
