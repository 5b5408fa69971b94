"""A sparse matrix laid out so that both of its products gather, which is several times faster
than to scatter.

The tables cannot be fields of `Sparse`, whose arrays checkpoints count on. They are kept beside
it, for as long as its arrays live.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array, ArrayLike

from jflex.core.inputs import Shape, is_traced
from jflex.core.numerics import abs2, matched, sum_of
from jflex.operators.adapters.keeping import kept_with
from jflex.operators.base import ComplexLinear
from jflex.operators.linear_pair import apply_family
from jflex.operators.structure import Structure

_WIDEST = 16  # beyond this XLA's unrolled sum is no faster
_COST_OF_A_RUN = 4  # adding a run's sum to its row costs as much as this many entries


class Table(NamedTuple):
    """Each row of a matrix, cut into runs of one length and padded with zeros."""

    values: Array  # (runs, length)
    columns: Array
    rows: Array | None  # of each run, or None if every row is one run

    def times(self, x: Array, shape: Shape) -> Array:
        # The barrier ties the table to x. Without it XLA would move the slices below out of the
        # solver's loop and store them all, which is slower.
        values, x = matched(self.values, x.ravel())
        values, x, columns = lax.optimization_barrier((values, x, self.columns))
        terms = (
            values[:, j] * x.at[column].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for j, column in enumerate(columns.T)
        )
        sums = lax.optimization_barrier(sum_of(terms))
        if self.rows is not None:
            sums = jax.ops.segment_sum(sums, self.rows, math.prod(shape), indices_are_sorted=True)
        return sums.reshape(shape)


class Tabled(ComplexLinear):
    """A matrix and its transpose, each as a table."""

    table: Table
    transposed: Table

    @classmethod
    def of(cls, ins: Shape, outs: Shape, values: Array, rows: Array, columns: Array) -> Self:
        """From coordinates that are not traced. The values may be."""
        shape = math.prod(outs), math.prod(ins)

        def laid_out() -> list[Table]:
            return [_lay_out(rows, columns, shape), _lay_out(columns, rows, shape[::-1])]

        def filled() -> list[Table]:
            padded = (jnp if is_traced(values) else np).pad(values, (0, 1))
            layouts = _remembered(laid_out, shape, rows, columns)
            return [table._replace(values=_on_device(padded[table.values])) for table in layouts]

        return cls(ins, outs, *_remembered(filled, shape, values, rows, columns))

    def __call__(self, x: ArrayLike) -> Array:
        return _product(self.table, self.transposed, self._input(x), self.out_shape)

    def adjoint(self, y: ArrayLike) -> Array:
        return _product(self.transposed, self.table, self._output(y).conj(), self.in_shape).conj()

    def structure(self) -> Structure:
        def diagonal(weights: Array) -> Array:
            squares = self.transposed._replace(values=abs2(self.transposed.values))
            return squares.times(weights, self.in_shape)

        return Structure(gram_diagonal=diagonal)


@eqx.filter_jit
def _product(there: Table, back: Table, x: Array, shape: Shape) -> Array:
    """A product whose reverse pass gathers too."""

    def forward(tables: tuple[Table, Table], v: Array) -> Array:
        return tables[0].times(v, shape)

    def transpose(tables: tuple[Table, Table], v: Array) -> Array:
        return tables[1].times(v, in_shape)

    in_shape = x.shape
    return apply_family(forward, transpose, forward, (there, back), matched(there.values, x)[1])


def _lay_out(rows: Any, columns: Any, shape: Shape) -> Table:
    """A table whose values are the entries' numbers. Padding has the number after the last."""
    rows, columns = np.asarray(rows), np.asarray(columns)
    count, whole = len(rows), np.int32 if len(rows) < 2**31 - 1 else np.int64
    inside = np.flatnonzero((rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1]))
    # SciPy sorts by row in linear time. Given a column each, no two entries merge.
    by_row = scipy.sparse.csr_array((inside > -1, (rows[inside], inside)), (shape[0], count))
    lengths = np.diff(by_row.indptr)
    width, runs = _runs(lengths)
    shifts = width * (np.cumsum(runs) - runs) - by_row.indptr[:-1]
    numbers = np.full(width * runs.sum(), count, whole)
    numbers[np.arange(len(inside)) + np.repeat(shifts, lengths)] = by_row.indices
    numbers = numbers.reshape(-1, width)

    # Padding reads a column that its row reads anyway, so that it brings in no NaN.
    read = np.append(columns, 0).astype(np.int32)[numbers]
    read = np.where(numbers == count, read[:, :1], read)
    owners = np.repeat(np.arange(shape[0], dtype=np.int32), runs)
    return Table(numbers, _on_device(read), None if (runs == 1).all() else _on_device(owners))  # type: ignore[arg-type]


def _runs(lengths: np.ndarray) -> tuple[int, np.ndarray]:
    """The cheapest length of run for rows of these lengths, and how many runs each row takes."""
    sizes, counts = np.unique(lengths, return_counts=True)

    def cost(width: int) -> int:
        runs = -(-sizes // width)
        return runs @ counts * (width + _COST_OF_A_RUN * (runs != 1).any())

    width = min(range(1, _WIDEST + 1), key=cost)
    return width, -(-lengths // width)


def _on_device(array: Any) -> Array:
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array)


def _remembered(make: Callable[[], Any], shape: Shape, *arrays: Array) -> Any:
    """make(), which depends on these arrays and is kept while they live, if they cannot change."""
    if not all(isinstance(a, jax.Array) and not is_traced(a) for a in arrays):
        return make()
    kept = kept_with(*arrays)
    if shape not in kept:
        kept[shape] = make()
    return kept[shape]
