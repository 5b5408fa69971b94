"""Linear JAX functions as operators."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex._inputs import Shape
from jflex._numerics import at_precision, on_parts, real_dtype
from jflex.operators.base import Operator, result_dtype


def call_linear(fn: Callable[[Array], Array], x: Array) -> Array:
    """fn(x) at the precision of x. A function from reals to reals never sees a complex x."""

    def call(x: Array) -> Array:
        with jax.numpy_dtype_promotion("standard"):  # the user's arrays need not match x
            return at_precision(jnp.asarray(at_precision(fn, x.dtype)(x)), x.dtype)

    if jnp.iscomplexobj(x) and result_dtype(call, x.shape, real_dtype(x.dtype)).kind == "c":
        return call(x)
    return on_parts(call, x)


def trace_linear(name: str, fn: Callable[[Array], Array], shape: Shape) -> tuple[Shape, np.dtype]:
    """The shape that `fn` returns, and a real dtype it accepts: JAX's default, else float32."""
    failure: Any = None
    for dtype in (jnp.result_type(float), np.dtype("float32")):
        try:
            out = jax.eval_shape(lambda x: call_linear(fn, x), jax.ShapeDtypeStruct(shape, dtype))
            return out.shape, dtype
        except (TypeError, ValueError) as error:
            failure = error
    raise ValueError(
        f"{name} failed on a traced array of shape {shape}. Check that shape (in_shape), and that "
        "the function is written with jax.numpy. Wrap NumPy code in a "
        f"scipy.sparse.linalg.LinearOperator instead. The error was: {failure}"
    ) from failure


class Function(Operator):
    """A linear JAX function, with its adjoint if the user has one."""

    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array] | None

    def __call__(self, x: ArrayLike) -> Array:
        return call_linear(self.forward, self._input(x))

    def adjoint(self, y: ArrayLike) -> Array:
        if self.backward is None:
            return super().adjoint(y)
        return call_linear(self.backward, self._output(y))
