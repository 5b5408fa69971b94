"""The operator base class and its algebra."""

import abc
import functools
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Shape, as_array
from jflex.core.numerics import adjoint_of, matched
from jflex.core.shapes import check_shape
from jflex.operators import structure as combined
from jflex.operators.linearity import Linearity, probe_linearity
from jflex.operators.structure import Structure


class Operator(eqx.Module):
    """A linear map A from arrays of `in_shape` to arrays of `out_shape`.

    To write your own, subclass this, declare `in_shape` and `out_shape` as static fields or
    properties, and define `__call__`. Array fields can be batched and differentiated.
    Define `structure` to tell a solve more.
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

    def structure(self) -> Structure:
        """What A knows of itself. The default is what follows from the operators that it holds."""
        nodes = jax.tree.leaves(self, is_leaf=functools.partial(_is_part, self))
        return combined.made_from([Structure.of(node) for node in nodes if _is_part(self, node)])

    def for_many_products(self) -> "Operator":
        """The same map, with the work that every product shares done once. A solve calls this
        before its first step. The default is A itself."""
        return self

    # Each of these reads one field of `structure`. To state that field alone, override it.

    def linearity(self) -> Linearity:
        """`Structure.linearity`."""
        return self.structure().linearity() or probe_linearity(self, self.in_shape)

    def gram_diagonal(self, weights: Array) -> Array | None:
        """`Structure.gram_diagonal`."""
        return self.structure().gram_diagonal(weights)

    def gram_spectrum(self) -> Array | None:
        """`Structure.gram_spectrum`."""
        return self.structure().gram_spectrum()

    def convolution_kernel(self) -> Array | None:
        """`Structure.convolution_kernel`."""
        return self.structure().convolution_kernel()

    def periodic_kernel(self) -> Array | None:
        """`Structure.periodic_kernel`."""
        return self.structure().periodic_kernel()

    def data_mask(self) -> Array | None:
        """`Structure.data_mask`."""
        return self.structure().data_mask()

    def check_data(self, b: np.ndarray) -> Any:
        """`Structure.check_data`."""
        return self.structure().check_data(b)

    def unmeasured(self, b: np.ndarray) -> np.ndarray | None:
        """`Structure.unmeasured`."""
        return self.structure().unmeasured(b)

    def likely_faults(self) -> tuple[str, ...]:
        """`Structure.likely_faults`."""
        return self.structure().likely_faults()

    def packed(self) -> Any:
        """`Structure.packed`."""
        return self.structure().packed()

    def region_of_interest(self, x: Array) -> Array:
        """`Structure.region_of_interest`."""
        return self.structure().region_of_interest(x)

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


class Shaped(Operator):
    """An operator that stores its shapes."""

    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)


class ComplexLinear(Shaped):
    """An operator that needs no probe to know that A(ix) = i A(x)."""

    def linearity(self) -> Linearity:
        return "complex"


def _is_part(whole: Operator, node: Any) -> bool:
    return isinstance(node, Operator) and node is not whole


def prepared(A: Operator) -> Operator:
    """A made ready for many products, its parts included."""
    is_part = functools.partial(_is_part, A)
    ready = jax.tree.map(lambda n: prepared(n) if is_part(n) else n, A, is_leaf=is_part)
    return ready.for_many_products()


def result_dtype(fn: Any, shape: Shape, dtype: Any) -> np.dtype:
    """`dtype`, made complex if `fn` turns such arrays complex."""
    out = jax.eval_shape(lambda x: fn(x), jax.ShapeDtypeStruct(shape, dtype))
    return np.result_type(dtype, 1j) if np.iscomplexobj(out) else np.dtype(dtype)


class Adjoint(Shaped):
    """Aᴴ."""

    operator: Operator

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.in_shape, self.out_shape = operator.out_shape, operator.in_shape

    def __call__(self, x: ArrayLike) -> Array:
        return self.operator.adjoint(x)

    def adjoint(self, y: ArrayLike) -> Array:
        return self.operator(y)

    def structure(self) -> Structure:
        return combined.of_adjoint(Structure.of(self.operator), self.in_shape == self.out_shape)

    @property
    def H(self) -> Operator:
        return self.operator


class Composed(Shaped):
    """A B."""

    outer: Operator
    inner: Operator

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

    def structure(self) -> Structure:
        parts = Structure.of(self.outer), Structure.of(self.inner)
        return combined.of_product(*parts, self.inner.out_shape).replace(linearity=self._linearity)

    def _linearity(self) -> Linearity:
        outer, inner = self.outer.linearity(), self.inner.linearity()
        if inner != "complex":
            return inner
        keeps_real = result_dtype(self.inner, self.in_shape, np.float32).kind == "f"
        return outer if outer == "complex" or keeps_real else "real"


class Sum(Shaped):
    """A + B."""

    first: Operator
    second: Operator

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

    def structure(self) -> Structure:
        return combined.of_sum(Structure.of(self.first), Structure.of(self.second))


class Scaled(Shaped):
    """c A."""

    factor: Array
    operator: Operator

    def __init__(self, factor: Any, operator: Operator) -> None:
        if isinstance(factor, Operator) or np.ndim(factor) != 0:
            raise TypeError("c * A needs one number c. To compose or apply operators, use A @ B.")
        self.factor, self.operator = as_array("The factor in c * A", factor), operator
        self.in_shape, self.out_shape = operator.in_shape, operator.out_shape

    def __call__(self, x: ArrayLike) -> Array:
        return jnp.multiply(*matched(self.factor, self.operator(x)))

    def adjoint(self, y: ArrayLike) -> Array:
        return jnp.multiply(*matched(self.factor.conj(), self.operator.adjoint(y)))

    def structure(self) -> Structure:
        packed = combined.if_known(lambda A: Scaled(self.factor, A), self.operator.packed)
        return combined.of_multiple(self.factor, Structure.of(self.operator)).replace(packed=packed)

    def pack(self, y: Array) -> Array:
        """For the multiple of a packed map."""
        return cast(Any, self.operator).pack(y)
