"""Dense and sparse matrices as operators."""

import math
from typing import Any

import jax
from jaxtyping import Array, ArrayLike, Inexact, Int

from jflex.core.inputs import Shape, is_traced
from jflex.core.numerics import abs2, like, matched, matmul
from jflex.operators.adapters.tables import Tabled
from jflex.operators.base import ComplexLinear, Operator
from jflex.operators.structure import Structure


class Dense(ComplexLinear):
    """A matrix that acts on x flattened in C order."""

    matrix: Inexact[Array, "m n"]

    def __call__(self, x: ArrayLike) -> Array:
        matrix, x = matched(self.matrix, self._input(x))
        # Without the barrier, XLA computes a batch as X Aᵀ, and transposes A at each product.
        return jax.lax.optimization_barrier(matmul(matrix, x.ravel())).reshape(self.out_shape)

    def adjoint(self, y: ArrayLike) -> Array:
        matrix, y = matched(self.matrix, self._output(y))
        return matmul(y.ravel().conj(), matrix).conj().reshape(self.in_shape)

    def structure(self) -> Structure:
        def diagonal(weights: Array) -> Array:
            return matmul(weights.ravel(), like(abs2(self.matrix), weights)).reshape(self.in_shape)

        return Structure(gram_diagonal=diagonal, dense=True)


class Sparse(ComplexLinear):
    """A matrix in coordinate form. Repeated entries add, and entries out of range are padding."""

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

    def structure(self) -> Structure:
        places, shape = (self.columns, self.rows), self.in_shape
        return Structure(gram_diagonal=lambda w: _product(abs2(self.values), *places, w, shape))


def with_tables(A: Operator) -> Operator:
    """A, with its sparse parts laid out for speed. Inside `jit` it is too late for that."""

    def is_sparse(node: Any) -> bool:
        return isinstance(node, Sparse)

    if not any(map(is_sparse, jax.tree.leaves(A, is_leaf=is_sparse))):
        return A
    return jax.tree.map(lambda n: _tabled(n) if is_sparse(n) else n, A, is_leaf=is_sparse)


def _tabled(A: Sparse) -> Operator:
    if is_traced(A.rows) or is_traced(A.columns) or A.values.ndim != 1 or not A.values.size:
        return A
    return Tabled.of(A.in_shape, A.out_shape, A.values, A.rows, A.columns)


def _product(values: Array, rows: Array, columns: Array, x: Array, shape: Shape) -> Array:
    values, x = matched(values, x)
    terms = values * x.ravel().at[columns].get(mode="clip", wrap_negative_indices=False)
    return jax.ops.segment_sum(terms, rows, math.prod(shape)).reshape(shape)
