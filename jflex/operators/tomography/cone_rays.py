"""Projection along the rays of a cone, and its transpose.

Seen from above, all the rays to one column of an upright detector are a single ray of a fan. So the
fan's work is done on whole columns of voxels at once, and each row of the detector then reads the
result at the height of its own ray, between the two nearest slices.

That reading costs the most. In a narrow cone a ray hardly climbs from one line of voxels to the
next, so the lines are summed in strips of a few, and each strip is read once, at its middle.

Volumes are (slices, H, W) and views are (angles, rows, columns), but inside, slices and rows go
last.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jflex.core.batching import batch_max
from jflex.core.mesh import varying
from jflex.core.numerics import like, sum_of
from jflex.operators.tomography.rays import Fan, lines_of, reader, total_of, zeros_of

_WIDEST = 4  # lines in a strip
_CLIMB = 1 / 3  # voxels: the most that a ray may climb from a strip's first line to its last
_TAPS = 3  # rows that a slice takes in one pass
_CACHED = 2**19  # numbers in the views that are worked on together
_GUARD = 2  # slices of zeros above and below, which the rays that miss the volume read


class Cone(eqx.Module):
    """A fan, and the rows that its source also shines on. Heights are in slices, from slice 0."""

    fan: Fan
    heights: Float[Array, " angles"]  # of the source
    center: Float[Array, ""]  # the row that is level with the source
    slices: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)
    spacing: float = eqx.field(static=True)

    def project(self, volume: Array) -> Array:
        columns = jnp.pad(jnp.moveaxis(volume, 0, -1), [(0, 0), (0, 0), (_GUARD, _GUARD)])
        lines = lines_of(columns)
        groups = self._in_groups((self.fan.angles, self.heights), "edge")
        views = lax.map(jax.checkpoint(lambda group: self.at(*group)._from_lines(lines)), groups)
        return views.reshape(-1, *views.shape[2:])[: len(self.heights)]

    def backproject(self, views: Array) -> Array:
        def add(columns: Array, group: tuple) -> tuple[Array, None]:
            return self.at(*group[0])._onto_columns(columns, group[1]), None

        groups = self._in_groups((self.fan.angles, self.heights), "edge"), self._in_groups(views)
        zeros = jnp.zeros((*(n + _WIDEST for n in self.fan.shape), self.slices), views.dtype)
        columns = lax.scan(add, varying(zeros, views), groups)[0]
        return jnp.moveaxis(columns[:-_WIDEST, :-_WIDEST], -1, 0)

    def at(self, angles: Array, heights: Array) -> Self:
        """The same scanner, for other views."""
        fan = dataclasses.replace(self.fan, angles=angles)
        return dataclasses.replace(self, fan=fan, heights=heights)

    def _in_groups(self, tree: PyTree, filling: str = "constant") -> PyTree:
        """Each array's axis of views, split into equal groups that fit the processor's cache."""
        count, each = len(self.heights), self.fan.detectors * max(self.rows, self.slices)
        groups = math.ceil(count / max(_CACHED // each, 4))

        def split(array: Array) -> Array:
            widths = [(0, -count % groups)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, widths, filling).reshape(groups, -1, *array.shape[1:])

        return jax.tree.map(split, tree)

    def _from_lines(self, lines: Array) -> Array:
        paths, read, size, width = self.fan.paths(), reader(lines), len(lines), self._width()

        def add_strip(first: Array, views: Array) -> Array:
            def cross(i: Array) -> Array:
                crossed = read(jnp.minimum(first + i, size - 1), *paths.crossing(first + i, size))
                return jnp.where((i < width) & (first + i < size), crossed, 0)

            # In a loop, or XLA would work each sum out again for every row that reads it.
            sums = total_of(cross, _WIDEST, zeros_of(paths.first.shape, lines), fused=1)
            return views + self._read(sums, self._pitch(first, width))

        zeros = varying(jnp.zeros((*paths.first.shape, self.rows), lines.dtype), lines)
        views = _over_strips(add_strip, zeros, size, width)
        return (views * self._slant() / paths.a[..., None]).swapaxes(1, 2)

    def _onto_columns(self, columns: Array, views: Array) -> Array:
        """The views' backprojection, added to columns of voxels that have room for a last strip."""
        views = jnp.pad(views.swapaxes(1, 2) * self._slant(), [(0, 0), (0, 0), (0, _TAPS)])
        steep, passes, origin = self.fan.paths().steep, self.fan.passes(), self.fan.axis()
        width = self._width()

        def add_strip(first: Array, columns: Array) -> Array:
            sums = self._spread(views, self._pitch(first, width))
            for axis, rays in enumerate((steep, ~steep)):  # a strip of rows, and one of columns
                shape = tuple(_WIDEST if i == axis else n for i, n in enumerate(self.fan.shape))
                corner = [first * int(i == axis) for i in range(3)]
                moved = jnp.stack([origin[i] - like(corner[i], views) for i in range(2)])
                fan = dataclasses.replace(self.fan, shape=shape, origin=moved)
                strip = fan.backproject(jnp.where(rays[..., None], sums, 0), passes, fused=1)
                within = lax.broadcasted_iota(jnp.int32, strip.shape, axis) < width
                total = lax.dynamic_slice(columns, corner, strip.shape)
                total += jnp.where(within, strip, 0)
                columns = lax.dynamic_update_slice(columns, total, corner)
            return columns

        return _over_strips(add_strip, columns, max(self.fan.shape), width)

    def _width(self) -> Array:
        """The lines in a strip. It may be traced, so `_WIDEST` are worked out and some dropped."""
        slope = jnp.abs(self._offsets()).max() * self.spacing / self._length()
        return 1 + (like(np.arange(1, _WIDEST), slope) * slope <= _CLIMB).sum(dtype=jnp.int32)

    def _pitch(self, first: Array, width: Array) -> Array:
        """The slices between the rays of neighbouring rows, in the middle of the strip that begins
        at this line. It grows with the depth, which is the distance along the central ray."""
        fan, paths = self.fan, self.fan.paths()
        middle = like(2 * first + width - 1, self.center) / 2
        (cos, sin), (row, column) = (v[:, None] for v in fan.turned()), fan.axis()
        along = paths.first + middle * paths.drift
        x = jnp.where(paths.steep, along, middle) - column
        y = row - jnp.where(paths.steep, middle, along)
        # Outside the volume any depth will do, but a small one would call for many passes.
        depth = jnp.maximum(y * cos - x * sin + fan.source, fan.least_depth())
        return (depth * self.spacing / self._length())[..., None]

    def _read(self, sums: Array, pitch: Array) -> Array:
        """From (angles, columns, guarded slices) to (angles, columns, rows)."""
        height = self.heights[:, None, None] + pitch * self._offsets()[None, None]
        height = jnp.clip(height + _GUARD, 0, self.slices + _GUARD)
        below = jnp.floor(height)
        index, share = below.astype(jnp.int32), height - below
        return (1 - share) * _along_last(sums, index) + share * _along_last(sums, index + 1)

    def _spread(self, views: Array, pitch: Array) -> Array:
        """The transpose of `_read`, as a gather: each slice takes the rays within one of it."""
        levels = jnp.arange(self.slices, dtype=pitch.dtype)[None, None]
        row = (levels - self.heights[:, None, None]) / pitch + self.center

        def taps(group: Array | int) -> Array:
            start = jnp.maximum(jnp.ceil(row - 1 / pitch), 0) + like(_TAPS * group, row)
            start = jnp.minimum(start, self.rows)
            return sum_of(
                jnp.maximum(1 - jnp.abs(start + tap - row) * pitch, 0)
                * _along_last(views, start.astype(jnp.int32) + tap)
                for tap in range(_TAPS)
            )

        most = jnp.clip(jnp.nan_to_num(2 / pitch.min()), 0, self.rows).astype(jnp.int32)
        passes = batch_max(most // _TAPS + 1)
        return lax.fori_loop(1, passes, lambda group, total: total + taps(group), taps(0))

    def _slant(self) -> Array:
        """A ray's length over that of its shadow in the plane of the fan."""
        flat = self._length() ** 2 + self.fan.offsets()[..., None] ** 2
        return jnp.sqrt(1 + (self._offsets()[None, None] * self.spacing) ** 2 / flat)

    def _offsets(self) -> Array:
        return jnp.arange(self.rows, dtype=self.center.dtype) - self.center

    def _length(self) -> Array:
        return self.fan.source + self.fan.detector


def _over_strips(
    add: Callable[[Array, Array], Array], total: Array, lines: int, width: Array
) -> Array:
    """add(first line, total) for each strip. A loop of fixed length can be differentiated."""

    def step(total: Array, first: Array) -> tuple[Array, None]:
        return lax.cond(first < lines, add, lambda _, total: total, first, total), None

    firsts = width * jnp.arange(lines, dtype=jnp.int32)
    return lax.scan(jax.checkpoint(step, prevent_cse=False), total, firsts)[0]


def _along_last(table: Array, index: Array) -> Array:
    return jnp.take_along_axis(
        table, index, -1, mode="promise_in_bounds", wrap_negative_indices=False
    )
