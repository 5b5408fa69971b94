"""Dense and sparse matrices as operators."""

import math
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Inexact, Int

from jflex.core.inputs import Shape, is_traced
from jflex.core.numerics import abs2, like, matmul
from jflex.operators.adapters.tables import Tabled
from jflex.operators.base import ComplexLinear, Operator, matched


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
        if (fast := _tabled(self)) is not self:
            return fast(x)
        return _product(self.values, self.rows, self.columns, self._input(x), self.out_shape)

    def adjoint(self, y: ArrayLike) -> Array:
        if (fast := _tabled(self)) is not self:
            return fast.adjoint(y)
        return _product(self.values.conj(), self.columns, self.rows, self._output(y), self.in_shape)

    def gram_diagonal(self, weights: Array) -> Array:
        return _product(abs2(self.values), self.columns, self.rows, weights, self.in_shape)


def holds_dense(A: Operator) -> bool:
    """Whether A is a dense matrix, or is made from one."""
    parts = jax.tree.leaves(A, is_leaf=lambda node: isinstance(node, Dense))
    return any(isinstance(part, Dense) for part in parts)


def with_tables(A: Operator) -> Operator:
    """A, with its sparse parts laid out for speed. Inside `jit` it is too late for that."""

    def is_sparse(node: Any) -> bool:
        return isinstance(node, Sparse)

    if not any(map(is_sparse, jax.tree.leaves(A, is_leaf=is_sparse))):
        return A
    return jax.tree.map(
        lambda node: _tabled(node) if is_sparse(node) else node, A, is_leaf=is_sparse
    )


def _tabled(A: Sparse) -> Operator:
    if is_traced(A.rows) or is_traced(A.columns) or A.values.ndim != 1 or not A.values.size:
        return A
    return Tabled.of(A.in_shape, A.out_shape, A.values, A.rows, A.columns)


def _product(values: Array, rows: Array, columns: Array, x: Array, shape: Shape) -> Array:
    values, x = matched(values, x)
    terms = values * x.ravel().at[columns].get(mode="clip", wrap_negative_indices=False)
    return jax.ops.segment_sum(terms, rows, math.prod(shape)).reshape(shape)
