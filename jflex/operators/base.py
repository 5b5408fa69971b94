"""The operator base class and its algebra."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Shape, as_array
from jflex.core.numerics import abs2, adjoint_of, at_precision, like, times
from jflex.core.shapes import check_shape
from jflex.operators.linearity import Linearity, probe_linearity


class Operator(eqx.Module):
    """A linear map A from arrays of `in_shape` to arrays of `out_shape`.

    To write your own, subclass this, declare `in_shape` and `out_shape` as static fields or
    properties, and define `__call__`. Array fields can be batched and differentiated.
    Operators combine as `A @ B`, `A + B`, `A - B`, `c * A`, `A / c` and `A.H`.
    """

    in_shape: eqx.AbstractVar[Shape]
    out_shape: eqx.AbstractVar[Shape]

    __array_ufunc__ = None  # makes a NumPy scalar times an operator call __rmul__

    @abc.abstractmethod
    def __call__(self, x: ArrayLike) -> Array:
        """A x, at the precision of x."""

    def adjoint(self, y: ArrayLike) -> Array:
        """Aᴴ y. JAX derives it from `__call__` unless a subclass has a faster way."""
        y = self._output(y)
        y = y.astype(result_dtype(self, self.in_shape, y.dtype))
        return adjoint_of(self, self.in_shape, y)

    def linearity(self) -> Linearity:
        """How A treats a complex x. The default finds out from a probe.

        "complex" means A(ix) = i A(x). "real input" means that A ignores the imaginary part, so
        x is real. "real" is any other map that is linear over the reals, such as conjugation.
        """
        return probe_linearity(self, self.in_shape)

    def gram_diagonal(self, weights: Array) -> Array | None:
        """diag(Aᴴ W A), for weights in `out_shape`; or None if A knows no cheap way to it.

        `MMGKS` preconditions with it, so an approximation will do. The result must broadcast to
        `in_shape`. Without it, one random probe estimates the mean of that diagonal.
        """
        return None

    def gram_spectrum(self) -> Array | None:
        """The eigenvalues of a periodic convolution that is close to AᴴA; or None if none is.

        They are laid out as by `fftn`, on a grid at least as large as x. An axis along which they
        do not vary may have length 1. `MMGKS` preconditions with them under `TV`.
        """
        return None

    def convolution_kernel(self) -> Array | None:
        """The kernel, with an axis for each of x's, if A is a convolution; a typical one, if A
        is a blur that varies; else None."""
        return None

    def periodic_kernel(self) -> Array | None:
        """The kernel of a periodic convolution of which A is a part; or None if there is none.

        It has its centre at index 0, on a grid at least as large as x. Along an axis that A does
        not mix it may have length 1. Ax must be the first `out_shape` entries of its convolution
        with x, once x is padded with zeros at the far ends. `ADMM` needs it.
        """
        return None

    def data_mask(self) -> Array | None:
        """Which entries of the output are data, if some are only ever zero. `solve` gives the
        others weight 0. The default, None, means all."""
        return None

    def check_data(self, b: np.ndarray) -> None:
        """Warn or raise if b looks wrong for A. It is not called if either is traced."""

    def unmeasured(self, b: np.ndarray) -> np.ndarray | None:
        """Which entries of b look like zeros that stand for data never measured; or None if A
        cannot tell. Data of weight 0 arrive as NaN. `solve` warns of any others."""
        return None

    def likely_faults(self) -> tuple[str, ...]:
        """Why A might not explain its data, each with its cure, for the message of `POOR_FIT`.
        The default gathers those of the operators that A is made of."""
        parts = jax.tree.leaves(
            self, is_leaf=lambda node: isinstance(node, Operator) and node is not self
        )
        faults = (part.likely_faults() for part in parts if isinstance(part, Operator))
        return tuple(dict.fromkeys(fault for some in faults for fault in some))

    def for_many_products(self) -> "Operator":
        """The same map, with the work that every product shares done once. A solve calls this
        before its first step. The default is A itself."""
        return self

    def packed(self) -> Any:
        """The same map with only the outputs in `data_mask`, if that is worth it; or else None.
        Its method `pack` picks those from an array. A minimiser runs on it under white noise."""
        return None

    def region_of_interest(self, x: Array) -> Array:
        """The part of x on which a solve measures its change and its error: all of it,
        or its middle."""
        return x

    @property
    def H(self) -> "Operator":
        """The adjoint, as an operator."""
        return Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        """`A @ B` composes operators, and `A @ x` is `A(x)`."""
        return Composed(self, other) if isinstance(other, Operator) else self(other)

    def __mul__(self, factor: ArrayLike) -> "Operator":
        return Scaled(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> "Operator":
        return Scaled(1 / divisor, self)

    def __neg__(self) -> "Operator":
        return Scaled(-1, self)

    def __add__(self, other: "Operator") -> "Operator":
        return Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __sub__(self, other: "Operator") -> "Operator":
        return Sum(self, -other) if isinstance(other, Operator) else NotImplemented

    def _input(self, x: Any) -> Array:
        x = as_array("x", x, finite=False)
        check_shape("x", x.shape, self.in_shape, "input")
        return x

    def _output(self, y: Any) -> Array:
        y = as_array("y", y, finite=False)
        check_shape("y", y.shape, self.out_shape, "output")
        return y


class ComplexLinear(Operator):
    """An operator that needs no probe to know that A(ix) = i A(x)."""

    def linearity(self) -> Linearity:
        return "complex"


def prepared(A: Operator) -> Operator:
    """A made ready for many products, its parts included."""

    def is_part(node: Any) -> bool:
        return isinstance(node, Operator) and node is not A

    ready = jax.tree.map(lambda n: prepared(n) if is_part(n) else n, A, is_leaf=is_part)
    return ready.for_many_products()


def result_dtype(fn: Any, shape: Shape, dtype: Any) -> np.dtype:
    """`dtype`, made complex if `fn` turns such arrays complex."""
    out = jax.eval_shape(lambda x: fn(x), jax.ShapeDtypeStruct(shape, dtype))
    return np.result_type(dtype, 1j) if np.iscomplexobj(out) else np.dtype(dtype)


def matched(own: Array, x: Array) -> tuple[Array, Array]:
    """An operator's own array and its argument in one dtype, at the argument's precision."""
    own = at_precision(own, x.dtype)
    dtype = np.result_type(own.dtype, x.dtype)
    return own.astype(dtype), x.astype(dtype)


class Adjoint(Operator):
    """Aᴴ."""

    operator: Operator
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.in_shape, self.out_shape = operator.out_shape, operator.in_shape

    def __call__(self, x: ArrayLike) -> Array:
        return self.operator.adjoint(x)

    def adjoint(self, y: ArrayLike) -> Array:
        return self.operator(y)

    def linearity(self) -> Linearity:
        return "complex" if self.operator.linearity() == "complex" else "real"

    @property
    def H(self) -> Operator:
        return self.operator


class Composed(Operator):
    """A B."""

    outer: Operator
    inner: Operator
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)

    def __init__(self, outer: Operator, inner: Operator) -> None:
        if outer.in_shape != inner.out_shape:
            raise ValueError(
                f"A @ B needs B's output to be A's input, but B gives shape {inner.out_shape} and "
                f"A takes shape {outer.in_shape}. Check the order, or build them for one shape."
            )
        self.outer, self.inner = outer, inner
        self.in_shape, self.out_shape = inner.in_shape, outer.out_shape

    def __call__(self, x: ArrayLike) -> Array:
        return self.outer(self.inner(x))

    def adjoint(self, y: ArrayLike) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y))

    def linearity(self) -> Linearity:
        outer, inner = self.outer.linearity(), self.inner.linearity()
        if inner != "complex":
            return inner
        keeps_real = result_dtype(self.inner, self.in_shape, np.float32).kind == "f"
        return outer if outer == "complex" or keeps_real else "real"

    def region_of_interest(self, x: Array) -> Array:
        return self.inner.region_of_interest(x)

    def data_mask(self) -> Array | None:
        return self.outer.data_mask()

    def check_data(self, b: np.ndarray) -> None:
        self.outer.check_data(b)

    def unmeasured(self, b: np.ndarray) -> np.ndarray | None:
        return self.outer.unmeasured(b)


class Sum(Operator):
    """A + B."""

    first: Operator
    second: Operator
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)

    def __init__(self, first: Operator, second: Operator) -> None:
        if (first.in_shape, first.out_shape) != (second.in_shape, second.out_shape):
            raise ValueError(
                f"A + B needs equal shapes, but A maps {first.in_shape} to {first.out_shape} and "
                f"B maps {second.in_shape} to {second.out_shape}. Build them for the same shapes."
            )
        self.first, self.second = first, second
        self.in_shape, self.out_shape = first.in_shape, first.out_shape

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.add(*matched(self.first(x), self.second(x)))

    def adjoint(self, y: ArrayLike) -> Array:
        return jnp.add(*matched(self.first.adjoint(y), self.second.adjoint(y)))

    def linearity(self) -> Linearity:
        first, second = self.first.linearity(), self.second.linearity()
        return first if first == second else "real"

    def data_mask(self) -> Array | None:
        first, second = self.first.data_mask(), self.second.data_mask()
        return None if first is None or second is None else first | second


class Scaled(Operator):
    """c A."""

    factor: Array
    operator: Operator
    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)

    def __init__(self, factor: Any, operator: Operator) -> None:
        if isinstance(factor, Operator) or np.ndim(factor) != 0:
            raise TypeError("c * A needs one number c. To compose or apply operators, use A @ B.")
        self.factor, self.operator = as_array("The factor in c * A", factor), operator
        self.in_shape, self.out_shape = operator.in_shape, operator.out_shape

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.multiply(*matched(self.factor, self.operator(x)))

    def adjoint(self, y: ArrayLike) -> Array:
        return jnp.multiply(*matched(self.factor.conj(), self.operator.adjoint(y)))

    def linearity(self) -> Linearity:
        return self.operator.linearity()

    def gram_diagonal(self, weights: Array) -> Array | None:
        return self.operator.gram_diagonal(like(abs2(self.factor), weights) * weights)

    def gram_spectrum(self) -> Array | None:
        spectrum = self.operator.gram_spectrum()
        return None if spectrum is None else times(abs2(self.factor), spectrum)

    def periodic_kernel(self) -> Array | None:
        kernel = self.operator.periodic_kernel()
        return None if kernel is None else jnp.multiply(*matched(self.factor, kernel))

    def data_mask(self) -> Array | None:
        return self.operator.data_mask()

    def check_data(self, b: np.ndarray) -> None:
        self.operator.check_data(b)

    def unmeasured(self, b: np.ndarray) -> np.ndarray | None:
        return self.operator.unmeasured(b)

    def region_of_interest(self, x: Array) -> Array:
        return self.operator.region_of_interest(x)
