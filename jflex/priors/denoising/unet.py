"""A small U-Net that takes white noise out of one to three planes: grey, complex or colour.

It works at half and at a quarter of the picture's size, where a layer is cheap and sees far. It has
no biases, so scaling x and σ scales the result (Mohan and others, 2020). Its first filters have a
mean of zero, so an offset passes through unchanged.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jflex.core.inputs import Shape

Weights = dict[str, Array]

_FINE, _COARSE = 48, 80  # features at each of the two sizes
_BLOCKS = {"before": _FINE, "a": _COARSE, "b": _COARSE, "c": _COARSE, "after": _FINE}

SHAPES: dict[str, Shape] = {
    "head": (6, 6, 3, _FINE),
    "level": (3, _FINE),  # how σ enters, for each number of planes
    "down": (2, 2, _FINE, _COARSE),
    "up": (1, 1, _COARSE, 4 * _FINE),
    "tail": (3, 3, _FINE, 3 * 4),
} | {f"{name}_{end}": (3, 3, n, n) for name, n in _BLOCKS.items() for end in ("in", "out")}


def denoised(
    weights: Weights, x: Float[Array, "n h w planes"], sigma: Float[Array, " n"]
) -> Float[Array, "n h w planes"]:
    """Each of n pictures, less white noise of its own deviation."""

    def block(h: Array, name: str) -> Array:
        inner = jax.nn.relu(_filtered(h, weights[f"{name}_in"]))
        return h + _filtered(inner, weights[f"{name}_out"])

    _, rows, columns, planes = x.shape
    head = weights["head"][:, :, :planes]
    margins = [(0, 0), (2, 2 + -rows % 4), (2, 2 + -columns % 4), (0, 0)]
    centred = jnp.pad(x - x.mean((1, 2), keepdims=True), margins, "reflect")  # keeps its digits
    fine = _filtered(centred, head - head.mean((0, 1), keepdims=True), stride=2)
    fine = block(fine + jnp.outer(sigma, weights["level"][planes - 1])[:, None, None], "before")
    coarse = _filtered(fine, weights["down"], stride=2)
    for name in "abc":
        coarse = block(coarse, name)
    fine = block(fine + _doubled(_filtered(coarse, weights["up"])), "after")
    return x + _doubled(_filtered(fine, weights["tail"][..., : 4 * planes]))[:, :rows, :columns]


def _filtered(h: Array, filters: Array, stride: int = 1) -> Array:
    padding, layout = "SAME" if stride == 1 else "VALID", ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(h, filters, (stride, stride), padding, dimension_numbers=layout)


def _doubled(h: Array) -> Array:
    """Twice the rows and columns, from a quarter as many features."""
    n, rows, columns, _ = h.shape
    squares = h.reshape(n, rows, columns, -1, 2, 2).transpose(0, 1, 4, 2, 5, 3)
    return squares.reshape(n, 2 * rows, 2 * columns, -1)
