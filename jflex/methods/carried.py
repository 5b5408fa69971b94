"""Vectors that are stored with their products with A and Ψ."""

from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
from jaxtyping import Array

from jflex.core.numerics import reciprocal, sum_of, times


class Carried(eqx.Module):
    """A vector u with A u and Ψ u, so that a combination of such needs no new product."""

    u: Array
    Au: Array
    transformed: Array | None  # None if u is its own coefficients

    @property
    def s(self) -> Array:
        return self.u if self.transformed is None else self.transformed

    def over(self, denominator: Array) -> Self:
        """This vector divided by a number, or zero if that is zero."""
        factor = reciprocal(denominator)
        return jax.tree.map(lambda part: times(factor, part), self)

    def plus(self, factor: Array, other: Self) -> Self:
        """self + factor · other."""
        return jax.tree.map(lambda a, b: a + times(factor, b), self, other)


def combination(y: Array, vectors: Sequence[Carried]) -> Carried:
    """Σ yᵢ vectorsᵢ."""

    def total(*parts: Array) -> Array:
        return sum_of(y[i] * part for i, part in enumerate(parts))

    return jax.tree.map(total, *vectors)
