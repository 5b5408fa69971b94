"""Linear JAX functions as operators."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Shape
from jflex.core.numerics import at_precision, on_parts, real_dtype
from jflex.operators.base import Shaped, result_dtype
from jflex.operators.linearity import Linearity


def call_linear(fn: Callable[[Array], Array], x: Array) -> Array:
    """fn(x) at the precision of x, for a function that may be written for real arrays alone.

    Such a function is given the real and imaginary parts in turn if its results are real, and
    the real part alone if they are complex.
    """
    call = functools.partial(_call, fn)
    if not jnp.iscomplexobj(x) or _takes_complex(call, x):
        return call(x)
    if result_dtype(call, x.shape, real_dtype(x.dtype)).kind == "c":
        return call(x.real)
    return on_parts(call, x)


def _call(fn: Callable[[Array], Array], x: Array) -> Array:
    with jax.numpy_dtype_promotion("standard"):  # the user's arrays need not match x
        return at_precision(jnp.asarray(at_precision(fn, x.dtype)(x)), x.dtype)


def _takes_complex(fn: Callable[[Array], Array], x: Array) -> bool:
    with warnings.catch_warnings():
        for category in (np.exceptions.ComplexWarning, FutureWarning):  # of a dropped part
            warnings.simplefilter("error", category)
        try:
            return jnp.iscomplexobj(jax.eval_shape(lambda x: fn(x), x))
        except (TypeError, ValueError, NotImplementedError, Warning):
            return False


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


class Function(Shaped):
    """A linear JAX function, with its adjoint if the user has one."""

    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array] | None

    def __call__(self, x: ArrayLike) -> Array:
        return call_linear(self.forward, self._input(x))

    def adjoint(self, y: ArrayLike) -> Array:
        if self.backward is None:
            return super().adjoint(y)
        y = self._output(y)
        if result_dtype(self, self.in_shape, real_dtype(y.dtype)).kind == "c":
            return _call(self.backward, y.astype(np.result_type(y.dtype, 1j)))
        return call_linear(self.backward, y)

    def linearity(self) -> Linearity:
        y = jax.ShapeDtypeStruct(self.out_shape, np.complex64)
        back = None if self.backward is None else jax.eval_shape(lambda y: self.adjoint(y), y)
        return "real input" if back is not None and back.dtype.kind != "c" else super().linearity()
