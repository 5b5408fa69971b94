"""What can be seen in a picture before solving: which pixels to trust, and where to start."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jflex._inputs import Shape


class Survey(NamedTuple):
    weights: Array
    start: Array  # the picture, with its holes filled and its isolated specks removed
    flat: Array  # the channels that hold one value, such as an opaque alpha


@eqx.filter_jit
def survey(image: Array, given: Array | None, axes: Shape, find_clipped: bool) -> Survey:
    """Look at each channel of an image, which lies along `axes` and has the weights `given`."""
    usable = jnp.isfinite(image) if given is None else jnp.isfinite(image) & (given > 0)
    known = jnp.where(usable, image, 0)
    count = jnp.maximum(usable.sum(axes, keepdims=True), 1).astype(image.dtype)
    x = jnp.where(usable, known, known.sum(axes, keepdims=True) / count)

    level = jnp.where(usable, known.real, -jnp.inf)
    top = usable & (level == level.max(axes, keepdims=True))
    flat = (top == usable).all(axes, keepdims=True) & usable.any(axes, keepdims=True)
    flat &= not jnp.iscomplexobj(image)
    # A flat channel needs no solve, and its perfect fit would pass for an absence of noise.
    usable &= ~flat | flat.all()
    if find_clipped:
        usable &= ~(top & _piled_up(level, top, axes) & ~flat)
    weights = usable if given is None else jnp.where(usable, given, 0)
    return Survey(weights, x if jnp.iscomplexobj(x) else _despeckled(x, axes), flat)


def _piled_up(level: Array, top: Array, axes: Shape) -> Array:
    """Whether the highest value is far more common than the next, as only clipping makes it."""
    below = jnp.where(top, -jnp.inf, level)
    runners_up = jnp.sum(below == below.max(axes, keepdims=True), axes, keepdims=True)
    return top.sum(axes, keepdims=True) > 2 * runners_up + 2


def _despeckled(x: Array, axes: Shape) -> Array:
    """The median of three neighbours along each axis in turn, which needs no sorting."""
    for axis in axes:
        padded = jnp.pad(x, [(int(i == axis),) * 2 for i in range(x.ndim)], "reflect")
        a, c = (jax.lax.slice_in_dim(padded, i, i + x.shape[axis], axis=axis) for i in (0, 2))
        x = jnp.clip(x, jnp.minimum(a, c), jnp.maximum(a, c))
    return x
