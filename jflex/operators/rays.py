"""The parallel-beam projection and its transpose, each written as a gather.

A scatter, which is what JAX would derive for the transpose, is ten times slower on a CPU.

Let a and b be the larger and the smaller of |cos θ| and |sin θ|. A ray that passes a pixel's
centre at distance u crosses it for a length of clip((a/2 − |u|) / b + ½, 0, 1) / a.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jflex._inputs import Shape
from jflex._numerics import eps, varying

_FUSED = 4  # terms added in one pass


class Geometry(eqx.Module):
    """Where the rays run."""

    angles: Float[Array, " angles"]
    center: Float[Array, ""]
    shape: Shape = eqx.field(static=True)
    detectors: int = eqx.field(static=True)
    spacing: float = eqx.field(static=True)

    def directions(self) -> tuple[Array, Array, Array, Array]:
        """cos θ, sin θ, a and b.

        An angle within rounding of an axis lies on it, and b is kept from zero. So a ray along a
        pixel's edge gives half of its length to each side, in both directions alike.
        """
        noise = 2 * eps(self.angles) * jnp.abs(self.angles)
        cos, sin = (
            jnp.where(jnp.abs(v) <= noise, v - lax.stop_gradient(v), v)
            for v in (jnp.cos(self.angles), jnp.sin(self.angles))
        )
        larger, smaller = jnp.maximum(abs(cos), abs(sin)), jnp.minimum(abs(cos), abs(sin))
        return cos, sin, larger, jnp.maximum(smaller, eps(smaller) ** 0.5)


def project(geometry: Geometry, image: Array) -> Array:
    """The sinogram. A steep ray meets at most two pixels of each row, and a flat one of each
    column, so this sums over lines: rows for some angles, and columns for the rest."""
    (height, width), size = geometry.shape, max(geometry.shape)
    cos, sin, a, b = (v[:, None] for v in geometry.directions())
    steep = jnp.abs(cos) >= jnp.abs(sin)

    # Line i holds row i and then column i, each between two zeros on either side.
    halves = [
        jnp.pad(v, [(0, size - len(v)), (2, 2 + size - v.shape[1])]) for v in (image, image.T)
    ]
    lines = jnp.concatenate(halves, axis=1)
    rises = jnp.roll(lines, -1, axis=1) - lines  # two tables that share an index read fastest
    half = jnp.where(steep, 0, size + 4).astype(jnp.int32)

    # Along line i, a ray is at index first + i · drift.
    t = (jnp.arange(geometry.detectors, dtype=a.dtype)[None] - geometry.center) * geometry.spacing
    along, across = jnp.where(steep, cos, -sin), jnp.where(steep, -sin, cos)
    middle, line_middle = (
        jnp.where(steep, p - 1, q - 1).astype(a.dtype) / 2
        for p, q in ((width, height), (height, width))
    )
    drift = -across / along
    first, sharpness = t / along + middle + 2 - line_middle * drift, a / b

    def cross(i: Array) -> Array:
        position = jnp.clip(first + i.astype(a.dtype) * drift, 0, size + 2)
        left = jnp.floor(position)
        share = jnp.clip((position - left - 0.5) * sharpness + 0.5, 0, 1)
        index = i * lines.shape[1] + half + left.astype(jnp.int32)
        return _take(lines, index) + share * _take(rises, index)

    return _total(cross, size, first) / a


def backproject(geometry: Geometry, sinogram: Array) -> Array:
    """The transpose of `project`: for each pixel, a sum over the few rays that hit it."""
    (height, width), spacing = geometry.shape, geometry.spacing
    cos, sin, a, b = geometry.directions()
    taps = math.floor(1.415 / spacing) + 1
    padded = jnp.pad(sinogram / a[:, None], [(0, 0), (taps, taps)])
    shifted = [jnp.roll(padded, -tap, axis=1) for tap in range(taps)]
    x = jnp.arange(width, dtype=a.dtype)[None, :] - (width - 1) / 2
    y = (height - 1) / 2 - jnp.arange(height, dtype=a.dtype)[:, None]
    # The same quantities in units of detectors.
    table = jnp.stack(
        [cos / spacing, sin / spacing, a / 2 / spacing, (a + b) / 2 / spacing, spacing / b], 1
    )

    def smear(i: Array) -> Array:
        cos, sin, half_width, reach, sharpness = lax.dynamic_index_in_dim(table, i, keepdims=False)
        position = x * cos + (y * sin + (geometry.center + taps))
        start = jnp.clip(jnp.ceil(position - reach), 0, geometry.detectors + taps)
        index = i * padded.shape[1] + start.astype(jnp.int32)
        lengths = (
            jnp.clip((half_width - jnp.abs(start + tap - position)) * sharpness + 0.5, 0, 1)
            for tap in range(taps)
        )
        terms = [length * _take(rays, index) for length, rays in zip(lengths, shifted, strict=True)]
        return sum(terms[1:], terms[0])

    return _total(smear, len(sinogram), varying(x + y, sinogram))


def _take(table: Array, index: Array) -> Array:
    return table.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _total(term: Callable[[Array], Array], count: int, example: Array) -> Array:
    """term(0) + ... + term(count − 1). Its derivative recomputes the terms, and stores none."""

    def add(total: Array, first: Array) -> tuple[Array, None]:
        return sum((term(first + i) for i in range(_FUSED)), total), None

    whole = count - count % _FUSED
    firsts = jnp.arange(0, whole, _FUSED, dtype=jnp.int32)
    total = lax.scan(jax.checkpoint(add, prevent_cse=False), jnp.zeros_like(example), firsts)[0]
    return sum((term(jnp.int32(i)) for i in range(whole, count)), total)
