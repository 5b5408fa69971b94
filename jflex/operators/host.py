"""SciPy, PyLops and ASTRA operators, run on the host by callback."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex._inputs import Shape
from jflex._numerics import on_parts
from jflex.operators.base import Operator
from jflex.operators.linear_pair import Linear, apply_linear


class Held:
    """An object that is compared by identity, whatever its own `==` and `hash` do."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Held) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)

    def __repr__(self) -> str:
        return repr(self.value)


class Host(Operator):
    """An object with `matvec` and `rmatvec` on flat NumPy vectors."""

    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    held: Held = eqx.field(static=True)

    def __call__(self, x: ArrayLike) -> Array:
        return self._apply(False, self._input(x), self.out_shape)

    def adjoint(self, y: ArrayLike) -> Array:
        return self._apply(True, self._output(y), self.in_shape)

    @eqx.filter_jit
    def _apply(self, adjoint: bool, x: Array, shape: Shape) -> Array:
        there, back = (product_of(self.held.value, flag) for flag in (adjoint, not adjoint))
        forward, backward = _callback(there, shape), _callback(back, x.shape)

        def apply(x: Array) -> Array:
            return apply_linear(forward, lambda y: backward(y.conj()).conj(), x, shape)

        if np.dtype(self.held.value.dtype).kind == "c":
            return apply(x.astype(np.result_type(x.dtype, 1j)))
        return on_parts(apply, x)


def product_of(source: Any, adjoint: bool) -> Callable:
    """The object's product with A or with Aᴴ."""
    if hasattr(source, "FP") and hasattr(source, "BP"):  # ASTRA's matvec fails on recent SciPy
        return source.BP if adjoint else source.FP
    return source.rmatvec if adjoint else source.matvec


def _callback(product: Callable, shape: Shape) -> Linear:
    def on_host(x: Any) -> np.ndarray:
        vector = np.array(x).ravel()  # a copy, since some libraries write to their argument
        return np.asarray(product(vector), dtype=vector.dtype).reshape(shape)

    return lambda x: jax.pure_callback(
        on_host, jax.ShapeDtypeStruct(shape, x.dtype), x, vmap_method="sequential"
    )
