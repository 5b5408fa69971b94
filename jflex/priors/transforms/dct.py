"""The discrete cosine transform."""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Axes, Shape, as_array, as_axes, resolve_axes
from jflex.core.numerics import on_parts
from jflex.priors.transforms.base import AbstractTransform


class DCT(AbstractTransform):
    """The orthonormal discrete cosine transform of type II.

    Args:
        axes: The axes to transform. The default is all of them.
    """

    axes: Shape | None = eqx.field(static=True)

    def __init__(self, *, axes: Axes = None) -> None:
        self.axes = as_axes(axes)

    def __call__(self, x: ArrayLike) -> Array:
        return self._along_axes(jax.scipy.fft.dct, as_array("x", x, finite=False))

    def inverse(self, s: ArrayLike) -> Array:
        return self._along_axes(jax.scipy.fft.idct, as_array("s", s, finite=False))

    def _along_axes(self, fn: Callable[..., Array], x: Array) -> Array:
        def real(x: Array) -> Array:
            for axis in resolve_axes(self.axes or tuple(range(x.ndim)), x.shape):
                x = fn(x, axis=axis, norm="ortho")
            return x

        return on_parts(real, x)
