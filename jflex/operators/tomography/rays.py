"""Projection along rays and its transpose, each written as a gather.

A scatter, which is what JAX would derive for the transpose, is ten times slower on a CPU.

A ray is the line x cos φ + y sin φ = t. Let a and b be the larger and the smaller of |cos φ| and
|sin φ|. If it passes a pixel's centre at distance u, it crosses the pixel for a length of
clip((a/2 − |u|) / b + ½, 0, 1) / a.

Images and sinograms have a last axis of slices here.
"""

import abc
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jflex.core.batching import batch_max
from jflex.core.inputs import Shape
from jflex.core.mesh import varying
from jflex.core.numerics import eps, like, sum_of

_FUSED = 4  # terms added in one pass
_TAPS = 2  # rays of a fan that a pixel takes in one pass
_GUARD = 2  # zeros at each end of a line, which the rays that miss it read


class Paths(NamedTuple):
    """How each ray crosses the lines of `lines_of`. Along line i it is at first + i · drift."""

    steep: Array  # whether it crosses rows, and not columns
    first: Array
    drift: Array
    a: Array
    sharpness: Array  # a / b

    def crossing(self, i: Array, size: int) -> tuple[Array, Array]:
        """The first of the two pixels of line i that each ray may meet, and the second's share.
        `size` is the image's longer side."""
        position = jnp.clip(self.first + _GUARD + like(i, self.a) * self.drift, 0, size + _GUARD)
        left = jnp.floor(position)
        share = jnp.clip((position - left - 0.5) * self.sharpness + 0.5, 0, 1)
        half = jnp.where(self.steep, 0, size + 2 * _GUARD).astype(jnp.int32)
        return half + left.astype(jnp.int32), share[..., None]


def lines_of(image: Array) -> Array:
    """Line i holds row i and then column i, each between zeros."""
    size = max(image.shape[:2])
    halves = [
        jnp.pad(v, [(0, size - len(v)), (_GUARD, _GUARD + size - v.shape[1]), (0, 0)])
        for v in (image, image.swapaxes(0, 1))
    ]
    return jnp.concatenate(halves, axis=1)


class Geometry(eqx.Module):
    """Where the rays run."""

    angles: Float[Array, " angles"]
    center: Float[Array, ""]
    origin: Float[Array, " 2"] | None
    shape: Shape = eqx.field(static=True)
    detectors: int = eqx.field(static=True)
    spacing: float = eqx.field(static=True)

    @abc.abstractmethod
    def rays(self) -> tuple[Array, Array, Array]:
        """cos φ, sin φ and t from the axis, in shapes that broadcast to (angles, detectors)."""

    @abc.abstractmethod
    def backproject(self, sinogram: Array) -> Array:
        """The transpose of `project`: for each pixel, a sum over the few rays that hit it."""

    def project(self, image: Array) -> Array:
        """The sinogram. A steep ray meets at most two pixels of each row, and a flat one of each
        column, so this sums over lines: rows for some rays, and columns for the rest."""
        size, paths = max(self.shape), self.paths()
        read = reader(lines_of(image))

        def cross(i: Array) -> Array:
            return read(i, *paths.crossing(i, size))

        return total_of(cross, size, zeros_of(paths.first.shape, image)) / paths.a[..., None]

    def paths(self) -> Paths:
        (cos, sin, t), (row, column) = self.rays(), self.axis()
        (a, b), steep = _larger_and_smaller(cos, sin), jnp.abs(cos) >= jnp.abs(sin)
        along, across = jnp.where(steep, cos, -sin), jnp.where(steep, -sin, cos)
        drift = -across / along
        first = t / along + jnp.where(steep, column, row) - jnp.where(steep, row, column) * drift
        return Paths(steep, first, drift, a, a / b)

    def turned(self) -> tuple[Array, Array]:
        """cos θ and sin θ. An angle within rounding of an axis lies on it."""
        noise = 2 * eps(self.angles) * jnp.abs(self.angles)
        cos, sin = (
            jnp.where(jnp.abs(v) <= noise, v - lax.stop_gradient(v), v)
            for v in (jnp.cos(self.angles), jnp.sin(self.angles))
        )
        return cos, sin

    def axis(self) -> tuple[Array, Array]:
        """The row and column of the rotation axis."""
        if self.origin is not None:
            return self.origin[0], self.origin[1]
        # Not one constant array, whose type a linear solve would change under `shard_map`.
        row, column = (jnp.full_like(self.center, (size - 1) / 2) for size in self.shape)
        return row, column

    def _pixels(self) -> tuple[Array, Array]:
        """x and y of each pixel, from the axis."""
        rows, columns = (jnp.arange(n, dtype=self.angles.dtype) for n in self.shape)
        return columns[None, :] - self.axis()[1], self.axis()[0] - rows[:, None]

    def offsets(self) -> Array:
        """Where each detector lies along the row of them."""
        numbers = jnp.arange(self.detectors, dtype=self.angles.dtype)
        return (numbers[None] - self.center) * self.spacing


class Parallel(Geometry):
    """All rays of an angle have φ = θ."""

    def rays(self) -> tuple[Array, Array, Array]:
        cos, sin = self.turned()
        return cos[:, None], sin[:, None], self.offsets()

    def backproject(self, sinogram: Array) -> Array:
        (cos, sin), (x, y), spacing = self.turned(), self._pixels(), self.spacing
        (a, b), taps = _larger_and_smaller(cos, sin), math.floor(1.415 / spacing) + 1
        shifted = _shifted(sinogram / a[:, None, None], taps)
        # The same quantities in units of detectors.
        table = jnp.stack([*(v / spacing for v in (cos, sin, a / 2, (a + b) / 2)), spacing / b], 1)

        def smear(i: Array) -> Array:
            cos, sin, half_width, reach, sharpness = lax.dynamic_index_in_dim(
                table, i, keepdims=False
            )
            position = x * cos + (y * sin + (self.center + taps))
            start = jnp.clip(jnp.ceil(position - reach), 0, self.detectors + taps)
            gaps = (half_width - jnp.abs(start + tap - position) for tap in range(taps))
            return _gathered(shifted, i, start, [gap * sharpness for gap in gaps])

        return total_of(smear, len(sinogram), zeros_of(self.shape, sinogram))


class Fan(Geometry):
    """Rays from a source to a flat detector, at these distances from the axis."""

    source: Float[Array, ""]
    detector: Float[Array, ""]

    def rays(self) -> tuple[Array, Array, Array]:
        cos, sin = (v[:, None] for v in self.turned())
        slope = self.offsets() / (self.source + self.detector)
        length = jnp.sqrt(1 + slope**2)
        cos, sin = cos + slope * sin, sin - slope * cos
        return cos / length, sin / length, self.source * slope / length

    def backproject(
        self, sinogram: Array, passes: Array | None = None, fused: int = _FUSED
    ) -> Array:
        """`passes` is at least `self.passes()`. With fewer angles `fused`, it compiles faster."""
        (x, y), table = self._pixels(), jnp.stack(self.turned(), 1)
        step = self.spacing / (self.source + self.detector)  # in slope, from one ray to the next
        shifted = _shifted(sinogram / _larger_and_smaller(*self.rays()[:2])[0][..., None], _TAPS)

        def add_taps(group: Array, total: Array) -> Array:
            def smear(i: Array) -> Array:
                cos, sin = lax.dynamic_index_in_dim(table, i, keepdims=False)
                depth = y * cos - x * sin + self.source
                position, reach = _footprint(x * cos + y * sin, depth, cos, sin, step)
                start = jnp.maximum(jnp.ceil(position - reach + self.center), 0)
                start = jnp.minimum(start + like(_TAPS * (group + 1), x), self.detectors + _TAPS)

                def overlap(tap: int) -> Array:  # with the ray's direction not normalised
                    ray = start + (tap - _TAPS - self.center)
                    a, b = _larger_and_smaller(cos + ray * step * sin, sin - ray * step * cos)
                    return (a / 2 - jnp.abs(ray - position) * step * depth) / b

                return _gathered(shifted, i, start, [overlap(tap) for tap in range(_TAPS)])

            return total_of(smear, len(sinogram), total, fused)

        passes = self.passes() if passes is None else passes
        return lax.fori_loop(0, passes, add_taps, zeros_of(self.shape, sinogram))

    def least_depth(self) -> Array:
        """How near the source the image comes, along the central ray, at any angle."""
        x, y = (jnp.abs(v).max() + 0.5 for v in self._pixels())
        return jnp.maximum(self.source - jnp.sqrt(x**2 + y**2), 0.1)

    def passes(self) -> Array:
        """How many passes take every ray of every pixel. The widest shadow is a corner's."""
        step = self.spacing / (self.source + self.detector)
        (x, y), (cos, sin) = self._pixels(), (v[:, None, None] for v in self.turned())
        x, y = x[None, :, :: max(x.size - 1, 1)], y[None, :: max(y.size - 1, 1)]
        depth = y * cos - x * sin + self.source
        width = 2**0.5 * jnp.sqrt(1 + ((x * cos + y * sin) / depth) ** 2) / (step * _nearest(depth))
        widest = jnp.nan_to_num(jnp.floor(width.max()), posinf=0)
        return batch_max(jnp.clip(widest, 0, self.detectors).astype(jnp.int32) // _TAPS + 1)


def _footprint(
    across: Array, depth: Array, cos: Array, sin: Array, step: Array
) -> tuple[Array, Array]:
    """The middle of a pixel's shadow, from the centre, and a bound on its half width, in rays."""
    slope = across / depth
    width = jnp.abs(cos + slope * sin) + jnp.abs(sin - slope * cos)
    return slope / step, width / (2 * step * _nearest(depth))


def _nearest(depth: Array) -> Array:
    """The least depth of any point in a pixel at this depth."""
    return jnp.maximum(depth - 0.5**0.5, 0.1)


def _larger_and_smaller(cos: Array, sin: Array) -> tuple[Array, Array]:
    """a and b. The second is kept from zero, so that a ray along a pixel's edge gives half of its
    length to each side, in both directions alike."""
    larger, smaller = jnp.maximum(abs(cos), abs(sin)), jnp.minimum(abs(cos), abs(sin))
    return larger, jnp.maximum(smaller, eps(smaller) ** 0.5)


def _shifted(sinogram: Array, taps: int) -> list[Array]:
    """The sinogram between `taps` zeros, moved along by each tap, so that all share an index."""
    padded = jnp.pad(sinogram, [(0, 0), (taps, taps), (0, 0)])
    return [jnp.roll(padded, -tap, axis=1) for tap in range(taps)]


def _gathered(shifted: list[Array], angle: Array, start: Array, overlaps: list[Array]) -> Array:
    """For each pixel, the sum over the rays from `start` on, each with its (a/2 − |u|) / b."""
    index = angle * shifted[0].shape[1] + start.astype(jnp.int32)
    return sum_of(
        jnp.clip(overlap + 0.5, 0, 1)[..., None] * _take(rays, index)
        for overlap, rays in zip(overlaps, shifted, strict=True)
    )


def reader(lines: Array) -> Callable[[Array, Array, Array], Array]:
    """From (i, *paths.crossing(i)) to the value that each ray meets on line i of `lines_of`."""
    # One slice reads fastest from two tables that share an index. A volume is spared the copy.
    rises = jnp.roll(lines, -1, axis=1) - lines if lines.shape[-1] == 1 else None

    def read(i: Array, index: Array, share: Array) -> Array:
        index += i * lines.shape[1]
        left = _take(lines, index)
        rise = _take(lines, index + 1) - left if rises is None else _take(rises, index)
        return left + share * rise

    return read


def _take(table: Array, index: Array) -> Array:
    """The slices at each index, which counts through all the other axes."""
    flat = table.reshape(-1, table.shape[-1])
    return flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def zeros_of(shape: Shape, slices: Array) -> Array:
    return varying(jnp.zeros((*shape, slices.shape[-1]), slices.dtype), slices)


def total_of(
    term: Callable[[Array], Array], count: int, start: Array, fused: int = _FUSED
) -> Array:
    """start + term(0) + ... + term(count − 1). Its derivative recomputes the terms, and stores
    none."""

    def add(total: Array, first: Array) -> tuple[Array, None]:
        return sum((term(first + i) for i in range(fused)), total), None

    whole = count - count % fused
    firsts = jnp.arange(0, whole, fused, dtype=jnp.int32)
    total = lax.scan(jax.checkpoint(add, prevent_cse=False), start, firsts)[0]
    return sum((term(jnp.int32(i)) for i in range(whole, count)), total)
