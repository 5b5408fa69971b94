"""Dense and sparse matrices as operators."""

import math

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Inexact, Int

from jflex._inputs import Shape
from jflex._numerics import abs2, like, matmul
from jflex.operators.base import ComplexLinear, matched


class Dense(ComplexLinear):
    """A matrix that acts on x flattened in C order."""

    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    matrix: Inexact[Array, "m n"]

    def __call__(self, x: ArrayLike) -> Array:
        matrix, x = matched(self.matrix, self._input(x))
        return matmul(matrix, x.ravel()).reshape(self.out_shape)

    def adjoint(self, y: ArrayLike) -> Array:
        matrix, y = matched(self.matrix, self._output(y))
        return matmul(y.ravel().conj(), matrix).conj().reshape(self.in_shape)

    def gram_diagonal(self, weights: Array) -> Array:
        return matmul(weights.ravel(), like(abs2(self.matrix), weights)).reshape(self.in_shape)


class Sparse(ComplexLinear):
    """A matrix in coordinate form. Repeated entries add, and entries out of range are padding."""

    in_shape: Shape = eqx.field(static=True)
    out_shape: Shape = eqx.field(static=True)
    values: Inexact[Array, " entries"]
    rows: Int[Array, " entries"]
    columns: Int[Array, " entries"]

    def __call__(self, x: ArrayLike) -> Array:
        return _product(self.values, self.rows, self.columns, self._input(x), self.out_shape)

    def adjoint(self, y: ArrayLike) -> Array:
        return _product(self.values.conj(), self.columns, self.rows, self._output(y), self.in_shape)

    def gram_diagonal(self, weights: Array) -> Array:
        return _product(abs2(self.values), self.columns, self.rows, weights, self.in_shape)


def _product(values: Array, rows: Array, columns: Array, x: Array, shape: Shape) -> Array:
    values, x = matched(values, x)
    terms = values * x.ravel().at[columns].get(mode="clip", wrap_negative_indices=False)
    return jax.ops.segment_sum(terms, rows, math.prod(shape)).reshape(shape)
