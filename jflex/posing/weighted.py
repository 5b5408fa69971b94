"""The forms that a solve gives an operator: real, and weighted."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jflex.core.numerics import join_parts, split_parts, times
from jflex.operators.base import ComplexLinear, Operator, Shaped
from jflex.operators.structure import Structure


class RealParts(ComplexLinear):
    """A map from a real x to complex data, as a real one: [Re Ax, Im Ax] on a new first axis."""

    operator: Operator

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.in_shape, self.out_shape = operator.in_shape, (2, *operator.out_shape)

    def __call__(self, x: ArrayLike) -> Array:
        return split_parts(self.operator(x))

    def adjoint(self, y: ArrayLike) -> Array:
        return self.operator.adjoint(join_parts(self._output(y))).real

    def structure(self) -> Structure:
        return super().structure().replace(region_of_interest=self.operator.region_of_interest)


class Weighted(Shaped):
    """diag(root) A, whose least squares have the weights root²."""

    root: Array
    operator: Operator

    def __init__(self, root: Array, operator: Operator) -> None:
        self.root, self.operator = root, operator
        self.in_shape, self.out_shape = operator.in_shape, operator.out_shape

    def __call__(self, x: ArrayLike) -> Array:
        return times(self.root, self.operator(x))

    def adjoint(self, y: ArrayLike) -> Array:
        return self.operator.adjoint(times(self.root, jnp.asarray(y)))

    def structure(self) -> Structure:
        return Structure(
            linearity=self.operator.linearity,
            gram_diagonal=lambda weights: self.operator.gram_diagonal(self.root**2 * weights),
            region_of_interest=self.operator.region_of_interest,
        )


def as_given(A: Operator, y: Array) -> Array:
    """An output of the posed operator A, in the shape of the caller's b."""
    return join_parts(y) if isinstance(A, RealParts) else y
