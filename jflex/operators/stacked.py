"""Several measurements of one x."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Shape, is_traced
from jflex.core.numerics import sum_of
from jflex.operators.adapters.convert import as_operator
from jflex.operators.base import Operator
from jflex.operators.linearity import Linearity


def stack(operators: Iterable[Any]) -> Operator:
    """One operator for several measurements of one x. Its output is theirs, flattened and joined.

    Join the data likewise, as `np.concatenate([b1.ravel(), b2.ravel()])`. If they differ in noise,
    give `solve` weights of one over each variance.

    Args:
        operators: Operators that take one shape, or anything that `as_operator` takes.
    """
    if not isinstance(operators, Iterable) or hasattr(operators, "shape"):
        raise TypeError("operators must be a list. Call stack([A, B]).")
    parts = tuple(map(as_operator, operators))
    shapes = list(dict.fromkeys(part.in_shape for part in parts))
    if len(shapes) != 1:
        raise ValueError(
            f"operators must be one or more that take one shape, but they take {shapes}. Build "
            "them for the same x; a matrix gets its shape from as_operator(M, in_shape=...)."
        )
    size = sum(math.prod(part.out_shape) for part in parts)
    return Stacked(parts=parts, in_shape=shapes[0], out_shape=(size,))


class Stacked(Operator):
    """[A₁; A₂; ...]."""

    parts: tuple[Operator, ...]
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.concatenate(_alike([part(x).ravel() for part in self.parts]))

    def adjoint(self, y: ArrayLike) -> Array:
        return sum_of(_alike([part.adjoint(piece) for part, piece in self._split(self._output(y))]))

    def linearity(self) -> Linearity:
        kinds = {part.linearity() for part in self.parts}
        return kinds.pop() if len(kinds) == 1 else "real"

    def data_mask(self) -> Array | None:
        masks = [part.data_mask() for part in self.parts]
        if all(mask is None for mask in masks):
            return None
        numpy = jnp if any(map(is_traced, masks)) else np
        pairs = zip(self.parts, masks, strict=True)
        return numpy.concatenate(
            [numpy.broadcast_to(True if m is None else m, A.out_shape).ravel() for A, m in pairs]
        )

    def check_data(self, b: np.ndarray) -> None:
        for part, piece in self._split(b):
            part.check_data(piece)

    def unmeasured(self, b: np.ndarray) -> np.ndarray:
        found = ((part.unmeasured(piece), piece.shape) for part, piece in self._split(b))
        return np.concatenate(
            [np.broadcast_to(False if m is None else m, shape).ravel() for m, shape in found]
        )

    def gram_diagonal(self, weights: Array) -> Array | None:
        total = jnp.zeros(self.in_shape, weights.dtype)
        for part, piece in self._split(weights):
            if (diagonal := part.gram_diagonal(piece)) is None:
                return None
            total += jnp.broadcast_to(diagonal, self.in_shape)
        return total

    def _split(self, y: Any) -> list[tuple[Operator, Any]]:
        ends = np.cumsum([math.prod(part.out_shape) for part in self.parts])
        pairs = zip(self.parts, [0, *ends], ends, strict=False)
        return [(part, y[start:end].reshape(part.out_shape)) for part, start, end in pairs]


def _alike(arrays: Sequence[Array]) -> list[Array]:
    dtype = np.result_type(*(array.dtype for array in arrays))
    return [array.astype(dtype) for array in arrays]
