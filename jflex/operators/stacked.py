"""Several measurements of one x."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import numpy_for
from jflex.core.numerics import sum_of
from jflex.operators.adapters.convert import as_operator
from jflex.operators.base import Operator, Shaped
from jflex.operators.structure import Structure, if_alike, if_known, on_one_x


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
    return Stacked(shapes[0], (size,), parts)


class Stacked(Shaped):
    """[A₁; A₂; ...]."""

    parts: tuple[Operator, ...]

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.concatenate(_alike([part(x).ravel() for part in self.parts]))

    def adjoint(self, y: ArrayLike) -> Array:
        return sum_of(_alike([part.adjoint(piece) for part, piece in self._split(self._output(y))]))

    def structure(self) -> Structure:
        spectra = (part.gram_spectrum for part in self.parts)
        return on_one_x([Structure.of(part) for part in self.parts]).replace(
            gram_diagonal=self._gram_diagonal,
            gram_spectrum=if_known(if_alike(lambda *each: sum_of(_alike(each))), *spectra),
            data_mask=lambda: self._joined([part.data_mask() for part in self.parts], True),
            check_data=lambda b: [part.check_data(piece) for part, piece in self._split(b)],
            unmeasured=lambda b: self._joined([A.unmeasured(p) for A, p in self._split(b)], False),
        )

    def _gram_diagonal(self, weights: Array) -> Array | None:
        own = (functools.partial(A.gram_diagonal, piece) for A, piece in self._split(weights))
        return if_known(lambda *each: sum_of(_alike(jnp.broadcast_arrays(*each))), *own)()

    def _joined(self, masks: list[Any], default: bool) -> Any:
        """One mask of the output from one for each part, or None if no part has any."""
        if all(mask is None for mask in masks):
            return None
        xp, pairs = numpy_for(masks), zip(self.parts, masks, strict=True)
        whole = (xp.broadcast_to(default if m is None else m, A.out_shape) for A, m in pairs)
        return xp.concatenate([mask.ravel() for mask in whole])

    def _split(self, y: Any) -> list[tuple[Operator, Any]]:
        ends = np.cumsum([math.prod(part.out_shape) for part in self.parts])
        pairs = zip(self.parts, [0, *ends], ends, strict=False)
        return [(part, y[start:end].reshape(part.out_shape)) for part, start, end in pairs]


def _alike(arrays: Sequence[Array]) -> list[Array]:
    dtype = np.result_type(*(array.dtype for array in arrays))
    return [array.astype(dtype) for array in arrays]
